"""Mistakes that SimPy and a generator of one's own would let pass."""

import itertools
import linecache
import random
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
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


def test_fixed_data_from_a_seed_is_no_mistake(recwarn):
    found = estimated(lambda x, rng: x[0] * np.random.default_rng(42).random() + rng.random())
    assert found["value"].gradient.mean == np.random.default_rng(42).random() and not recwarn


@pytest.mark.parametrize("module", [random, np.random])
def test_to_seed_a_shared_generator_from_rng_is_refused_with_the_reason(module):
    def function(x, rng):
        module.seed(int(rng.integers(2**31)))
        return x[0] * module.random()

    line = function.__code__.co_firstlineno + 1
    with pytest.raises(sg.ModelError, match=f"(?s)line {line}: .*threads share.*of your own"):
        estimated(function)


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: scipy.stats.norm.rvs(random_state=seed),
        lambda seed: pd.Series([1.0, 2.0]).sample(random_state=seed).sum(),
        lambda seed: np.random.default_rng(seed).random(),
        lambda seed: random.Random(seed).random(),
    ],
)
def test_rng_in_place_of_a_seed_gets_a_hint_that_works(draw):
    with pytest.raises(sg.ModelError, match=r"random_state=int\(rng.integers"):
        estimated(lambda x, rng: x[0] + draw(rng))
    found = estimated(lambda x, rng: x[0] + draw(int(rng.integers(2**31))))
    assert found["value"].gradient.mean == [1]


def drops_a_timeout(env, desk):
    env.timeout(1)  # Here.
    yield env.timeout(1)


def names_a_timeout(env, desk):
    _pause = env.timeout(1)  # Here.
    yield env.timeout(1)


def skips_the_line(env, desk):
    with desk.request() as _turn:  # Here.
        yield env.timeout(1)


def releases_too_soon(env, desk):
    turn = desk.request()
    yield env.timeout(1 / len(desk.users + desk.queue))
    desk.release(turn)  # Here.


def has_its_own_timeout(env, desk):
    SimpleNamespace(timeout=lambda: None).timeout()
    if env.now < 0:
        env.timeout(1)
    yield env.timeout(1)


def takes_a_free_place(env, desk):
    if desk.count < desk.capacity:
        with desk.request():
            yield env.timeout(1)


def leaves_a_line(env, desk):
    with desk.request():
        if not desk.queue:
            yield env.timeout(1)


def looks_later(env, desk):
    deadline = env.timeout(0.1)
    env.timeout(1).callbacks.append(lambda _: None)
    with desk.request() as turn:
        yield env.timeout(0.5)
        if turn.triggered and deadline.processed:
            yield env.timeout(1)


def gives_up(env, desk):
    turn = desk.request()
    yield turn | env.timeout(0.5)
    yield env.timeout(1 if turn.triggered else 0)
    desk.release(turn)
    turn.cancel()


def run_two(kind, customer):
    def function(x, rng):
        env = simpy.Environment()
        desk = simpy.Resource(env)
        env.process(customer(env, desk))
        env.process(customer(env, desk))
        env.timeout(5)
        env.run()
        return env.now * x[0]

    events.estimate(kind(function, [1.0]), replications=2)


@pytest.mark.parametrize("kind", [events.EventModel, sg.Problem.from_function])
@pytest.mark.parametrize(
    "customer", [drops_a_timeout, names_a_timeout, skips_the_line, releases_too_soon]
)
def test_a_forgotten_yield_is_warned_of(kind, customer):
    with pytest.warns(UserWarning, match="yield") as caught:
        run_two(kind, customer)
    assert {"# Here." in linecache.getline(w.filename, w.lineno) for w in caught} == {True}


@pytest.mark.parametrize(
    "customer", [has_its_own_timeout, takes_a_free_place, leaves_a_line, looks_later, gives_up]
)
def test_an_event_that_needs_no_yield_is_not_warned_of(customer, recwarn):
    run_two(events.EventModel, customer)
    assert not recwarn


@pytest.mark.parametrize("kind", [events.EventModel, sg.Problem.from_function])
def test_a_series_gives_outputs_by_its_labels(kind):
    found = events.estimate(
        kind(lambda x, rng: pd.Series({"w": 3 * x[0], "n": 2}), [1.0]), replications=2
    )
    assert found["w"].gradient.mean == pytest.approx([3]) and found["n"].value.mean == 2
    with pytest.raises(sg.ModelError, match='two outputs are called "w"'):
        events.estimate(kind(lambda x, rng: pd.Series([1, 2], ["w", "w"]), [1.0]))


def test_an_objective_that_is_missing_among_arrays_names_them():
    model = events.EventModel(lambda x, rng: pd.Series([x[0], 2.0]), [1.0])
    with pytest.raises(sg.InputError, match=r'output "w"\.\nAll outputs are arrays: value'):
        sg.Problem(model, minimize="w").value([1.0], [0])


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
