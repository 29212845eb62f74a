"""Mistakes that SimPy and a generator of one's own would let pass."""

import itertools
import linecache
import random
from types import SimpleNamespace

import numpy as np
import pytest
import simpy

import simgrad as sg
from simgrad import events
from simgrad._backends.common import simpy_runs

NUMPYS, PYTHONS = np.random.default_rng(1), random.Random(1)
FAR = SimpleNamespace(generator=np.random.default_rng(2))


def estimated(function):
    return events.estimate(events.EventModel(function, [1.0]), replications=2)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, rng: x[0] * rng.random() + NUMPYS.random(),
        lambda x, rng: x[0] * rng.random() + PYTHONS.random(),
        lambda x, rng: x[0] * rng.random() + FAR.generator.random(),
        lambda x, rng: x[0] * rng.random() + np.random.default_rng().random(),
        lambda x, rng: x[0] * rng.random() + random.Random().random(),
        lambda x, rng: x[0] * rng.random() + random.SystemRandom().random(),
    ],
)
def test_a_generator_beside_rng_that_spoils_a_repeat_is_refused(function):
    with pytest.raises(sg.ModelError, match="generator of its own") as raised:
        estimated(function)
    assert str(raised.value).startswith(f"{__file__}, line {function.__code__.co_firstlineno}:")


def test_a_generator_that_is_seeded_from_rng_is_fine(recwarn):
    def function(x, rng):
        PYTHONS.seed(rng.integers(2**31))
        return x[0] + PYTHONS.random() + np.random.default_rng(rng.integers(2**31)).random()

    assert estimated(function)["value"].gradient.mean == [1] and not recwarn


def test_an_output_that_differs_on_one_seed_is_warned_of():
    calls = itertools.count()
    with pytest.warns(UserWarning, match='"calls" differs between two runs'):
        model = events.EventModel(lambda x, rng: {"y": rng.normal(x), "calls": next(calls)}, 1.0)
        model.jacobian([1.0], [0])


def test_a_fixed_seed_beside_rng_is_warned_of():
    def function(x, rng):
        return x[0] * rng.random() + np.random.default_rng(42).random()

    with pytest.warns(UserWarning, match="all replications share") as caught:
        estimated(function)
    assert caught[0].lineno == function.__code__.co_firstlineno + 1


FORGETFUL = """
import simpy

def function(x, rng):
    env = simpy.Environment()
    desk = simpy.Resource(env)

    def customer():
        with desk.request() as turn:  # Here.
            env.timeout(rng.exponential(x[0]))  # Here.
        with desk.request() as other:
            yield other | env.timeout(x[0])

    env.run(env.process(customer()))
    return env.now
"""


def test_a_forgotten_yield_is_warned_of(tmp_path):
    (path := tmp_path / "model.py").write_text(FORGETFUL, encoding="utf-8")
    exec(compile(FORGETFUL, path, "exec"), scope := {"__name__": "__main__"})
    with pytest.warns(UserWarning, match="yield") as caught:
        events.EventModel(scope["function"], [1.0]).run([1.0], [0])
    assert ["# Here." in linecache.getline(w.filename, w.lineno) for w in caught] == [True] * 2


@pytest.mark.parametrize("kind", [events.EventModel, sg.Problem.from_function])
def test_a_delay_that_is_nan_is_refused(kind):
    def function(x, rng):
        env = simpy.Environment()
        env.timeout(np.nan * rng.exponential(x[0]))
        return 0.0

    line = function.__code__.co_firstlineno + 2
    with pytest.raises(sg.ModelError, match=f"line {line}: this delay is NaN"):
        events.estimate(kind(function, [1.0]), replications=2)


def test_the_processes_of_a_stopped_run_are_dropped_without_a_search_of_their_queue(monkeypatch):
    desks = []

    def function(x, rng):
        env = simpy.Environment()
        desks.append(desk := simpy.Resource(env))

        def customer():
            with desk.request() as turn:
                yield turn
                yield env.timeout(1)

        def source():
            while True:
                env.process(customer())
                yield env.timeout(0)

        env.process(source())
        env.run(until=10)

    monkeypatch.setattr(simpy_runs, "MAX_EVENTS", 4000)
    monkeypatch.setattr(simpy_runs, "_SECONDS_BETWEEN_LOOKS", 0.002)
    with pytest.raises(sg.ModelError, match="clock has stood"):
        events.EventModel(function, [1.0]).run([1.0], [0])
    assert desks and not any(desk.put_queue for desk in desks)
