import numpy as np
import pytest
from pytest import approx

import simgrad as sg


def noisy_bowl(x, rng):
    return np.sum((x - [1.0, -2.0] + rng.normal(size=2)) ** 2)


def test_a_plain_function_is_a_problem_with_the_closed_form_gradient():
    problem = sg.Problem.from_function(noisy_bowl, [0.0, 0.0])
    estimate = problem.value_and_grad(problem.start, seeds=range(2000))
    assert estimate.value == approx(7.0, abs=4 * estimate.stderr)
    assert estimate.grad == approx([-2.0, 4.0], abs=4 * estimate.grad_stderr.max())
    assert estimate.grad_stderr == approx(2 / np.sqrt(2000), rel=0.1)
    assert "differences" in estimate.estimator
    assert problem.value(problem.start, range(2000)).value == estimate.value
    assert isinstance(problem.simulation, sg.Simulation)


def test_differences_stay_within_the_bounds():
    problem = sg.Problem.from_function(lambda x, _: np.sqrt(x[0]) ** 2, [0.0], low=0.0)
    assert problem.value_and_grad([0.0], [0]).grad == approx([1.0])


def test_violations_measure_linear_and_expected_output_constraints():
    constraints = [
        sg.LinearConstraint([1, 1], high=1),
        sg.LinearConstraint([1, -1], low=-5),
        sg.OutputConstraint("value", low=10),
    ]
    problem = sg.Problem.from_function(lambda x, _: x.prod(), [0.0, 0.0], constraints=constraints)
    assert problem.violations([1.0, 3.0], [0]) == approx([3.0, 0.0, 7.0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p: p.value([1.0], [0]), r"shape \(2,\)"),
        (lambda p: p.value([1.0, 1.0], []), "at least one seed"),
        (lambda p: p.value([1.0, 1.0], [-1]), "whole number"),
        (lambda p: sg.Problem(p.simulation), "either minimize= or maximize="),
        (lambda p: sg.Problem(p.simulation, maximize="x").value(p.start, [0]), "only value"),
        (
            lambda p: sg.Problem(p.simulation, maximize="x").value_and_grad(p.start, [0]),
            "only value",
        ),
        (lambda _: sg.Parameter("rate", 2.0, high=1.0), "within its bounds"),
        (lambda _: sg.smooth(0), "slope"),
        (lambda _: sg.smooth(1, threshold=0.7), "threshold"),
        (lambda _: sg.straight_through(float("nan")), "slope"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(sg.InputError, match=message):
        mistake(sg.Problem.from_function(noisy_bowl, [0.0, 0.0]))


def test_adams_first_steps_follow_its_formula():
    adam = sg.Adam(0.1, clip=None)
    assert adam.step([4.0, -0.5]) == approx([-0.1, 0.1])
    mean, square = (0.09 * 4 + 0.1 * 2) / 0.19, (0.000999 * 16 + 0.001 * 4) / 0.001999
    assert adam.step([2.0, -0.5])[0] == approx(-0.1 * mean / np.sqrt(square))


def test_a_spike_counts_as_a_gradient_of_the_clipped_length():
    spiked, plain = sg.Adam(0.1, clip=3), sg.Adam(0.1, clip=None)
    spiked.step([1.0, 0.0]), plain.step([1.0, 0.0])
    assert spiked.step([-600.0, 800.0]) == approx(plain.step([-1.8, 2.4]))


def test_a_nan_gradient_is_refused_and_forgotten():
    adam = sg.Adam(0.1)
    with pytest.raises(sg.InputError, match="NaN"):
        adam.step([np.nan])
    assert adam.step([1.0]) == approx([-0.1])
