"""Lanes, updated counts and quiet blocks save time, and change no result."""

import numpy as np
import pytest

import simgrad as sg
from support.traced import CONTINUOUS, DECIDING, Randomly

SEEDS = range(3, 54)


def assert_same_bits(simulation, x, seeds, cotangent):
    rows = np.broadcast_to(x, (len(seeds), np.shape(x)[-1]))
    outputs, gradients = simulation.adjoint_vjp(x, seeds, cotangent)
    ran = simulation.run(x, seeds)
    for k, seed in enumerate(seeds):
        own = {
            name: weights[k] if np.ndim(weights) else weights for name, weights in cotangent.items()
        }
        alone, gradient = simulation.adjoint_vjp(rows[k], [seed], own)
        np.testing.assert_array_equal(gradients[k], gradient[0])
        for name, values in alone.items():
            np.testing.assert_array_equal(outputs[name][k], values[0])
            np.testing.assert_array_equal(ran[name][k], values[0])


@pytest.mark.parametrize("seed", range(12))
def test_random_models_have_the_same_bits(seed):
    model = Randomly(seed, CONTINUOUS + DECIDING)
    model.dtype = ("float64", "float32")[seed % 2]
    simulation = sg.trace(
        model, mode=(sg.smooth(), sg.straight_through())[seed // 2 % 2], threads=1
    )
    random = np.random.default_rng(seed)
    start = np.concatenate([parameter.start.ravel() for parameter in simulation.parameters])
    x = start + 0.1 * random.normal(size=(len(SEEDS), len(start)))
    shapes = simulation.output_shapes().items()
    weights = {name: random.normal(size=(len(SEEDS), *shape)) for name, shape in shapes}
    assert_same_bits(simulation, x if seed % 3 else start, SEEDS, weights)


FUNCTIONS = [np.sin, np.cos, np.tanh, np.arctan, np.expm1, np.exp2, sg.logistic]


class Wide(sg.Model):
    """Its numbers are of all sizes, so that a kernel meets very different ones in one vector."""

    steps, record_every = 700, 2
    size = sg.Param(1.0)

    def __init__(self, dtype):
        self.dtype = dtype

    def start(self, rng):
        return sg.State(x=self.size, total=0.0)

    def step(self, s, t, rng):
        x = self.size * rng.normal(size=()) * 10 ** rng.uniform(-2, 7, size=())
        return sg.State(x=x, total=0.5 * s.total + np.sin(x))

    def observe(self, s):
        more = np.log1p(abs(s.x)), abs(s.x) ** 0.3, s.x % 0.7, s.total
        return {"y": np.stack([*(f(s.x) for f in FUNCTIONS), *more]), "total": s.total}

    def summarize(self, out):
        return {"sum": out["total"].sum()}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_lane_feels_another(dtype):
    assert_same_bits(sg.trace(Wide(dtype), threads=2), [1.0], range(70), {"sum": 1.0})


def test_sines_of_all_sizes_are_right():
    class Sines(Wide):
        def observe(self, s):
            return {"x": s.x, "total": np.sin(s.x), "cos": np.cos(s.x)}

    run = sg.run(Sines("float64"), replications=32)
    np.testing.assert_allclose(run["total"], np.sin(run["x"]), atol=1e-15)
    np.testing.assert_allclose(run["cos"], np.cos(run["x"]), atol=1e-15)


def test_an_index_out_of_range_in_one_lane_is_told():
    class Rarely(sg.Model):
        steps = 3

        def start(self, rng):
            return sg.State(x=0.0)

        def step(self, s, t, rng):
            return sg.State(x=sg.take([1, 2], 2 * rng.bernoulli(0.01, size=())))

    with pytest.raises(
        sg.ModelError, match=r"test_engine_shortcuts.py, line \d+: the index 2 is out of range"
    ):
        sg.run(Rarely(), replications=500)


@pytest.mark.parametrize("flips", [0.001, 0.1, 0.6])
@pytest.mark.parametrize("share", [0.1, 0.8])
def test_counts_that_are_updated_are_those_of_a_fresh_product(flips, share):
    pairs = np.random.default_rng(0).integers(1500, size=(6000, 2))
    graphs = [sg.Graph(pairs, 1500, directed=True), sg.Graph(pairs[:900], 1500)]

    class Flips(sg.Model):
        steps = 12

        def start(self, rng):
            return sg.State(x=rng.bernoulli(share, size=1500), seen=np.zeros(1500))

        def step(self, s, t, rng):
            x = sg.where(rng.bernoulli(flips, size=1500), rng.bernoulli(share, size=1500), s.x > 0)
            x *= sg.where(t == 4, 0.3, 1)
            return sg.State(x=x, seen=sg.Graph.pick(graphs, t == 8).sum(x))

        def observe(self, s):
            return vars(s)

    run = sg.run(Flips(), threads=1)
    for t in range(12):
        graph = graphs[t == 8]
        wanted = np.bincount(graph.targets, run["x"][0, t + 1, graph.sources], 1500)
        np.testing.assert_allclose(run["seen"][0, t + 1], wanted, rtol=1e-14)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("threads", [1, 2])
def test_blocks_in_which_nothing_can_happen_give_what_numpy_does(dtype, threads):
    ring = sg.Graph.grid(1, 6000, [[1, 0, 1]])

    class Fire(sg.Model):
        steps = 12
        spread = sg.Param(0.7)

        def start(self, rng):
            burns = np.isin(np.arange(6000), [3, 1023, 5999])
            return sg.State(fuel=1 - burns, burns=burns, ash=np.zeros(6000), sparks=0)

        def step(self, s, t, rng):
            lit = s.fuel * rng.bernoulli(-np.expm1(-self.spread * ring.sum(s.burns)))
            out = s.burns * (rng.random(6000) > 0.8) * (rng.random(6000) < 1 + s.ash)
            ash = s.ash + out * rng.random() + sg.take([0, 2], lit)
            sparks = (s.burns * rng.random() + 0.125).sum()
            return sg.State(fuel=s.fuel - lit, burns=s.burns + lit - out, ash=ash, sparks=sparks)

        def observe(self, s):
            return vars(s)

    Fire.dtype = dtype
    run, eager = sg.run(Fire(), threads=threads), sg.run(Fire(), eager=True)
    assert 10 < run["fuel"][0, 0].sum() - run["fuel"][0, -1].sum() < 72
    for name, values in run.items():
        np.testing.assert_allclose(values, eager[name], rtol=1e-6)
