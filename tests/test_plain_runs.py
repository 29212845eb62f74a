"""An event model's runs with derivatives are held to its plain runs, and differences stand in."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import simgrad as sg
from simgrad import events

# Each has the mean `a`, as each wait has.
DROPPED = [
    lambda w: pd.DataFrame({"wait": w, "one": 1}).mean(numeric_only=True).sum() - 1,
    lambda w: pd.to_numeric(pd.Series(w), errors="coerce").fillna(0).mean(),
    lambda w: sum(x for x in w if isinstance(x, float)) / len(w),
]
REFUSED = [
    lambda w: pd.Series(w).describe()["mean"],
    lambda w: np.mean(w) + np.isnan(w).sum(),
    lambda w: np.bincount([0] * len(w), weights=w)[0] / len(w),
    lambda w: np.array(w, dtype=float).mean(),
]


def model_of(statistic, start=2.0, **options):
    def function(p, rng):
        return {"y": statistic([np.mean(p.a) * rng.uniform(0.9, 1.1) for _ in range(4)])}

    return events.EventModel(function, {"a": sg.Param(start, bounds=(1, 3))}, **options)


@pytest.mark.parametrize("statistic", DROPPED + REFUSED)
def test_code_that_takes_only_floats_has_its_plain_value_and_a_measured_gradient(statistic):
    found = events.estimate(model_of(statistic), replications=10)
    assert found["y"].value.mean == approx(2, abs=0.1)
    assert found["y"].gradient.mean == approx([1], abs=0.05)
    assert "differences" in found.estimator and ", as " in found.estimator


@pytest.mark.parametrize("statistic", [DROPPED[-1], REFUSED[-1]])
def test_every_workflow_falls_back_on_differences(statistic):
    def problem(start=2.0, minimize="y"):
        return sg.Problem(model_of(statistic, start), minimize=minimize)

    assert problem().value_and_grad([2.0], range(5)).grad == approx([1], abs=0.05)
    assert sg.gradient(problem(), runs=300).grad == approx([1], abs=0.05)
    many = problem([2.0] * 10)
    assert many.value_and_grad(many.start, range(8)).grad.sum() == approx(1, abs=0.1)
    for method in ("auto", "lbfgs"):
        bowl = problem(minimize=lambda out: (out["y"] - 1.5) ** 2)
        best = sg.optimize(bowl, runs=200, method=method)
        assert best.x == approx([1.5], abs=0.1) and ", as " in best.estimator


@pytest.mark.parametrize("statistic", [DROPPED[0], REFUSED[0]])
@pytest.mark.parametrize("gradient", ["pathwise", "likelihood_ratio"])
def test_a_gradient_that_needs_derivatives_is_refused_at_the_users_line(statistic, gradient):
    with pytest.raises(sg.ModelError, match='"differences" can measure') as raised:
        events.estimate(model_of(statistic), replications=3, gradient=gradient)
    assert str(raised.value).startswith(f"{__file__}, line ")


def test_a_smooth_run_that_would_drop_a_column_is_refused():
    with pytest.raises(sg.ModelError, match="on plain numbers"):
        model_of(DROPPED[0], mode=sg.smooth()).run([2.0], [0])


@pytest.mark.parametrize("statistic", [lambda w: float(w[0]), lambda w: 1 + math.sqrt(sum(w))])
def test_a_conversion_of_the_users_own_is_an_error_that_names_differences(statistic):
    problem = sg.Problem(model_of(statistic), minimize="y")
    for call in (sg.optimize, sg.gradient, events.estimate):
        with pytest.raises(sg.ModelError, match='gradient="differences"'):
            call(problem)


def test_a_jump_on_a_path_that_takes_only_floats_is_measured():
    def function(x, rng):
        u = rng.random()
        return 1.0 + np.isnan([x[0]]).sum() if u < x[0] - 1 else 0.0 * x[0]

    found = events.estimate(events.EventModel(function, [1.001]), replications=2)
    assert "takes only plain numbers" in found.estimator


def test_a_search_for_jumps_whose_runs_all_fail_says_so():
    def function(x, rng):
        assert x[0] == 2, "it must be 2"
        return x[0] * rng.random()

    with pytest.warns(UserWarning, match="could not be tested.*it must be 2"):
        events.estimate(events.EventModel(function, [2.0]), replications=3)


def test_rounding_that_a_model_amplifies_is_no_fault():
    def function(x, rng):
        y = np.sum(x[0] * rng.random(500)) / 1000
        for _ in range(100):
            y = 4 * y * (1 - y)
        return y

    events.EventModel(function, [1.0]).jacobian([1.0], range(4))


def test_a_scalar_has_the_methods_of_a_number_of_numpy():
    def function(x, rng):
        return [x.sum().sum(), x.mean().item(), x.sum().round(1), np.round([x[0]], 1)[0]]

    values, slopes = events.EventModel(function, [1.26]).jacobian([1.26], [0])
    assert values["value"][0] == approx([1.26, 1.26, 1.3, 1.3])
    assert slopes["value"].ravel().tolist() == [1, 1, 0, 0]


def test_an_output_that_is_nan_at_the_point_is_not_blamed_on_a_move():
    def function(x, rng):
        return {"y": 1.0 * (x[0] > 1) if rng.random() < 0.2 else np.nan}

    problem = sg.Problem(events.EventModel(function, [1.0]), minimize="y")
    with pytest.raises(sg.InputError, match=r'"y" is NaN in \d+ of 20 runs at this very point'):
        sg.gradient(problem, runs=1000)
