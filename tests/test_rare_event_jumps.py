"""An event model's jumps are noticed from a dozen replications, also those that are rare."""

import numpy as np
import pytest

import simgrad as sg
from simgrad import events
from simgrad.abilities import Baseline


def impatient(x, rng):
    free = now = lost = 0.0
    for _ in range(30):
        now += rng.exponential(1.0)
        if free - now > rng.exponential(2.0):
            lost += 1
        else:
            free = max(free, now) + rng.exponential(x[0])
    return lost + x[0]


def shortest_first(x, rng):
    line, now, cost = events.Queue(events.Calendar()), 0.0, 0.0
    for mean, weight in ((x[0], 1), (2.0, 5), (3.0, 2)):
        line.put((work := rng.exponential(mean), weight), priority=work)
    while line:
        work, weight = line.get()
        now += work
        cost += weight * now
    return cost


def stock(x, rng):
    level, cost = 4.0, 0.0
    for _ in range(20):
        level -= rng.exponential(1.0)
        cost += max(level, 0.0) + 4 * max(-level, 0.0)
        if level < x[0]:
            level, cost = 4.0, cost + 3
    return cost


def maintained(x, rng):
    lives = [rng.weibull(2.5, 2.0) for _ in range(10)]
    return sum(10 if life < x[0] else 1 for life in lives) / sum(min(t, x[0]) for t in lives)


def outage(x, rng):
    """Its rare path has no extreme output."""
    time = rng.gamma(5, x[0])
    return time + 0.5 * (rng.random() < 0.01 and rng.normal(x[0], 0.3) > 1)


def tied(x, rng):
    ours, theirs = rng.normal(x[0], 0.1), rng.normal(1.3, 0.1)
    return ours + (ours == np.maximum(ours, theirs))


def sold_out(x, rng):
    """At the first price it nearly always sells out, so one buyer more or less changes nothing."""
    return x[0] * min(sum(rng.normal(1.0, 0.8) > x[0] for _ in range(40)), 13) - x[0] ** 3


JUMPING = {
    "a full house": sold_out,
    "abandonment": impatient,
    "priorities": shortest_first,
    "stock": stock,
    "maintenance": maintained,
    "a rare path": outage,
    "equality": tied,
    "a rare Bernoulli": lambda x, rng: rng.normal(x[0]) + rng.bernoulli(1e-4 * x[0]),
    "a rare Poisson": lambda x, rng: rng.normal(x[0]) + rng.poisson(1e-4 * x[0], name="faults"),
    "a rare comparison": lambda x, rng: rng.normal(x[0]) + (rng.random() < 1e-4 * x[0]),
    "a rare route": lambda x, rng: rng.normal(x[0]) + rng.choice(2, [1, 1e-4 * x[0]]),
    "a rare category": lambda x, rng: rng.normal(x[0]) + rng.categorical([1, 1e-4 * x[0]])[1],
}


def jumps_of(function, names):
    model, x, seeds = events.EventModel(function, [1.0]), np.ones(1), range(12)
    return model.find_jumps(x, names, seeds, Baseline(model.run(x, seeds), 0.1))


@pytest.mark.parametrize("name", JUMPING)
def test_a_jump_is_noticed(name):
    assert jumps_of(JUMPING[name], ["value"]) == {"value"}


def test_a_forced_outcome_condemns_only_the_outputs_that_it_changes():
    def function(x, rng):
        failed, stays_away = rng.bernoulli(1e-4 * x[0]), rng.random() < 0.01
        return {"failed": failed, "time": 0.0 if stays_away else min(rng.random(), x[0] / 2)}

    assert jumps_of(function, ["failed", "time"]) == {"failed"}


def test_every_call_that_was_not_asked_for_is_counted():
    plain, taped = [], []

    def function(x, rng):
        (taped if isinstance(x[0], events.Scalar) else plain).append(1)
        return maintained(x, rng)

    problem = sg.Problem(events.EventModel(function, [1.0]), minimize="value")
    model, before = problem.simulation, problem.simulation.extra_runs()
    plain.clear()
    assert model.with_mode(sg.exact).find_jumps(np.ones(1), ["value"], range(12), None)
    assert model.extra_runs() - before == len(plain) + 4 * len(taped)


def test_a_seed_that_stands_out_later_is_looked_at_at_once():
    def function(x, rng):
        return x[0] + 9 * (rng.normal() > 2.5 and rng.normal(x[0], 0.1) > 0.9)

    model, x, seen = events.EventModel(function, [1.0]), np.ones(1), False
    for seeds in np.arange(600).reshape(-1, 6).tolist():
        outputs = model.run(x, seeds)
        seen |= outputs["value"].max() > 2
        assert bool(model.find_jumps(x, ["value"], seeds, Baseline(outputs, 0.1))) == seen
    assert seen
