"""The zoo's answers against the models themselves."""

import json

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad._bench.zoo import events, held_out, reference, tuning
from simgrad._protocol.parameters import typical_sizes

CASES = tuning.CASES | events.CASES | held_out.CASES
EXACT = [name for name, case in CASES.items() if case.mean]
SOLVED = [name for name, case in CASES.items() if case.solve]
STORED = [name for name in CASES if name not in EXACT]


def sizes_of(problem):
    return typical_sizes(problem.simulation.parameters, problem.start)


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_mean_is_that_of_the_runs(name):
    case, problem = CASES[name], CASES[name].problem()
    move = 0.3 * sizes_of(problem) * np.random.default_rng(0).uniform(-1, 1, len(problem.start))
    for x in (problem.start, np.clip(problem.start + move, problem.low, problem.high)):
        found = problem.value(x, range(200))
        assert found.value == approx(case.mean(x), abs=4 * found.stderr)


@pytest.mark.parametrize("name", SOLVED)
def test_an_optimum_is_inside_the_bounds_and_beats_its_neighbours(name):
    case, problem = CASES[name], CASES[name].problem()
    best, sign = case.optimum, 1 if problem.sense == "minimize" else -1
    assert np.all((problem.low < best) & (best < problem.high))
    moves = 0.02 * sizes_of(problem) * np.random.default_rng(0).normal(size=(4, len(best)))
    others = [problem.start, *np.clip(best + np.r_[moves, -moves], problem.low, problem.high)]
    assert sign * case.mean(best) < min(sign * case.mean(x) for x in others)


@pytest.mark.parametrize("name", STORED)
def test_a_stored_reference_is_the_models_slope_and_its_step_has_no_bias(name):
    case, problem = CASES[name], CASES[name].problem()
    stored = json.loads((case.references / f"{name}.json").read_text())
    assert stored["x"] == approx(problem.start)
    assert abs(stored["bias"]) + 2 * stored["bias_stderr"] < 0.025
    assert np.linalg.norm(case.stderr) < 0.08 * np.linalg.norm(case.truth)
    move = stored["step"] * case.truth / np.abs(case.truth).max()
    up, down = (
        problem.simulation.run(problem.start + side * move, range(600))[problem.objective]
        for side in (1, -1)
    )
    assert np.mean(up - down) / 2 == approx(move @ case.truth, rel=0.12)


def test_a_reference_reports_the_bias_of_its_step():
    # A central difference of x**3 is too large by the square of its step.
    problem = sg.Problem.from_function(lambda x, rng: x[0] ** 3 + rng.normal(), [1.0])
    found = reference.measure(problem, 10, 0.3)
    assert found["grad"] == approx([3.09]) and found["bias"] == approx(0.09 / 3.09)


def test_the_truth_of_an_exact_mean_is_its_derivative():
    # Without the limit on seats, the late sale earns 20 p exp(-(p / 120)**2).
    case = events.CASES["tickets"]
    prices = np.array([250.0, 160.0])
    assert case.mean(prices) == approx(20 * 160 * np.exp(-((160 / 120) ** 2)), rel=1e-5)
    problem = events.CASES["kanban"].problem()
    pathwise = sg.Problem(problem, gradient="pathwise").value_and_grad(problem.start, range(300))
    assert np.all(abs(events.CASES["kanban"].truth - pathwise.grad) < 4 * pathwise.grad_stderr)
