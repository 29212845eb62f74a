"""An event model's default gradient is right where it jumps, and pathwise where it does not."""

import gc
import math
import signal
import time as clock

import numpy as np
import pytest
from pytest import approx
from scipy.stats import gamma, norm, poisson

import simgrad as sg
from simgrad import events
from simgrad._gradients.time_limit import TimeLimit


def stall(x, rng):
    return x[0] * sum(1 for _ in range(20) if rng.exponential(4.0) > x[0])


def deadline(x, rng):
    calendar = events.Calendar()
    calendar.after(rng.gamma(20, x[0] / 20), "done")
    calendar.after(1.0, "late")
    return float(next(iter(calendar)) == "late")


def arrivals(x, rng):
    calendar, count = events.Calendar(), 0
    calendar.after(rng.exponential(x[0]), "arrival")
    for _ in calendar.until(10):
        count += 1
        calendar.after(rng.exponential(x[0]), "arrival")
    return count * x[0] ** 2


# Each has its start, and its mean in closed form.
JUMPING = {
    "a count": (stall, 9.0, lambda x: 20 * x * math.exp(-x / 4)),
    "the order of two events": (deadline, 0.7, lambda x: gamma.sf(1, 20, scale=x / 20)),
    "a horizon": (arrivals, 2.0, lambda x: poisson.mean(10 / x) * x**2),
    "a rare penalty": (
        lambda x, rng: x[0] + 50 * (rng.normal(x[0], 0.1) > 1.22),
        1.0,
        lambda x: x + 50 * norm.sf(1.22, x, 0.1),
    ),
    "a rare path": (
        lambda x, rng: 90 * (rng.random() < 0.05 and rng.normal(x[0], 0.1) > 1),
        1.0,
        lambda x: 90 * 0.05 * norm.sf(1, x, 0.1),
    ),
    "a sharp threshold": (
        lambda x, rng: x[0] * (rng.normal(100, 1) > x[0]),
        100.5,
        lambda x: x * norm.sf(x, 100, 1),
    ),
    "a time of day": (
        lambda x, rng: rng.normal(x[0], 1) > 3601,
        3600.0,
        lambda x: norm.sf(3601, x, 1),
    ),
    "the tail of a tight filling": (
        lambda x, rng: rng.normal(x[0], 0.01) < 24.98,
        25.0,
        lambda x: norm.cdf(24.98, x, 0.01),
    ),
    "a narrow jump on a large trend": (
        lambda x, rng: x[0] + (rng.normal(x[0], 1) > 1e6),
        1e6,
        lambda x: x - 1e6 + norm.sf(1e6, x, 1),
    ),
    "rounding": (
        lambda x, rng: math.floor(rng.exponential(x[0])),
        0.8,
        lambda x: 1 / math.expm1(1 / x),
    ),
    "sg.greater": (
        lambda x, rng: sg.greater(rng.exponential(x[0]), 1.0) - x[0],
        1.0,
        lambda x: math.exp(-1 / x) - x,
    ),
}


@pytest.mark.parametrize("name", JUMPING)
def test_a_jump_is_in_the_default_gradient(name):
    function, x, mean = JUMPING[name]
    slope = (mean(x + 1e-5) - mean(x - 1e-5)) / 2e-5
    model = events.EventModel(function, [x])
    found = events.estimate(model, replications=2000, level=0.999)
    gradient = found["value"].gradient
    assert gradient.low < slope < gradient.high and "differences" in found.estimator
    other = sg.Problem(model, minimize="value").value_and_grad([x], range(2000, 4000))
    assert other.grad == approx(slope, abs=3.5 * other.grad_stderr[0])
    # Where few runs meet a jump, an interval is now and then rightly wide.
    judged = min if name.startswith("a rare") else max
    assert judged(gradient.stderr, other.grad_stderr) < 0.35 * abs(slope)


def test_long_steps_that_agree_across_a_hump_are_not_believed():
    """The quotients at the steps 0.25 and 0.5 are both a quarter too large."""
    _, x, mean = JUMPING["the order of two events"]
    slope, model = (mean(x + 1e-5) - mean(x - 1e-5)) / 2e-5, events.EventModel(deadline, [x])
    for seed in (0, 11, 12):
        found = events.estimate(model, replications=2000, seed=seed)["value"].gradient
        assert found.low < slope < found.high


@pytest.mark.parametrize("name", ["a rare path", "a time of day", "a narrow jump on a large trend"])
def test_intervals_hold_on_few_runs_where_long_steps_show_next_to_nothing(name):
    function, x, mean = JUMPING[name]
    slope = (mean(x + 1e-5) - mean(x - 1e-5)) / 2e-5
    problem = sg.Problem(events.EventModel(function, [x]), minimize="value")
    found = [sg.gradient(problem, runs=360, seed=seed, progress=False) for seed in range(12)]
    assert sum(abs(own.grad[0] - slope) < 1.96 * own.grad_stderr[0] for own in found) >= 10


def test_a_long_flat_stretch_of_one_seed_is_no_tread():
    function, x, mean = JUMPING["rounding"]
    found = events.estimate(events.EventModel(function, [x]), replications=2000, seed=28)
    gradient, slope = found["value"].gradient, (mean(x + 1e-5) - mean(x - 1e-5)) / 2e-5
    assert gradient.mean == approx(slope, abs=3 * gradient.stderr[0])


def queue(x, rng, apart):
    gaps, works = (rng.stream("gaps"), rng.stream("works")) if apart else (rng, rng)
    calendar = events.Calendar()
    line, idle = events.Queue(calendar), 2
    calendar.after(gaps.exponential(1.0), "arrival")
    for event in calendar:
        if event == "arrival":
            line.put()
            calendar.after(gaps.exponential(1.0), "arrival")
        else:
            idle += 1
        if idle and line:
            line.get()
            idle -= 1
            calendar.after(works.exponential(x[0]), "departure")
        if len(line.waits) == 60:
            break
    return line.waits


def lindley(x, rng):
    wait = total = 0.0
    for _ in range(60):
        wait += rng.exponential(x[0] / 2) - rng.exponential(1.0)
        if wait < 0:
            wait = 0.0
        total += wait
    return total


def newsvendor(x, rng):
    demand = rng.normal(1.0, 0.3)
    return 5 * (demand if demand < x[0] else x[0]) - 2 * x[0]


@pytest.mark.parametrize(
    "function",
    [
        lindley,
        newsvendor,
        lambda x, rng: queue(x, rng, True),
        lambda x, rng: queue(x, rng, False),
        lambda x, rng: np.sqrt(abs(x[0] - rng.normal())) + np.sin(9 * x[0]),
    ],
    ids=["lindley", "newsvendor", "queue", "queue on one stream", "cusp"],
)
def test_a_continuous_model_keeps_its_pathwise_gradient_for_a_few_more_runs(function):
    runs = []

    def counted(x, rng):
        runs.append(1)
        return function(x, rng)

    found = events.estimate(events.EventModel(counted, [1.2]), replications=600)
    asked = events.EventModel(function, [1.2], gradient="pathwise")
    wanted = events.estimate(asked, replications=600)
    assert found.to_dict() == wanted.to_dict() and found.estimator == "pathwise"
    assert len(runs) < 720


def test_each_output_has_its_own_estimator():
    def function(x, rng):
        time = rng.exponential(x[0])
        return {"time": time, "late": [time > 1, time > 2]}

    found = events.estimate(events.EventModel(function, [1.0]), replications=4000)
    assert found["time"].gradient.samples[:, 0] == approx(found["time"].value.samples)
    late = found["late"].gradient
    assert late.mean[:, 0] == approx([math.exp(-1), 2 * math.exp(-2)], abs=3 * late.stderr.max())


def test_a_jump_that_only_begins_far_from_the_start_is_found_there():
    model = events.EventModel(lambda x, rng: x[0] - 9 * (x[0] > rng.uniform(50, 100)), [1.0])
    problem = sg.Problem(model, minimize="value")
    assert problem.value_and_grad([1.0], range(100)).estimator == "pathwise"
    assert problem.value_and_grad([70.0], range(3000)).grad == approx(1 - 9 / 50, abs=0.03)


def test_the_look_for_jumps_ends_where_the_model_would_not():
    def busy_period(x, rng):
        work = total = 0.0
        while (work := work + rng.exponential(x[0]) - rng.exponential(1.0)) > 0:
            total += 1
        return total

    assert events.estimate(events.EventModel(busy_period, [0.8]), replications=50)["value"]


def test_a_quantile_of_an_output_that_jumps_has_its_slope():
    model = events.EventModel(arrivals, [0.5])
    problem = events.quantile_of(sg.Problem(model, minimize="value"), 0.8, replications=40)
    up, down = (problem.value([x], range(40)).value for x in (0.55, 0.45))
    assert problem.value_and_grad([0.5], range(20)).grad == approx((up - down) / 0.1, rel=0.1)


def test_a_search_finds_the_best_price():
    problem = sg.Problem(events.EventModel(stall, sg.Param([9.0], (0, 20))), maximize="value")
    assert sg.optimize(problem, runs=1500).x == approx(4, abs=0.7)


def test_the_ambulances_have_the_slope_of_their_mean():
    problem, step = sg.models.ambulances(), np.array([0.3, 0, 0, 0])
    up, down = (problem.value(problem.start + s, range(60_000)).value for s in (step, -step))
    found = events.estimate(problem, replications=20_000, outputs=["total_response"], keep=False)
    assert found["total_response"].gradient.mean[0] == approx((up - down) / 0.6, abs=1)


def tiered(x, rng):
    return rng.exponential(x[0]) + 100 * (x[0] >= 1)


def test_a_fixed_step_nearby_is_no_part_of_the_slope():
    found = events.estimate(events.EventModel(tiered, [1.00001]), replications=400)
    gradient = found["value"].gradient
    assert gradient.mean == approx(1, abs=0.15) and not found.warnings


def test_a_fixed_step_at_the_point_itself_is_told():
    model = events.EventModel(tiered, [1.0])
    assert "did not settle" in events.estimate(model, replications=20).warnings[0]
    with pytest.warns(RuntimeWarning, match="did not settle"):
        sg.Problem(model, minimize="value").value_and_grad([1.0], range(20))


def test_a_step_too_short_for_the_other_jumps_gives_a_wide_interval():
    model = events.EventModel(lambda x, rng: (rng.normal() < x[0]) + (x[0] >= 1), [1.0000001])
    gradient = events.estimate(model, replications=500)["value"].gradient
    assert gradient.low < norm.pdf(1) < gradient.high


def test_a_quantile_with_little_noise_has_its_slope():
    model = events.EventModel(lambda x, rng: sum(rng.normal(x[0]) > 900 for _ in range(20)), [900])
    problem = events.quantile_of(sg.Problem(model, minimize="value"), 0.5, replications=8)
    found = problem.value_and_grad([900.0], range(10))
    assert found.grad == approx(20 * norm.pdf(0), rel=0.15)


def drained(x, rng, read):
    """It never ends from 1.02 on, and draws nothing meanwhile."""
    backlog = 0.1
    while backlog > 0:
        backlog -= 1.02 - read(x[0])
    time = rng.exponential(x[0])
    return {"time": time, "late": time > 1}


def unstable(x):
    assert x < 1.002
    return x


@pytest.mark.parametrize("read", [events.value, lambda x: x, unstable])
def test_a_model_may_fail_or_never_end_near_the_point(read):
    model = events.EventModel(lambda x, rng: drained(x, rng, read), [1.0])
    found = events.estimate(model, replications=1000)
    time, late = found["time"], found["late"].gradient
    assert time.gradient.mean == approx(time.value.mean)
    assert late.mean == approx(math.exp(-1), abs=3 * late.stderr[0]) and late.stderr < 0.15


def test_a_model_that_runs_at_one_point_alone_has_no_differences():
    model = events.EventModel(
        lambda x, rng: {1.0: 0}[events.value(x[0])], [1.0], gradient="differences"
    )
    with pytest.raises(sg.InputError, match="fails or does not end once"):
        events.estimate(model, replications=5)


@pytest.mark.parametrize("gradient", ["auto", "differences"])
def test_a_users_timeout_passes_through_the_extra_runs(gradient):
    def stop(*_):
        raise LookupError

    def function(x, rng):
        if x[0] != 1:
            signal.raise_signal(signal.SIGUSR1)
        return x[0] * rng.random()

    before = signal.signal(signal.SIGUSR1, stop)
    try:
        with pytest.raises(LookupError):
            events.estimate(events.EventModel(function, [1.0], gradient=gradient), replications=5)
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_one_long_replication_takes_few_runs_and_only_for_the_outputs_asked_for():
    runs = []

    def steady(x, rng):
        wait, waits, delayed = 0.0, events.Tally(), events.Tally()
        for _ in range(20_000):
            wait = max(0.0, wait + rng.exponential(x[0]) - rng.exponential(1.0))
            waits.add(wait)
            delayed.add(float(wait > 0))
        runs.append(end := clock.process_time() + 0.15)
        while clock.process_time() < end:
            pass
        return {"wait": waits, "delayed": delayed}

    model = events.EventModel(steady, [0.5])
    assert events.estimate(model, replications=1, outputs=["wait"]).estimator == "pathwise"
    assert len(runs) <= 5
    delayed = events.estimate(model, replications=1, outputs=["delayed"])["delayed"].gradient
    assert delayed.mean == approx(1, abs=0.1)  # The share that waits is the load.


@pytest.mark.parametrize("seed", range(3))
def test_a_hasty_look_finds_a_jump_that_few_crossings_of_a_comparison_have(monkeypatch, seed):
    def function(x, rng):
        times = [(rng.exponential(x[0]) > 1, i % 20 == 0) for i in range(4000)]
        return sum(is_late and counts for is_late, counts in times) / 200

    monkeypatch.setattr("simgrad._backends.event.jumps._Survey._is_spent", lambda *_: True)
    found = events.estimate(events.EventModel(function, [1.0]), replications=5, seed=seed)
    assert found["value"].gradient.mean == approx(math.exp(-1), abs=0.2)


@pytest.mark.parametrize(
    "cost, best, error",
    [
        (lambda q, rng: q + 30 * (rng.exponential(10.0) > q), 10 * math.log(3), 2),
        (lambda q, rng: q + 100 * max(0, rng.exponential(5.0) - q), 5 * math.log(100), 2),
        (lambda q, rng: q * rng.uniform(0.9, 1.1) + 0.25 / q, 0.5, 0.05),
    ],
    ids=["a jump", "a rare bend", "a pole"],
)
def test_a_search_weighs_rare_events_and_recovers_from_a_pole(cost, best, error):
    problem = sg.Problem(events.EventModel(cost, sg.Param(5.0, (1e-4, 40))), minimize="value")
    assert sg.optimize(problem, runs=5000).x == approx(best, abs=error)


def test_a_result_that_is_worse_than_its_start_is_not_returned():
    model = events.EventModel(
        lambda q, rng: q + 2000 * (rng.random() < 0.05 and q < 4),
        sg.Param(5.0, (0, 40)),
        gradient="pathwise",
    )
    found = [
        sg.optimize(
            sg.Problem(model, minimize="value"), runs=100, seed=seed, score_replications=400
        )
        for seed in range(4)
    ]
    assert all(own.x >= 4 for own in found)
    assert any("nothing better" in warning for own in found for warning in own.warnings)


def test_collecting_garbage_does_not_count_against_a_run():
    def work(seconds):
        end = clock.process_time() + seconds
        while clock.process_time() < end:
            pass

    class Slow:
        def __del__(self):
            work(0.5)

    def run():
        cycle = Slow()
        cycle.itself = cycle
        del cycle
        gc.collect()
        work(0.1)
        return "done"

    with TimeLimit() as limit:
        assert limit.attempt(run, 0.3) == "done"
