"""The likelihood ratio beside central differences: python bench/likelihood_ratio.py

It prints how many times less variance the likelihood ratio has at equal CPU time.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad.estimators import LikelihoodRatio
from simgrad.events import EventModel, Random

SECONDS = 0.5
STEPS = (0.05, 0.2)


def impatient(means: Any, rng: Random) -> Any:
    """Count the customers who give up on a single server."""
    free = now = lost = 0.0
    for _ in range(100):
        now += rng.exponential(1.0)
        if free - now > rng.exponential(2.0):
            lost += 1
        else:
            free = max(free, now) + rng.exponential(means[0])
    return lost


def late(means: Any, rng: Random) -> Any:
    """Say whether a project, with five tasks side by side in each stage, misses its deadline."""
    stages = means.reshape(-1, 5)
    return sum(max(map(rng.exponential, stage)) for stage in stages) > 2.5 * len(stages)


def routed(weights: Any, rng: Random) -> Any:
    """Return the mean time in the system, with jobs sent at random to servers of all speeds."""
    count, own = len(weights), list(weights)
    free, now, total = [0.0] * count, 0.0, 0.0
    for _ in range(60):
        now += rng.exponential(1.5 / count)
        k = rng.choice(count, own)
        free[k] = max(free[k], now) + rng.exponential(0.3 + 1.4 * k / count)
        total += free[k] - now
    return total / 60


def line(is_in_step: bool) -> Callable[[Any, Random], Any]:
    """Count the jobs that pass a line with no buffers. In step, a lost job uses up its draws."""

    def passed(means: Any, rng: Random) -> Any:
        free, now, count, own = [0.0] * len(means), 0.0, 0, list(means)
        for _ in range(40):
            clock = now = now + rng.exponential(1.0)
            works = map(rng.exponential, own)
            for station, work in enumerate(list(works) if is_in_step else works):
                if free[station] > clock:
                    break
                clock = free[station] = clock + work
            else:
                count += 1
        return count

    return passed


MODELS = [
    ("impatient customers", impatient, np.ones(1)),
    *(("a late project", late, np.ones(count)) for count in (5, 20, 50)),
    ("random routing", routed, np.ones(10)),
    *(("a line, out of step", line(False), np.full(count, 0.4)) for count in (2, 5, 20)),
    *(("a line, in step", line(True), np.full(count, 0.4)) for count in (5, 20)),
]


def variance_at_one_second(rows_of: Callable[[range], Any]) -> float:
    rows: list[Any] = []
    started = time.process_time()
    while (seconds := time.process_time() - started) < SECONDS:
        rows += list(rows_of(range(len(rows), len(rows) + 40)))
    return float(np.var(rows, axis=0, ddof=1).sum() * seconds / len(rows))


def gains(model: EventModel, x: Any) -> list[float]:
    def differences(step: float) -> float:
        def rows(seeds: range) -> Any:
            pairs = ([model.run(x + m, seeds)["value"] for m in (e, -e)] for e in np.diag(step * x))
            return np.stack([up - down for up, down in pairs], axis=1) / (2 * step * x)

        return variance_at_one_second(rows)

    # The search for jumps is made once, and is not timed.
    assert not model.find_held_jumps(x, ["value"], range(20_000))
    ratio = variance_at_one_second(lambda s: LikelihoodRatio().vjp(model, x, s, {"value": 1.0})[1])
    return [differences(step) / ratio for step in STEPS]


if __name__ == "__main__":
    print("model, parameters", *(f"step {step:.0%}" for step in STEPS), sep=", ")
    for name, function, start in MODELS:
        found = gains(EventModel(function, start), start)
        print(name, len(start), *(f"{gain:.2g}" for gain in found), sep=", ", flush=True)
