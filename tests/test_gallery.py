"""The gallery's models agree with implementations that go agent by agent."""

import inspect
import re
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad.models import gallery
from support import agent_by_agent as other
from support.paths import ROOT

MODELS = [getattr(gallery, name) for name in gallery.__all__]


def assert_same_means(ours, runs):
    """Each of the other implementation's means is within four standard errors of ours."""
    for name in runs[0]:
        a, b = np.asarray(ours[name]), np.array([run[name] for run in runs])
        stderr = np.sqrt(a.var(axis=0, ddof=1) / len(a) + b.var(axis=0, ddof=1) / len(b))
        assert (a.mean(axis=0) - b.mean(axis=0)) / stderr == approx(0, abs=4), name


@pytest.mark.slow
def test_schelling_agrees_with_mesa():
    pytest.importorskip("mesa")
    ours = sg.run(gallery.Schelling(250), steps=3, replications=400)
    assert_same_means(ours, [other.mesa_schelling(20, 3, seed) for seed in range(40)])
    assert ours["grid"].shape[1:] == (20, 20)
    for kind in (1, -1):
        assert ((ours["grid"] == kind).sum(axis=(1, 2)) == 125).all()


def test_boids_fly_as_those_of_mesa():
    pytest.importorskip("mesa")
    flock = gallery.Boids(60)
    first, last = (sg.run(flock, steps=steps) for steps in (1, 26))
    position, heading = other.mesa_boids(first["position"][0], first["heading"][0], flock.side, 25)
    assert last["position"][0] == approx(position, abs=1e-9)
    assert last["heading"][0] == approx(heading, abs=1e-9)
    assert last["order"][0, -1] == approx(np.hypot(*heading.mean(axis=0)))
    apart = np.abs(position[:, None] - position)
    sees = (np.linalg.norm(np.minimum(apart, flock.side - apart), axis=2) <= 5) & ~np.eye(
        60, dtype=bool
    )
    assert last["alignment"][0] == approx((heading @ heading.T)[sees].mean())


@pytest.mark.slow
def test_wolves_and_sheep_agree_with_mesa():
    """At these rates, a short run has many meals, births and deaths."""
    pytest.importorskip("mesa")
    rates = {"sheep_gain": 8, "wolf_gain": 20, "sheep_fertility": 0.15, "wolf_fertility": 0.1}
    model = gallery.WolfSheep(30, room=20)
    ours = sg.run(model, steps=36, replications=300, parameters=rates)
    theirs = {"sheep_gain_from_food": 8, "sheep_reproduce": 0.15, "wolf_reproduce": 0.1}
    runs = [other.mesa_wolf_sheep(20, 10, model.side, 36, seed, **theirs) for seed in range(60)]
    assert_same_means({name: ours[name][:, -1] for name in runs[0]}, runs)


def test_each_meal_is_one_death_or_one_cell_of_grass():
    class Fat(gallery.WolfSheep):
        """No animal starves, and only the wolves breed."""

        dtype = "float64"
        sheep_gain, wolf_gain, sheep_fertility = 1e6, 1e6, 0

        def observe(self, s):
            energy = (s.wolves.energy * s.wolves.alive).sum()
            return super().observe(s) | {"energy": energy, "longest_wait": s.wait.max()}

    found = sg.run(Fat(room=10), steps=30, replications=5)
    meals = found["meals"][:, 1:]
    assert meals.sum() > 100
    assert (meals == -np.diff(found["sheep"])).all()
    assert np.diff(found["energy"]) == approx(1e6 * meals - found["wolves"][:, :-1], abs=1e-3)
    assert found["longest_wait"].max() == 30  # Two meals from one cell would double it.


def test_a_birth_with_no_place_is_an_error():
    with pytest.raises(sg.ModelError, match=r"(?s)more births than free places.*`room`"):
        sg.run(gallery.WolfSheep(room=1))


@pytest.mark.slow
def test_sugarscape_agrees_with_plain_python():
    class Tracked(gallery.Sugarscape):
        def observe(self, s):
            return super().observe(s) | {"cells": s.cell, "taken": s.taken.sum()}

    model = Tracked(100)
    found = sg.run(model, steps=15, replications=300)
    lives = found["wealth"] > 0
    moves = np.abs(np.diff(np.divmod(found["cells"][:, -2:], 25), axis=2))[:, :, 0]
    strides = np.minimum(moves, 25 - moves).sum(axis=0)
    ours = {name: found[name][:, -1] for name in ("alive", "gini")}
    ours |= {"wealth": found["wealth"].sum(1), "stride": (strides * lives).sum(1) / lives.sum(1)}
    capacity = model.capacity.reshape(25, 25)
    assert_same_means(ours, [other.sugarscape(capacity, 100, 15, seed) for seed in range(100)])
    assert found["taken"] == approx(100 * found["alive"])
    for cell, wealth, index in zip(found["cell"], found["wealth"], ours["gini"], strict=True):
        assert len(set(cell[wealth > 0])) == (wealth > 0).sum()
        assert index == approx(other.gini(wealth[wealth > 0]))


def test_a_larger_sugarscape_has_more_of_the_same_hills():
    small, large = gallery.Sugarscape(400).capacity, gallery.Sugarscape(1600).capacity
    assert set(small) == {0, 1, 2, 3, 4}
    assert (large.reshape(100, 100) == np.tile(small.reshape(50, 50), (2, 2))).all()


@pytest.mark.parametrize(("sellers", "strategic", "markup"), [(8, 6, 8), (1, 1, 55)])
def test_the_market_agrees_with_plain_python(sellers, strategic, markup):
    """A lone seller with a high markup often sells nothing."""
    model = gallery.Market(sellers)
    found = sg.run(model, steps=1, replications=5000, parameters={"markup": markup})
    runs = [other.auction(sellers, strategic, markup, seed) for seed in range(5000)]
    assert_same_means({name: found[name][:, 1] for name in runs[0]}, runs)


@pytest.mark.parametrize("confidence", [0.03, 0.12, 0.3])
def test_opinions_are_those_of_all_pairs(confidence):
    model, chosen = gallery.BoundedConfidence(60), {"confidence": confidence}
    first, last = (sg.run(model, steps=steps, parameters=chosen) for steps in (1, 31))
    opinions = other.bounded_confidence(first["opinion"][0].tolist(), confidence, 30)
    assert last["opinion"][0] == approx(opinions, abs=1e-12)
    assert last["variance"][0, -1] == approx(np.var(opinions), abs=1e-12)
    assert last["camps"][0] == len(set(np.round(opinions, 6)))


def test_the_gradient_of_a_lone_sellers_profit_is_that_of_its_formula():
    """It earns m if its cost plus m is under the demand, so it expects m P(demand - cost > m)."""
    rng = np.random.default_rng(0)
    margin = rng.uniform(80, 110, 10**6) - rng.uniform(20, 60, 10**6) - rng.normal(0, 4, 10**6)
    known = (41 * (margin > 41).mean() - 39 * (margin > 39).mean()) / 2
    found = sg.gradient(gallery.Market(1), [40], runs=8000)
    assert found.grad_stderr[0] < 0.03
    assert found.grad[0] == approx(known, abs=4 * found.grad_stderr[0])


@pytest.mark.parametrize("model", MODELS)
def test_a_model_has_an_objective_and_refuses_a_bad_size(model):
    assert model.minimize or model.maximize
    with pytest.raises(sg.InputError, match="agents must be a whole number"):
        model(0)


def test_the_gallery_is_imported_on_first_use():
    code = "import sys, simgrad as sg; assert 'simgrad.models.gallery' not in sys.modules"
    subprocess.run([sys.executable, "-c", f"{code}; sg.models.gallery.Boids"], check=True)


def test_the_manual_shows_each_step_as_it_is():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    shown = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    assert sorted(shown) == sorted(textwrap.dedent(inspect.getsource(m.step)) for m in MODELS)
