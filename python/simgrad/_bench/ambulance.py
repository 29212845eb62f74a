"""Ford's ambulances three ways: with gradients by hand, on the eager scalar, and in C++."""

import heapq
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._bench.measure import least_seconds
from simgrad._bench.study import BenchOptions, BenchResult
from simgrad._protocol.simulation import Simulation
from simgrad.events import EventModel, Random

_HORIZON, _GAP, _SCENE, _SIDE = 100.0, 2.5, 10.0, 20.0
_CALL = -1
# A longer job is timed better. The C++ model runs this many times the replications.
_MORE_IN_CPP = 100


def _run(rng: Random, travel: Callable[..., Any], send: Callable[..., Any], bases: int) -> None:
    """Run the event list. `send(unit, call, now, has_waited)` returns when the unit is back."""
    events: list[tuple[Any, int]] = [(rng.exponential(_GAP), _CALL)]
    free, waiting = list(range(bases)), deque[tuple[float, ...]]()
    while events[0][0] <= _HORIZON:
        now, unit = heapq.heappop(events)
        if unit == _CALL:
            place = rng.uniform(0, _SIDE), rng.uniform(0, _SIDE)
            waiting.append((now, *place, rng.exponential(_SCENE)))
            heapq.heappush(events, (now + rng.exponential(_GAP), _CALL))
        else:
            free.append(unit)
        if free and waiting:
            call = waiting.popleft()
            sent = min(free, key=lambda own: travel(own, call))
            free.remove(sent)
            heapq.heappush(events, (send(sent, call, now, unit != _CALL), sent))


def automatic(x: Any, rng: Random) -> Any:
    bases, responses = x.tolist(), []

    def travel(unit: int, call: tuple[float, ...]) -> Any:
        return abs(bases[unit][0] - call[1]) + abs(bases[unit][1] - call[2])

    def send(unit: int, call: tuple[float, ...], now: Any, has_waited: bool) -> Any:
        distance = travel(unit, call)
        responses.append(now - call[0] + distance)
        return now + 2 * distance + call[3]

    _run(rng, travel, send, len(bases))
    return sum(responses)


def by_hand(bases: list[list[float]], rng: Random) -> list[float]:
    """Return the summed responses and their gradient. A unit's times depend on its base alone."""
    found, back = [0.0] * (1 + 2 * len(bases)), [[0.0, 0.0] for _ in bases]

    def travel(unit: int, call: tuple[float, ...]) -> float:
        return abs(bases[unit][0] - call[1]) + abs(bases[unit][1] - call[2])

    def send(unit: int, call: tuple[float, ...], now: float, has_waited: bool) -> float:
        distance = travel(unit, call)
        found[0] += now - call[0] + distance
        for axis in (0, 1):
            by_start = back[unit][axis] if has_waited else 0.0
            by_distance = math.copysign(1.0, bases[unit][axis] - call[1 + axis])
            found[1 + 2 * unit + axis] += by_start + by_distance
            back[unit][axis] = by_start + 2 * by_distance
        return now + 2 * distance + call[3]

    _run(rng, travel, send, len(bases))
    return found


def study(options: BenchOptions) -> BenchResult:
    count = options.count(2000, 10_000)
    native = sg.models.ambulances(gradient="pathwise", threads=options.threads)
    serial = sg.models.ambulances(gradient="pathwise", threads=1).simulation
    x, bases = native.start, native.start.reshape(-1, 2)
    eager = EventModel(automatic, bases, gradient="pathwise")

    def rows_of(simulation: Simulation, output: str, replications: int) -> Floats:
        values, gradients = simulation.vjp(x, range(replications), {output: 1.0})
        return np.column_stack([values[output], gradients])

    jobs: dict[str, Callable[[], Any]] = {
        "by hand": lambda: [by_hand(bases.tolist(), Random(seed)) for seed in range(count)],
        "eager": lambda: rows_of(eager, "value", count),
        "C++": lambda: rows_of(native.simulation, "total_response", _MORE_IN_CPP * count),
        "C++, one thread": lambda: rows_of(serial, "total_response", _MORE_IN_CPP * count),
    }
    seconds = least_seconds(jobs, options.count(7, 20))
    seconds = {side: s / (_MORE_IN_CPP if "C++" in side else 1) for side, s in seconds.items()}
    found = np.array([job()[:count] for job in jobs.values()])
    keys = {
        "speedup_vs_manual": seconds["by hand"] / seconds["C++"],
        "speedup_one_thread": seconds["by hand"] / seconds["C++, one thread"],
        "eager_vs_manual": seconds["eager"] / seconds["by hand"],
        "max_difference": float(np.ptp(found, axis=0).max()),
    }
    rows = [{"side": side, "us_per_replication": 1e6 * s / count} for side, s in seconds.items()]
    return BenchResult({"bases": len(bases), "replications": count}, keys, {"sides": rows})
