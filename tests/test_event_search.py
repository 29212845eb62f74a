"""A search of an event model smooths it only where that removes jumps."""

import json

import numpy as np
import pytest
from pytest import approx

import simgrad as sg


def shortage(unit, penalty):
    """A newsvendor with a uniform demand, whose best order is 0.75 units."""

    def cost(p, rng):
        excess = p.order - rng.uniform(0, unit)
        return (np.maximum(excess, 0.0) + 3 * np.maximum(-excess, 0.0)) / unit + penalty(excess)

    model = sg.events.EventModel(cost, {"order": sg.Param(0.3 * unit, bounds=(0, unit))})
    return sg.Problem(model, minimize="value")


@pytest.mark.parametrize("unit", [1, 0.001])
@pytest.mark.parametrize(
    ("penalty", "best"), [(lambda excess: 0, 0.75), (lambda excess: 0.4 if excess < 0 else 0, 0.85)]
)
def test_the_optimum_does_not_depend_on_the_models_units(unit, penalty, best):
    problem = shortage(unit, penalty)
    found = [sg.optimize(problem, runs=1500, seed=seed, progress=False) for seed in range(3)]
    assert np.mean([own.x for own in found]) / unit == approx(best, abs=0.05)
    assert "smooth" not in found[0].estimator


def test_a_jump_that_smoothing_removes_is_smoothed():
    found = sg.optimize(shortage(1, lambda excess: sg.where(excess < 0, 0.4, 0.0)), runs=100)
    assert found.estimator.startswith("pathwise, of the smooth")


def test_a_model_that_cannot_be_smoothed_is_searched_exactly():
    problem = shortage(1, lambda excess: 0.4 * (json.dumps(excess < 0) == "true"))
    assert sg.optimize(problem, runs=600).x == approx([0.85], abs=0.12)
