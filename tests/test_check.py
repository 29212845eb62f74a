"""`sg.check`, on models built to have each fault, and `sg.compare`."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import simgrad as sg
from support import toys


@pytest.mark.parametrize("count", [3, 40])
def test_a_right_gradient_is_trusted(count):
    found = sg.check(toys.problem(toys.bowl(1.0), np.zeros(count)))
    assert (found.trusted, found.blind, found.explodes) == (True, (), False)
    assert found.findings == ("Recommended: this gradient.",)
    assert found.gradients[0].error_percent < 15
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["verdict"] == "agrees"


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("factor", [2.0, 0.4, -1.0])
def test_a_gradient_of_the_wrong_size_or_sign_is_not(factor, count):
    def wrong(x, rng, toy):
        value, gradient = toys.bowl(1.0)(x, rng, toy)["loss"]
        return {"loss": (value, factor * gradient)}

    found = sg.check(toys.problem(wrong, np.zeros(count)))
    assert (found.verdict, found.trusted) == ("disagrees", False)
    assert found.gradients[0].error_percent == approx(100 * abs(factor - 1), rel=0.1)
    assert f'Recommended: gradient="{"differences" if count == 3 else "corrected"}"' in str(found)


def test_noise_is_not_taken_for_an_answer():
    def noisy(x, rng, _):
        return {"loss": (x[0], [1 + 30 * rng.normal()])}

    verdicts = [sg.check(toys.problem(noisy, [0.0]), seed=seed).verdict for seed in range(20)]
    assert verdicts.count("unclear") >= 18
    assert "agrees" not in verdicts


def test_parameters_that_matter_without_a_gradient_are_named_among_many():
    def mixed(x, rng, _):
        gradient = np.zeros(len(x))
        gradient[0] = 1
        return {"loss": (x[0] + np.sum(x[[17, 150]] > rng.uniform(-0.05, 0.05, 2)), gradient)}

    found = sg.check(toys.problem(mixed, np.zeros(200)))
    assert found.blind == ("x[17]", "x[150]")
    assert not found.trusted


def test_a_gradient_that_is_zero_at_an_optimum_is_no_fault():
    assert sg.check(toys.problem(toys.bowl(0.0, noise=0), np.zeros(2))).blind == ()


@pytest.mark.parametrize(("rate", "explodes"), [(3.9, True), (2.5, False)])
def test_a_chaotic_map_explodes_and_a_calm_one_does_not(rate, explodes):
    def logistic_map(x, rng, toy):
        level, slope = rng.uniform(0.1, 0.9), 0.0
        for _ in range(toy.steps):
            level, slope = (
                x[0] * level * (1 - level),
                level * (1 - level) + x[0] * (1 - 2 * level) * slope,
            )
        return {"loss": (level, [slope])}

    found = sg.check(toys.problem(logistic_map, [rate], kind=toys.TimedToy, scale=0.2))
    assert found.explodes == explodes
    assert [entry.steps for entry in found.horizons] == [10, 20, 40]
    assert (
        sg.check(
            toys.problem(lambda x, r, _: logistic_map(x, r, toys.TimedToy), [rate], scale=0.2)
        ).explodes
        == explodes
    )


def test_real_exponential_growth_is_no_explosion():
    def growth(x, _, toy):
        return {"loss": (np.exp(x[0] * toy.steps), toy.steps * np.exp(x * toy.steps))}

    assert sg.check(toys.problem(growth, [0.4], kind=toys.TimedToy, scale=0.1)).trusted


def test_smoothing_errors_are_measured_and_a_slope_between_bias_and_noise_is_best():
    def exceeds(x, rng, toy):
        weight, slope = toy.greater(x - rng.normal(0.1, 0.1))
        return {"loss": (weight[0], slope)}

    problem = toys.problem(exceeds, [0.0], kind=toys.ModalToy).with_mode(sg.smooth(2))
    found = sg.check(problem, replications=2000, slopes=(2, 32, 10_000))
    assert found.verdict == "disagrees"
    adjoints = [entry for entry in found.gradients if entry.mode.name == "smooth"]
    assert min(adjoints, key=lambda entry: entry.error_percent).mode.slope == 32
    assert found.smoothing[0].error.mean == approx(0.451 - norm.cdf(-1), abs=0.03)
    assert found.smoothing[2].error.mean == approx(0, abs=0.002)
    assert any("Smoothing moves" in finding for finding in found.findings)
    assert sg.check(problem.with_mode(sg.exact), replications=500).blind == ("x[0]",)


def test_differences_stay_within_the_bounds():
    found = sg.check(
        toys.problem(lambda x, *_: {"loss": (np.sqrt(x[0]) ** 2, [1.0])}, [0.0], low=0, high=1)
    )
    assert found.trusted


def test_runs_that_give_nan_are_counted():
    found = sg.check(
        toys.problem(lambda x, r, _: {"loss": (x[0] if r.random() > 0.2 else np.nan, [1.0])}, [0.0])
    )
    assert found.verdict == "agrees"
    assert "gave NaN" in found.findings[0]


def test_compare_pairs_its_seeds():
    problem = toys.problem(
        lambda x, rng, _: {"loss": (x[0] * (1 + 0.1 * rng.normal()) + 50 * rng.normal(), 0)}, [0.0]
    )
    found = sg.compare(
        {"today": problem, "more": [2.0], "less": {"x": -1}}, problem, replications=400
    )
    assert found.means["today"].high - found.means["today"].low == approx(
        2 * 1.96 * 50 / 20, rel=0.15
    )
    assert found.differences["more"].high - found.differences["more"].low == approx(
        2 * 1.96 * 0.2 / 20, rel=0.15
    )
    assert (found.differences["more"].mean, found.differences["less"].mean) == approx(
        (2, -1), abs=0.04
    )
    assert "minus today" in str(found)


def test_compares_intervals_hold_the_truth_95_times_in_100():
    problem = toys.problem(lambda x, rng, _: {"loss": (x[0] * rng.normal(1.0), 0)}, [0.0])
    found = [
        sg.compare({"a": [0.0], "b": [1.0]}, problem, replications=5, seed=s).differences["b"]
        for s in range(400)
    ]
    assert sum(one.low < 1 < one.high for one in found) == approx(380, abs=13)


def test_compare_names_its_mistakes():
    problem = toys.problem(toys.bowl(1.0), [0.0])
    with pytest.raises(sg.InputError, match="two or more"):
        sg.compare({"a": problem})
    with pytest.raises(sg.InputError, match='"b" holds only parameters'):
        sg.compare({"a": problem, "b": [1.0]})
    with pytest.raises(sg.InputError, match="objectives differ"):
        sg.compare({"a": problem, "b": sg.Problem(problem.simulation, maximize="sum")})
