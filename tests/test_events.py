"""Plain Python on the eager scalar, and what is estimated from it."""

import heapq
import json
import math
import random

import numpy as np
import pytest
import scipy.special
import scipy.stats
from pytest import approx

import simgrad as sg
from simgrad import events
from simgrad._backends.event.derivatives import FUNCTIONS
from support.commands import command
from support.traced import outside_the_source

X = np.array([0.3, 0.6, 1.7])


def assert_matches_differences(function, x=X, mode=sg.exact, seeds=range(5)):
    model = events.EventModel(function, x, mode=mode)
    slopes = model.jacobian(x, seeds)[1]["value"]
    for i, step in enumerate(1e-6 * np.eye(len(x))):
        above, below = (model.run(x + sign * step, seeds)["value"] for sign in (1, -1))
        assert slopes[..., i] == approx((above - below) / 2e-6, rel=1e-5, abs=1e-6)
    assert np.any(slopes)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_has_numpys_value_and_the_right_slope(name):
    function = getattr(np, name, None) or getattr(scipy.special, name)
    shift = 1.0 if name == "arccosh" else 0.0

    def model(x, rng):
        return function(*(x[: function.nin] + shift))

    value = events.EventModel(model, X).jacobian(X, [0])[0]["value"]
    assert value == approx(model(X, None))
    assert_matches_differences(model)


def ordinary(x, rng):
    heap, total = [x[i % 3] * rng.random() for i in range(9)], 0
    heapq.heapify(heap)
    while heap and total < 3:
        first = heapq.heappop(heap)
        total += first**2 if first > 0.2 else 2**first / (1 + first)
    return total + sorted(x)[1] - min(abs(-x[0]), x[2] % 1) + max(x) ** x[0]


@pytest.mark.parametrize(
    "function",
    [
        ordinary,
        lambda x, rng: np.exp(x) @ np.sqrt(x[::-1]) + np.mean(x) + np.std(x),
        lambda x, rng: np.cumsum(np.sort(x * [3, 1, 0.4])) / np.linalg.norm(x),
        lambda x, rng: np.clip(x, 0.4, 1).prod() + np.maximum(x[0], 0.1) + np.median(x),
        lambda x, rng: np.exp(events.array([x[0], 2.0, np.int64(3) * x[1]])).sum(),
        lambda x, rng: np.interp(x[1], [0, 1], [x[0], x[2]]) + np.where(x > 0.5, x, 0).sum(),
        lambda x, rng: np.arange(3) * x[0] + x[1] / np.ones(3),
    ],
    ids=range(7),
)
def test_ordinary_code_is_differentiated(function):
    assert_matches_differences(function)


DRAWS = {
    "uniform": ((0.3, 1.7), scipy.stats.uniform(0.3, 1.4)),
    "exponential": ((1.7,), scipy.stats.expon(scale=1.7)),
    "triangular": ((0.3, 0.6, 1.7), scipy.stats.triang(0.3 / 1.4, 0.3, 1.4)),
    "normal": ((0.3, 0.6), scipy.stats.norm(0.3, 0.6)),
    "lognormal": ((0.3, 0.6), scipy.stats.lognorm(0.6, scale=math.exp(0.3))),
    "weibull": ((1.7, 0.6), scipy.stats.weibull_min(1.7, scale=0.6)),
    "gamma": ((0.6, 1.7), scipy.stats.gamma(0.6, scale=1.7)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_has_its_distribution_and_its_derivatives(name):
    arguments, law = DRAWS[name]
    rng = events.Random(5)
    drawn = [getattr(rng, name)(*arguments) for _ in range(4000)]
    assert scipy.stats.kstest(drawn, law.cdf).pvalue > 0.01
    assert_matches_differences(lambda x, rng: getattr(rng, name)(*x), np.array(arguments))


def into_floats(x, rng):
    values = np.zeros(2)
    values[0] = x[0]
    return values.sum()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, rng: math.exp(x[0]), "Use np.exp in place of math.exp"),
        (lambda x, rng: float(x[0]), r"Leave float\(\) out"),
        (lambda x, rng: x[0] * random.random(), "All threads share"),
        (lambda x, rng: rng.choice([1, 2], [x[0], -x[1]]), "none negative"),
        (lambda x, rng: rng.exponential(-x[0]), "scale is negative"),
        (lambda x, rng: None, "Return a number"),
        (lambda x, rng: [x[0]] * rng.integers(1, 99), "same names and shapes"),
        (lambda x, rng: events.Calendar().at(-x[0], "late"), "cannot be scheduled"),
        (lambda x, rng: events.Queue(events.Calendar()).get(), "is empty"),
    ],
    ids=range(9),
)
def test_a_mistake_is_named_with_its_line(function, message):
    with pytest.raises(sg.ModelError, match=outside_the_source(message)) as caught:
        events.estimate(events.EventModel(function, X), replications=3)
    assert "test_events.py, line" in str(caught.value)


def test_an_array_of_floats_has_no_pathwise_gradient():
    with pytest.raises(sg.ModelError, match=outside_the_source(r"events\.array")):
        events.EventModel(into_floats, X).jacobian(X, [0])


def test_a_number_of_an_earlier_replication_is_refused():
    kept = []

    def leaking(x, rng):
        kept.append(x[0])
        return kept[0] * x[1]

    with pytest.raises(sg.ModelError, match="another replication"):
        events.EventModel(leaking, X).jacobian(X, [0, 1])


@pytest.mark.parametrize("outputs", [1, 7])
def test_a_jacobian_is_the_same_swept_either_way(outputs):
    matrix = np.random.default_rng(0).normal(size=(outputs, 3))
    model = events.EventModel(lambda x, rng: {"y": matrix @ x, "still": 2.0}, X)
    found = events.estimate(model, replications=2)
    assert found["y"].gradient.mean == approx(matrix)
    assert not found["still"].gradient.mean.any() and '"still" is zero' in found.warnings[0]


def test_intervals_hold_the_truth_as_often_as_they_say():
    model = events.EventModel(lambda p, rng: rng.normal(p.mean, 1.0) ** 2, {"mean": 2.0})
    found = [events.estimate(model, replications=30, level=0.8, seed=s) for s in range(200)]
    held = [f["value"].gradient.low[0] < 4 < f["value"].gradient.high[0] for f in found]
    assert np.mean(held) == approx(0.8, abs=0.08)
    assert json.loads(json.dumps(found[0].to_dict()))["parameters"] == ["mean"]


def test_a_queue_keeps_priorities_and_its_statistics():
    calendar = events.Calendar()
    queue, served = events.Queue(calendar), []
    for time, event in [(1, ("a", 1)), (2, ("b", 0)), (2, ("c", 1)), (4, None), (5, None)]:
        calendar.at(time, event)
    calendar.cancel(calendar.at(3, None))
    for event in calendar.until(10):
        queue.put(*event) if event else served.append(queue.get())
    assert (served, queue.waits.values, calendar.now) == (["b", "a"], [2, 4], 10)
    assert queue.mean_length() == approx((2 + 4 + 8) / 10)


def weighed(x, rng):
    time = x[2] * rng.exponential()
    late = sg.where((time > x[0]) & (time < 2 * x[1]) | (time > 3), x[1], 0.0)
    return late + sg.maximum(time, x[1]) + sg.greater(x, time, scale=2.0).sum()


def test_a_smooth_model_has_its_own_gradient_and_sharpens_to_the_exact_one():
    model = events.EventModel(weighed, X)
    assert_matches_differences(weighed, mode=sg.smooth(3))
    exact = model.run(X, range(50))["value"]
    assert model.with_mode(sg.smooth(1e6)).run(X, range(50))["value"] == approx(exact, abs=1e-4)
    assert model.with_mode(sg.straight_through(3)).run(X, range(50))["value"] == approx(exact)


def test_the_check_shows_a_count_that_is_written_with_if():
    model = events.EventModel(lambda p, rng: int(rng.exponential(p.mean) < 8), {"mean": 7.0})
    result = sg.check(sg.Problem(model, maximize="value"), replications=2000)
    assert result.blind == ("mean",) and result.trusted


def test_a_quantile_has_the_slope_and_the_optimum_of_its_closed_form():
    def cost(p, rng):
        return rng.exponential(p.mean) + 1 / p.mean

    model = events.EventModel(cost, {"mean": sg.Param(2.0, bounds=(0.1, 3))})
    problem = events.quantile_of(sg.Problem(model, minimize="value"), 0.9, replications=100)
    assert problem.value_and_grad([2.0], range(60)).grad == approx(math.log(10) - 0.25, rel=0.05)
    found = sg.optimize(problem, runs=200, replications=2, score_replications=2)
    assert found.x == approx(math.log(10) ** -0.5, rel=0.1)


def test_the_commands_take_an_event_model(tmp_path):
    (tmp_path / "shop.py").write_text(
        "import simgrad as sg\n"
        "def shop():\n"
        "    return sg.events.EventModel(lambda p, rng: (p.a - rng.normal(3)) ** 2, {'a': 0.0})\n"
    )
    aim = ["shop.py:shop", "--minimize", "value", "--json"]
    done = command("optimize", *aim, "--runs", 5000, cwd=tmp_path)
    assert json.loads(done.stdout)["parameters"]["a"] == approx(3, abs=0.2)
