"""Holds a plan against the limits: who loses by it, how long its reds are, and how robust it is."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from simgrad._optim.cluster import distribute
from simgrad.traffic._city.approaches import (
    Approach,
    Movement,
    Survey,
    approaches_of,
    movements_of,
    survey,
)
from simgrad.traffic._city.city import City
from simgrad.traffic._city.crosswalks import Crosswalk, crosswalks_of
from simgrad.traffic._city.several import demand_names
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Plan, Timetable
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.repair import rebalanced
from simgrad.traffic._search.ring_repair import repaired_rings
from simgrad.traffic._validate.conflict_shares import ConflictShares

_SURVEY_SEEDS, _STRESS_SEEDS = 6, 4
# The limits hold for each of several demands, which so needs a few seeds of its own.
_SEEDS_OF_A_DEMAND = 3
# A repair takes all faulty signals at once, but it may bring faults to others. So a network gets
# more rounds of repair each time that its signals double.
_REPAIRS, _REPAIRS_PER_DOUBLING, _MAX_REBALANCINGS = 6, 2, 3
# Factors on demand, headway and acceleration. The last two take a tenth off the saturation flow.
_CONDITIONS = {
    "15% less demand": (0.85, 1.0, 1.0),
    "15% more demand": (1.15, 1.0, 1.0),
    "slower discharge": (1.0, 1.15, 0.9),
}

_Result = TypeVar("_Result")
_Limited = Approach | Movement | Crosswalk


@dataclass(frozen=True)
class Stress:
    condition: str
    delay_before_s: float
    delay_after_s: float


class _Fault(NamedTuple):
    text: str
    demand: int = 0


class Audit:
    """It runs the exact engine. What it measures of a plan is kept, and the report shows that."""

    def __init__(self, city: City, rules: Rules, seeds: Sequence[int], threads: int) -> None:
        self._city, self._rules, self._threads = city, rules, threads
        rota, count = city.rota, city.rota.demands
        seeds = rota.dealt(seeds)
        self.survey_seeds = seeds[: rota.at_least(max(_SURVEY_SEEDS, _SEEDS_OF_A_DEMAND * count))]
        self._stress_seeds = seeds[: rota.at_least(_STRESS_SEEDS)]
        self._shares = [
            ConflictShares(city, rules, self.survey_seeds[own::count][:_STRESS_SEEDS], threads)
            for own in range(count)
        ]
        self._surveyed = _remembering(self._survey)
        self._stressed = _remembering(self._stress)

    def _survey(self, plan: Plan) -> Survey:
        return survey(self._city, plan, self.survey_seeds, self._threads)

    def _stress(self, plan: Plan) -> list[float]:
        (city, timing), seeds = self._city.prepared(plan), self._stress_seeds
        engine = city.simulation(threads=self._threads, blocks=("timing", "demand", "driving"))
        points = ([*timing, *factors] for factors in _CONDITIONS.values())
        runs = (distribute.over(engine).run(x, seeds) for x in points)
        return [float(run["mean_delay_s"].mean()) for run in runs]

    def approaches(self, plan: Plan) -> list[Approach]:
        return approaches_of(self._city, self._surveyed({}), self._surveyed(plan))

    def movements(self, plan: Plan) -> list[Movement]:
        return movements_of(self._city, self._surveyed({}), self._surveyed(plan))

    def crossings(self, plan: Plan) -> list[Crosswalk]:
        return crosswalks_of(self._city, self._surveyed({}).outputs, self._surveyed(plan).outputs)

    def stresses(self, plan: Plan) -> list[Stress]:
        return list(map(Stress, _CONDITIONS, self._stressed({}), self._stressed(plan)))

    def largest_worsenings(self, plan: Plan) -> list[float | None]:
        """Return one for each demand, among all that the limit on worsening covers."""
        limited = (self._limited(plan, demand) for demand in range(self._city.rota.demands))
        return [max((own.worsening for own in rows), default=None) for rows in limited]

    def _limited(self, plan: Plan, demand: int) -> list[_Limited]:
        city, (today, new) = self._city, self._surveys(plan, demand)
        rows: list[_Limited] = [
            *approaches_of(city, today, new),
            *movements_of(city, today, new),
            *crosswalks_of(city, today.outputs, new.outputs),
        ]
        return [own for own in rows if own.has_real_traffic]

    def _surveys(self, plan: Plan, demand: int) -> tuple[Survey, Survey]:
        return self._surveyed({}).of_demand(demand), self._surveyed(plan).of_demand(demand)

    def passed(self, plan: Plan) -> Plan | str:
        """Return the plan, with some signals repaired if need be, or else why it is rejected."""
        rounds = _REPAIRS + _REPAIRS_PER_DOUBLING * int(math.log2(max(len(plan), 1)))
        rebalancings, complaints = Counter[str](), Counter[str]()
        for repairs in range(rounds + 1):
            outright = dict(self._long_reds(plan)) or dict(self._larger_conflicts(plan))
            faults = {s: _Fault(text) for s, text in outright.items()} or dict(self._losers(plan))
            if not faults:
                break
            can_repair = repairs < rounds and not isinstance(plan, Timetable)
            blamed = {
                own: fault.demand
                for s, fault in faults.items()
                for own in self._to_blame(s, plan, complaints[s])
            }
            complaints.update(faults.keys() - plan.keys())
            # The last rounds only take signals out of the plan, which is sure to help them.
            rebalances = repairs < rounds - _MAX_REBALANCINGS and not outright
            eased = {s for s in blamed if rebalances and rebalancings[s] < _MAX_REBALANCINGS}
            rebalancings.update(eased)
            plan = self._repaired(plan, blamed, eased) if can_repair and blamed else {}
            if not plan:
                return f"the best plan found {next(iter(faults.values())).text}"
        for stress in self.stresses(plan) if self._rules.limits.robust else ():
            if stress.delay_after_s > stress.delay_before_s:
                return (
                    f"the best plan found loses with {stress.condition}: "
                    f"{stress.delay_after_s:.1f} s against {stress.delay_before_s:.1f} s"
                )
        return plan

    def _repaired(self, plan: Plan, blamed: Mapping[str, int], eased: set[str]) -> Plan:
        """Those of the `blamed` signals that cannot be `eased` go back to today's timing. Each
        comes with the demand under which it is at fault."""
        city, rules = self._city, self._rules
        new = dict(rebalanced(city, rules, plan, eased))
        for demand in sorted({blamed[s] for s in eased}):
            signals = {s for s in eased if blamed[s] == demand}
            new |= repaired_rings(city, rules, plan, signals, *self._surveys(plan, demand))
        return {s: new.get(s, own) for s, own in plan.items() if s not in blamed or s in new}

    def _long_reds(self, plan: Plan) -> Iterator[tuple[str, str]]:
        limit = self._rules.limits.max_red
        for signal, program in plan.items() if limit is not None else ():
            today = self._rules.today[signal].longest_reds()
            for link, red in controller_of(program).longest_reds().items():
                if red > max(limit or 0.0, today.get(link, 0.0)) + 1e-6:
                    yield signal, f'has a red of {red:g} s at signal "{signal}"'

    def _larger_conflicts(self, plan: Plan) -> Iterator[tuple[str, str]]:
        for signal in (signal for own in self._shares for signal in own.larger_under(plan)):
            yield signal, f'gives the conflicting greens of signal "{signal}" no less of the time'

    def _losers(self, plan: Plan) -> Iterator[tuple[str, _Fault]]:
        limit = self._rules.limits.max_worsening
        if limit is None:
            return
        for demand, name in enumerate(demand_names(self._city)):
            under = f" under the demand {name}" * bool(self._city.parts)
            for own in self._limited(plan, demand):
                if own.worsening > limit:
                    text = f"makes the {_named(own)} {own.worsening:.0f} s worse{under}"
                    yield own.signal, _Fault(text, demand)

    def _to_blame(self, signal: str, plan: Plan, complaints: int) -> list[str]:
        """A signal that keeps today's program can only suffer from its neighbours. One more of them
        is blamed for each `_MAX_REBALANCINGS` earlier `complaints`."""
        if signal in plan:
            return [signal]
        signals = list(self._city.running)
        ties = self._ties[signals.index(signal)] * np.isin(signals, list(plan))
        nearest = np.argsort(-ties, kind="stable")[: 1 + complaints // _MAX_REBALANCINGS]
        return [signals[i] for i in nearest if signals[i] in plan]

    @cached_property
    def _ties(self) -> Any:
        return Layout(self._city, self._city.volumes({}), list(self._city.running)).ties()


def _named(row: _Limited) -> str:
    if isinstance(row, Crosswalk):
        return f'wait at the crossing "{row.crossing}"'
    if isinstance(row, Movement):
        return f'movement from "{row.edge}" to "{row.to_edge}"'
    return f'approach "{row.edge}"'


def _remembering(measure: Callable[[Plan], _Result]) -> Callable[[Plan], _Result]:
    """Plans cannot be hashed, so each is known by its identity. All empty ones are today's."""
    known: dict[int, tuple[Plan, _Result]] = {}

    def remembered(plan: Plan) -> _Result:
        if (key := id(plan) if plan else 0) not in known:
            known[key] = plan, measure(plan)
        return known[key][1]

    return remembered
