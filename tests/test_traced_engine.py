"""The engine against the eager run, numpy and finite differences."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import simgrad as sg
from simgrad import _core
from support.traced import CONTINUOUS, DECIDING, Once, Randomly


def assert_same(first, second, **tolerance):
    assert list(first) == list(second)
    for name in first:
        np.testing.assert_allclose(first[name], second[name], err_msg=name, **tolerance)


@pytest.mark.parametrize("mode", [sg.exact, sg.smooth(3), sg.smooth(3, 0.05)], ids=str)
@pytest.mark.parametrize("seed", range(12))
def test_the_engine_gives_the_numbers_of_the_eager_run(seed, mode):
    model = Randomly(seed, CONTINUOUS + DECIDING)
    runs = (sg.run(model, replications=2, mode=mode, eager=eager) for eager in (False, True))
    assert_same(*runs, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(
    ("operations", "mode"),
    [(CONTINUOUS, sg.exact), (CONTINUOUS + DECIDING, sg.smooth(3))],
    ids=["pathwise", "smooth"],
)
@pytest.mark.parametrize("seed", range(25))
def test_the_adjoint_matches_finite_differences(seed, operations, mode):
    simulation = sg.trace(Randomly(seed, operations), mode=mode)
    random = np.random.default_rng(seed)
    x = np.concatenate([parameter.start.ravel() for parameter in simulation.parameters])
    cotangent = {k: random.normal(size=v.shape) for k, v in simulation.run(x, [seed]).items()}
    gradient = simulation.vjp(x, [seed], cotangent)[1][0]
    for move in 3e-7 * random.normal(size=(3, len(x))):
        up, down = (simulation.run(x + side * move, [seed]) for side in (1, -1))
        change = sum((cotangent[k] * (up[k] - down[k])).sum() for k in up) / 2
        assert gradient @ move == approx(change, rel=1e-5, abs=3e-12)


@pytest.mark.parametrize("isa", _core.supported_isas())
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 2e-3)])
def test_each_instruction_set_and_precision_agrees(isa, dtype, tolerance, monkeypatch):
    def gradient(seed, dtype):
        model = Randomly(seed, CONTINUOUS + DECIDING)
        model.dtype = dtype
        problem = sg.Problem(model, minimize="all", mode=sg.smooth(2))
        return problem.value_and_grad(problem.start, [3]).grad

    wanted = [gradient(seed, "float64") for seed in range(3)]
    monkeypatch.setenv("SIMGRAD_ISA", isa)
    for seed in range(3):
        assert gradient(seed, dtype) == approx(
            wanted[seed], abs=tolerance * np.abs(wanted[seed]).max()
        )


def test_threads_change_no_bit():
    def estimate(threads):
        model = sg.models.AgedSeirm(60_000)
        problem = sg.Problem(model, steps=25, mode=sg.straight_through(), threads=threads)
        found = problem.value_and_grad(problem.start, [5])
        return found.value, found.grad.tolist()

    assert estimate(1) == estimate(3)


class Decay(sg.Model):
    rate = sg.Param(0.99)

    def start(self, rng):
        return sg.State(x=np.linspace(0, 2, 50_001))

    def step(self, s, t, rng):
        return sg.State(x=s.x * self.rate)


def test_a_run_that_needs_checkpoints_has_the_gradient_of_the_closed_form():
    problem = sg.Problem(Decay(), steps=300, minimize="x")
    assert problem.value_and_grad([0.99], [0]).grad[0] == approx(50_001 * 300 * 0.99**299)


class Counters(sg.Model):
    rate = sg.Param(0.01)

    def __init__(self, gain):
        self.gain = gain

    def start(self, rng):
        return sg.State(count=np.arange(50_001) % 3 - 1, total=0)

    def step(self, s, t, rng):
        return sg.State(
            count=s.count + self.gain * (t % 5 == 0),
            total=s.total + np.sin(self.rate * s.count).sum(),
        )


@pytest.mark.parametrize("gain", [1, 3, 0.5], ids=["bytes", "bytes at first", "no bytes"])
def test_states_that_are_stored_as_bytes_give_the_closed_form(gain):
    counts = (np.arange(50_001) % 3 - 1) + gain * np.ceil(np.arange(300) / 5)[:, None]
    problem = sg.Problem(Counters(gain), steps=300, minimize="total")
    assert problem.value_and_grad([0.01], [0]).grad[0] == approx(
        (counts * np.cos(0.01 * counts)).sum()
    )


def test_a_clone_shares_its_past_and_not_its_future():
    simulation = sg.trace(sg.models.Opinion(12, 3))
    x = simulation.parameters[0].start
    run = simulation.start(x, 4)
    run.advance(10)
    twin = run.clone(1)
    assert (run.advance(99), twin.advance(99)) == (15, 15)
    own, other = run.observe()["utility"], twin.observe()["utility"]
    assert own.tolist() == simulation.run(x, [4])["utility"][0].tolist()
    assert own[:11].tolist() == other[:11].tolist() and own[11] != other[11]


A, B = np.random.default_rng(0).normal(size=(2, 5, 6))
EXPRESSIONS = """
np.tan(a) + np.sinh(a) - np.cosh(b) + np.exp2(a) + np.square(b) + np.reciprocal(a)
np.log2(abs(a)) + np.log10(np.fabs(b)) + np.hypot(a, b) + np.logaddexp(a, b) + 2**a + abs(a) ** 0.5
np.arcsin(np.tanh(a)) + np.arccos(np.tanh(b)) + np.arctan2(a, b)
np.floor(a) + np.ceil(b) + np.rint(3 * a) + np.trunc(2 * b) + np.round(a, 1) + (3 * a).astype(int)
a // 0.3 + a % 0.7 + np.floor(9 * a) // -2 + np.floor(9 * b) % 3 + np.sign(a)
np.clip(a, -0.5, b + 3) + a.clip(None, 0.1) + np.where(a > b, a, 1) + np.minimum(a, b)
1.0 * (np.floor(a) == np.floor(b)) + (np.floor(a) != 0) + (a >= a) + (a == b) + np.logical_and(np.floor(a), b)
a.sum(0) + a.mean(axis=-2) + a.var(0, ddof=1) + a.prod(0) + a.min(0) + np.max(b, axis=0) + a.std()
a.sum(1, keepdims=True) + np.linalg.norm(a, axis=1, keepdims=True) + np.average(a, weights=b**2)
1.0 * (a > 1).any(1) + (b > -1).all(axis=1) + a.argmax(1) + np.argmin(b, axis=1) + a.argmax()
np.cumsum(a, 0) + a.cumsum(1) + a.cumsum()[7] + np.diff(b, axis=0).sum()
a @ b.T + np.dot(a, b[0]) + a[:, 0] @ b[:, 1]
np.stack([a, b], -1)[1:, ::2, 0] + np.hstack([a, b])[:4, 5:8] + np.vstack([a, b]).T[[1, 0, 3, 3], :3]
np.tile(a[0], 2) + np.repeat(b[1], 2) + np.flip(a.ravel())[:12] + np.zeros_like(a).sum()
a[b.argmax(0), np.arange(6)] + a[b.argmax(0), b.argmin(0)] + a[:, b[0].argmax()].sum() + a[-1 - b[:, 0].argmax()]
np.take(a, b.argmax(1), axis=1) + a[1, b.argmin(1)] + np.bincount(b.argmax(0), a[0], minlength=5)
""".strip().splitlines()


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_a_function_gives_what_numpy_does(expression):
    function = eval(f"lambda rng, a, b: {expression}", {"np": np})
    assert sg.run(Once(function, A, B))["y"][0, 0] == approx(function(None, A, B), abs=1e-12)


DRAWS = {
    "uniform": (lambda rng, p, n: rng.uniform(1, 1 + p, n), 2.0, stats.uniform(1, 2), 0.5),
    "normal": (lambda rng, p, n: rng.normal(p, 3, n), 2.0, stats.norm(2, 3), 1),
    "exponential": (lambda rng, p, n: rng.exponential(p, n), 2.0, stats.expon(0, 2), 1),
    "gamma": (lambda rng, p, n: rng.gamma(p, 3, n), 0.4, stats.gamma(0.4, 0, 3), 3),
    "large gamma": (lambda rng, p, n: rng.gamma(p, 1, n), 700.0, stats.gamma(700), 1),
    "bernoulli": (lambda rng, p, n: rng.bernoulli(p, n), 0.3, stats.bernoulli(0.3), 1),
    "rare bernoulli": (lambda rng, p, n: rng.bernoulli(p, n), 0.001, stats.bernoulli(0.001), 1),
    "poisson": (lambda rng, p, n: rng.poisson(p, n), 3.5, stats.poisson(3.5), 1),
    "large poisson": (lambda rng, p, n: rng.poisson(p, n), 4e5, stats.poisson(4e5), 1),
    "binomial": (lambda rng, p, n: rng.binomial(12, p, n), 0.7, stats.binom(12, 0.7), 12),
    "categorical": (
        lambda rng, p, n: rng.categorical([p, 0.5, 0.5 - p], n)[:, 0],
        0.1,
        stats.bernoulli(0.1),
        1,
    ),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_has_its_distribution(name):
    draw, start, law, _ = DRAWS[name]
    values = sg.run(Once(lambda rng, p: draw(rng, p, 50_000), start))["y"][0, 0]
    points = law.ppf([0.001, 0.05, 0.3, 0.5, 0.8, 0.99])
    for point, share in zip(points, law.cdf(points), strict=True):
        assert np.mean(values <= point) == approx(
            share, abs=4 * np.sqrt(share * (1 - share) / 50_000)
        )


@pytest.mark.parametrize("mode", [sg.smooth(8), sg.straight_through()], ids=str)
@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_keeps_its_mean_and_that_means_derivative(name, mode):
    draw, start, law, derivative = DRAWS[name]
    problem = sg.Problem(
        Once(lambda rng, p: draw(rng, p, 2000).mean(), start), minimize="y", mode=mode
    )
    found = problem.value_and_grad([start], range(16))
    assert found.value == approx(law.mean(), abs=4.5 * found.stderr)
    assert found.grad[0] == approx(derivative, abs=4.5 * found.grad_stderr[0] + 1e-6)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, p: rng.bernoulli(p, 100_000, gumbel=1.0),
        lambda rng, p: rng.categorical([p, 1 - p], 100_000, gumbel=1.0)[:, 0],
    ],
)
def test_gumbel_softmax_is_an_option_with_its_known_bias(draw):
    problem = sg.Problem(
        Once(lambda rng, p: draw(rng, p).mean(), 0.01), minimize="y", mode=sg.straight_through()
    )
    found = problem.value_and_grad([0.01], range(4))
    assert (found.value, found.grad[0]) == approx((0.01, 2.80), rel=0.06)
