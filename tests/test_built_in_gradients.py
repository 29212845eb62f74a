"""The built-in models are exact by default, and their adjoints are guesses at that gradient."""

from functools import partial

import numpy as np
import pytest

import simgrad as sg
from simgrad import models, traffic
from simgrad._protocol.abilities import usual_smoothing

THROUGH = sg.straight_through(8)
MODELS = {
    "cellular": (partial(models.cellular, size=5, steps=4), sg.smooth(32)),
    "moving_sir": (partial(models.moving_sir, agents=100, nodes=10), sg.smooth(16)),
    "single_road": (models.single_road, sg.smooth(32)),
    "grid": (partial(models.grid, size=2, steps=300), THROUGH),
    "neural": (partial(models.neural_signals, size=2, vehicles=21, hidden=3, steps=300), THROUGH),
    "city": (partial(sg.Problem, traffic.grid(1, 1), minimize="mean_delay_s"), sg.smooth()),
}


@pytest.mark.parametrize(("make", "usual"), MODELS.values(), ids=MODELS)
def test_a_model_is_exact_and_its_guesses_come_with_the_exact_outputs(make, usual):
    problem = make()
    simulation, x = problem.simulation, problem.start
    assert simulation.mode == sg.exact and simulation.dependence([problem.objective]).decision
    outputs, found = simulation.guesses(x, [3, 4], {problem.objective: 1.0}, [0.5])
    assert all(np.array_equal(outputs[k], rows) for k, rows in simulation.run(x, [3, 4]).items())
    assert found.shape == (2, 2, len(x)) and found[:, 0].any() and not found[:, 1].any()
    wrapped = sg.Problem(problem, minimize=lambda out: 2 * out[problem.objective])
    assert usual_smoothing(simulation) == usual_smoothing(wrapped.simulation) == usual


def test_an_output_with_no_adjoint_adds_nothing_to_a_guess():
    problem = models.moving_sir(agents=100, nodes=10, agent_states=True)
    guesses = partial(problem.simulation.guesses, problem.start, [0], dampings=[0.2, 0.8])
    alone, both = guesses({"ill": 1.0})[1], guesses({"ill": 1.0, "states": 1.0})[1]
    assert np.array_equal(alone, both) and not np.array_equal(alone[:, 0], alone[:, 1])
    assert not guesses({"states": 1.0})[1].any()


def test_a_model_with_no_adjoint_says_so():
    virus = models.virus(steps=3)
    assert not isinstance(virus, sg.abilities.HasAdjoint | sg.abilities.HasGuesses)
    with pytest.raises(sg.InputError, match="has no adjoint"):
        sg.trace(virus, gradient="adjoint")


@pytest.mark.filterwarnings("ignore:.*the mean is rough")
def test_the_default_gradient_of_the_grids_delay_is_near_differences_of_the_exact_model():
    """The mean delay has cliffs, so differences at 0.25 s and at 0.5 s are themselves far apart."""
    problem = models.grid(size=3, vehicles=18, steps=600, objective="delay", threads=1)
    x, seeds = problem.start, range(500, 600)
    up, down = (
        np.array([problem.value(x + move, seeds).value for move in side * np.eye(9)])
        for side in (0.25, -0.25)
    )
    true = 2 * (up - down)
    found, biased = (p.value_and_grad(x, range(100)) for p in (problem, problem.with_mode(THROUGH)))
    assert np.linalg.norm(found.grad - true) < 0.7 * np.linalg.norm(true)
    assert np.linalg.norm(biased.grad - true) > 0.85 * np.linalg.norm(true)
    assert str(THROUGH) in biased.estimator
