"""How many runs a validation can afford, and evaluators that make no run twice."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from simgrad.traffic._city.measurement import Evaluator, Measurement
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator

# A validation aims at this share of the search's time. A shorter search is no reason to check less.
_SHARE_OF_SEARCH, _LEAST_SECONDS = 0.85, 30.0

Run = tuple[Plan, int]


@dataclass
class Effort:
    """With no `search_seconds`, as after a budget in iterations, it affords everything."""

    search_seconds: float | None
    threads: int
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def affords(self, seconds_each: float) -> float:
        """Return how many runs fit in the time that is left, with one on each thread at a time."""
        if self.search_seconds is None:
            return math.inf
        left = _SHARE_OF_SEARCH * max(self.search_seconds, _LEAST_SECONDS) - self.seconds
        return max(round(left / max(seconds_each, 1e-9)), 0) * self.threads

    def timed(self, runs: int, work: Callable[[], object]) -> float:
        """Do the work, and return the seconds that each of its runs took."""
        before = self.seconds
        work()
        return (self.seconds - before) / math.ceil(runs / self.threads)


class KeptRuns(SumoEvaluator):
    """It keeps its runs, and gives threads that would be idle to the runs that are `expected`."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.expected: Sequence[Run] = ()
        self._kept: dict[tuple[int, int], tuple[Plan, dict[str, Any]]] = {}

    def missing(self, runs: Sequence[Run]) -> list[Run]:
        return list({_key(run): run for run in runs if _key(run) not in self._kept}.values())

    def _run_all(self, runs: Sequence[Run]) -> list[dict[str, Any]]:
        if count := len(self.missing(runs)):
            due = self.missing([*runs, *self.expected])[: count + -count % self._threads]
            for run, found in zip(due, super()._run_all(due), strict=True):
                self._kept[_key(run)] = run[0], found
        return [dict(self._kept[_key(run)][1]) for run in runs]


def remembering(evaluator: Evaluator) -> Evaluator:
    """Return an evaluator that measures a plan on the same seeds only once."""
    kept: dict[object, tuple[Plan, Measurement]] = {}

    def measured(plan: Plan, seeds: Sequence[int]) -> Measurement:
        if (key := tuple(_key((plan, seed)) for seed in seeds)) not in kept:
            kept[key] = plan, evaluator([plan], seeds)[0]
        return kept[key][1]

    return lambda plans, seeds: [measured(plan, seeds) for plan in plans]


def _key(run: Run) -> tuple[int, int]:
    """Plans cannot be hashed, so each is known by its identity. All empty ones are today's."""
    plan, seed = run
    return id(plan) if plan else 0, seed
