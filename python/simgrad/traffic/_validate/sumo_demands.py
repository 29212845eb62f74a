"""Runs SUMO on a city of one or several demands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from simgrad.traffic._city.city import City
from simgrad.traffic._city.rota import Rota
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator


@dataclass(frozen=True)
class _Scenarios:
    """An evaluator for each demand. This is all that a worker needs."""

    each: Sequence[SumoEvaluator]

    def run(self, plan: Plan, seed: int, *more: Any, **named: Any) -> dict[str, Any]:
        return self.each[Rota(len(self.each)).demand_of(seed)].run(plan, seed, *more, **named)


class DemandEvaluator(SumoEvaluator):
    """A seed picks the scenario that SUMO runs, as it picks the demand in the engine."""

    def __init__(self, city: City, threads: int, on_run: Callable[[], None]) -> None:
        weights, end = city.contents.weights, city.span[1]
        each = [
            SumoEvaluator(own.contents.config, 1, on_run, weights, end, own.contents.classes)
            for own in city.demands
        ]
        self._scenarios, self._threads, self._on_run = _Scenarios(each), threads, on_run

    def check(self) -> None:
        for own in self._scenarios.each:
            own.check()

    def run(self, plan: Plan, seed: int, *more: Any, **named: Any) -> dict[str, Any]:
        return self._scenarios.run(plan, seed, *more, **named)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[object, ...]]:
        return _Scenarios, (self._scenarios.each,)
