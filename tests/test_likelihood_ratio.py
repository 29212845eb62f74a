"""The likelihood ratio of an event model is unbiased where it applies, and else is refused."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import simgrad as sg
from simgrad import events
from simgrad.estimators import LikelihoodRatio


def routed(x, rng):
    u = rng.random()
    return 5.0 if u < 0.1 else 3.0 if x[0] > u else 1.0 if u <= x[0] + x[1] else 0.0


def shop(x, rng):
    """The price acts through the rate of customers, and directly on each sale."""
    calendar, takings = events.Calendar(), 0.0
    calendar.after(rng.exponential(x[0] * x[1]), "customer")
    for _ in calendar.until(4):
        takings += x[0]
        calendar.after(rng.stream("later").exponential(x[0] * x[1]), "customer")
    return takings


# Each has its mean in closed form, which is taken at 0.4 and 0.5.
MODELS = {
    "exponential": (lambda x, r: r.exponential(x[0]) > 0.5, lambda x: math.exp(-0.5 / x[0])),
    "normal": (lambda x, r: r.normal(*x) > 1, lambda x: stats.norm.sf(1, *x)),
    "lognormal": (lambda x, r: r.lognormal(*x) > 2, lambda x: stats.norm.sf(math.log(2), *x)),
    "weibull": (lambda x, r: r.weibull(*x) > 2, lambda x: math.exp(-((2 / x[1]) ** x[0]))),
    "gamma": (lambda x, r: r.gamma(*x) > 0.2, lambda x: stats.gamma.sf(0.2, x[0], 0, x[1])),
    "bernoulli": (lambda x, r: 3 * r.bernoulli(x[0]) - x[1] ** 2, lambda x: 3 * x[0] - x[1] ** 2),
    "poisson": (lambda x, r: r.poisson(x[0], name="n") == 0, lambda x: math.exp(-x[0])),
    "binomial": (lambda x, r: r.binomial(3, x[1]) == 3, lambda x: x[1] ** 3),
    "choice": (lambda x, r: r.choice([0, 1, 4], [1, *x]), lambda x: x @ [1, 4] / (1 + x.sum())),
    "categorical": (lambda x, r: r.categorical(x)[0], lambda x: x[0] / x.sum()),
    "an array": (lambda x, r: r.exponential(x).argmin(), lambda x: x[0] / x.sum()),
    "a uniform number": (routed, lambda x: 0.5 + 3 * (x[0] - 0.1) + x[1]),
    "a range that moves": (
        lambda x, r: r.uniform(0, x[0]) * (r.uniform() < x[1]),
        lambda x: x[0] * x[1] / 2,
    ),
    "a horizon": (shop, lambda x: 4 / x[1]),
}
START = np.array([0.4, 0.5])


def model_of(function, start=START):
    return events.EventModel(function, start, gradient="likelihood_ratio")


@pytest.mark.parametrize("name", MODELS)
def test_it_is_unbiased_and_leaves_the_values_as_they_are(name):
    function, mean = MODELS[name]
    model, seeds = model_of(function), range(2000)
    assert LikelihoodRatio().applies(model, START, ["value"])
    outputs, rows = model.vjp(START, seeds, {"value": 1.0})
    slopes = [(mean(START + h) - mean(START - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert np.all(np.abs(rows.mean(axis=0) - slopes) <= 3.5 * stats.sem(rows) + 1e-8)
    assert stats.sem(rows).max() < 0.12 * np.abs(slopes).max()
    assert np.array_equal(outputs["value"][:50], model.run(START, seeds[:50])["value"])


@pytest.mark.parametrize("batch", [[0], [0, 1], [0, 0, 1]], ids=str)
def test_its_baseline_removes_an_offset_and_biases_no_small_batch(batch):
    model = model_of(lambda x, rng: 1000 + rng.bernoulli(x[0]), [0.5])
    batches = (2 * first + np.array(batch) for first in range(400))
    means = [model.vjp([0.5], seeds.tolist(), {"value": 1.0})[1].mean() for seeds in batches]
    assert np.mean(means) == approx(1, abs=0.15)


def test_a_whole_number_beside_it_gets_the_difference_between_its_neighbours():
    def late(p, rng):
        return 3 * p["crew"] + (rng.exponential(p["mean"]) > 1)

    parameters = {"crew": sg.Param(2, bounds=(0, 9), integer=True), "mean": 1.0}
    model = events.EventModel(late, parameters, gradient="likelihood_ratio")
    rows = model.vjp(np.array([2.0, 1.0]), range(2000), {"value": 1.0})[1]
    assert rows.mean(axis=0) == approx([3, math.exp(-1)], abs=0.06)


def used_twice(x, rng):
    u = rng.random()
    return u if u < x[0] else 0.0


@pytest.mark.parametrize(
    "function",
    [
        lambda x, rng: rng.exponential(1.0) > x[0],
        lambda x, rng: rng.uniform(0, x[0]) > 0.2,
        lambda x, rng: x[0] * rng.exponential(x[1]) > 0.2,
        lambda x, rng: rng.binomial(10 * x[0], x[1]),
        used_twice,
    ],
    ids=["a threshold", "a range", "a factor", "a number of trials", "a uniform used twice"],
)
def test_an_output_that_jumps_with_the_draws_held_is_refused(function):
    model = model_of(function)
    assert not LikelihoodRatio().applies(model, START, ["value"])
    with pytest.raises(sg.InputError, match='"value" jumps even with its draws held'):
        events.estimate(model, replications=20)


@pytest.mark.parametrize(
    "draw",
    [
        lambda p, rng: rng.bernoulli(p),
        lambda p, rng: rng.poisson(p),
        lambda p, rng: rng.random() < p,
        lambda p, rng: rng.choice(2, [1 - p, p]),
    ],
)
def test_an_impossible_outcome_is_refused_and_an_unseen_one_is_told(draw):
    model = model_of(lambda x, rng: draw(x[0], rng), [0.5])
    assert not LikelihoodRatio().applies(model, np.zeros(1), ["value"])
    with pytest.raises(sg.InputError, match=r"x\[0\] gives an outcome a probability of 0"):
        model.vjp([0.0], range(5), {"value": 1.0})
    with pytest.warns(RuntimeWarning, match="rare outcome"):
        model.vjp([1e-5], range(50), {"value": 1.0})


def test_it_serves_estimates_of_several_outputs():
    def function(p, rng):
        time = rng.exponential(p.mean)
        return {"time": time, "late": [time > 1, time > 2]}

    found = events.estimate(model_of(function, {"mean": 1.0}), replications=4000)
    assert found.estimator == "likelihood ratio"
    late = found["late"].gradient
    assert late.mean[:, 0] == approx([math.exp(-1), 2 * math.exp(-2)], abs=3 * late.stderr.max())


def test_only_an_exact_event_model_has_it():
    with pytest.raises(sg.InputError, match="does not know the likelihood"):
        sg.Problem(lambda x, rng: x[0], start=[1.0], gradient="likelihood_ratio")
    smooth = model_of(shop).with_mode(sg.smooth())
    assert not LikelihoodRatio().applies(smooth, START, ["value"])
    with pytest.raises(sg.InputError, match="of the exact model"):
        smooth.vjp(START, range(4), {"value": 1.0})
