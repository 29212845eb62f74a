"""The gaps and the ranges of green that the rules allow actuated signals, as one vector."""

import math
from dataclasses import replace

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.limits import SHORTEST_GREEN
from simgrad.traffic._controllers.program import (
    Plan,
    Program,
    is_actuated,
    longest_cycle,
    param_of,
    ranges_of,
    with_param,
)
from simgrad.traffic._safety import GAPS, Rules

# As netconvert sets it.
_USUAL_MOST_GREEN = 50.0


def actuated(rules: Rules, signal: str) -> Program:
    """A fixed signal with SUMO's usual actuation. `Ranges` then fits that into the cycle range."""
    today, bounds = rules.today[signal], rules.actuated_bounds(signal)
    phases = [replace(p, min_duration=None, max_duration=None) for p in today.phases]
    for i, (low, high) in bounds.items():
        least = math.ceil(low)
        most = math.floor(min(high, max(_USUAL_MOST_GREEN, least + 1)))
        phases[i] = replace(phases[i], min_duration=least, max_duration=most)
    # A fixed program ignores params, such as `coordinated`, that would now take effect.
    return replace(today, kind="actuated", phases=tuple(phases), params=())


class Ranges:
    """A vector has each signal's gap, then each green's least time, and then each one's most."""

    def __init__(self, city: City, rules: Rules) -> None:
        self.signals = [
            s for s in rules.retimable if is_actuated(city.plan[s]) and rules.actuated_bounds(s)
        ]
        self._programs = [city.plan[signal] for signal in self.signals]
        self._greens = [
            (k, i) for k, s in enumerate(self.signals) for i in rules.actuated_bounds(s)
        ]
        self._owners = np.array([k for k, _ in self._greens], np.intp)
        self.owners = np.concatenate([np.arange(len(self.signals)), self._owners, self._owners])
        self.kinds = np.repeat([0, 1, 2], [len(self.signals), *[len(self._greens)] * 2])

        def of_greens(
            rows: list[list[tuple[float, float]]] | list[dict[int, tuple[float, float]]],
        ) -> Floats:
            return np.array([rows[k][i] for k, i in self._greens]).reshape(-1, 2).T

        least, most = of_greens([ranges_of(program) for program in self._programs])
        self._todays_most = np.floor(
            of_greens([ranges_of(rules.today[s]) for s in self.signals])[1]
        )
        floors, ceilings = of_greens([rules.actuated_bounds(s) for s in self.signals])
        others = [longest_cycle(p) for p in self._programs] - self._sums(most)
        self._room = np.floor([rules.cycle_range(s)[1] for s in self.signals] - others + 1e-6)
        self._must_fit = rules.limits.max_cycle is not None
        self._ceilings = np.minimum(
            np.floor(ceilings), np.maximum(self._room[self._owners], self._todays_most)
        )
        # Who asks for longer greens wants the short ones raised too.
        wished = rules.limits.min_green if rules.limits.min_green > SHORTEST_GREEN else 0.0
        self._floors = np.maximum(
            np.ceil(floors).clip(1), np.minimum(math.ceil(wished), self._todays_most - 1)
        )
        unsafe = [i in rules.hazards[self.signals[k]].conflicts for k, i in self._greens]
        self._highest_least = np.where(unsafe, self._floors, np.inf)
        gaps = [param_of(program, "max-gap") for program in self._programs]
        self.start = self.projected(
            np.concatenate(
                [gaps, least, np.minimum(most, self._room[self._owners].clip(_USUAL_MOST_GREEN))]
            )
        )
        self._places = self._places_in(city)
        self._base = city.blueprint.signals["plan"]

    def _places_in(self, city: City) -> list[int]:
        """Of a vector's numbers in the tables' plan."""
        programs = city.blueprint.signals["programs"]
        sizes = (1 + 2 * programs["phases"]) * (
            programs["stages"]["end"] > programs["stages"]["begin"]
        )
        firsts = len(city.blueprint.signals["plan"]) - np.cumsum(sizes[::-1])[::-1]
        first = dict(zip(city.running, firsts.tolist(), strict=False))
        greens = [first[self.signals[k]] + 1 + 2 * i for k, i in self._greens]
        return [
            *(first[signal] for signal in self.signals),
            *greens,
            *(place + 1 for place in greens),
        ]

    def _sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._owners, values, len(self.signals)), float)

    def _split(self, x: Floats) -> list[Floats]:
        return np.split(x, [len(self.signals), len(self.signals) + len(self._greens)])

    def projected(self, x: Floats) -> Floats:
        """What has risen above today's most falls back, until the longest cycle is in range."""
        gaps, least, most = self._split(x)
        most = np.clip(most, self._floors + 1, np.maximum(self._ceilings, self._floors + 1))
        for kept in (np.maximum(self._todays_most, self._floors + 1), self._floors + 1)[
            : 1 + self._must_fit
        ]:
            spare = (most - kept).clip(0)
            over = (self._sums(most) - self._room).clip(0) / np.maximum(self._sums(spare), 1e-9)
            most = most - spare * np.minimum(over, 1.0)[self._owners]
        least = np.clip(least, self._floors, np.minimum(most - 1, self._highest_least))
        return np.concatenate([gaps.clip(*GAPS), least, most])

    def rounded(self, x: Floats) -> Floats:
        gaps, least, most = self._split(x)
        most = np.floor(most + 1e-6)
        return np.concatenate([gaps.round(1), np.minimum(least.round(), most - 1), most])

    def vector(self, x: Floats) -> Floats:
        """All of the engine's parameters."""
        whole = np.array(self._base)
        whole[self._places] = self.rounded(x)
        return whole

    def plan(self, x: Floats) -> Plan:
        gaps, least, most = (part.tolist() for part in self._split(self.rounded(x)))
        phases = [list(program.phases) for program in self._programs]
        for (k, i), low, high in zip(self._greens, least, most, strict=True):
            phases[k][i] = replace(phases[k][i], min_duration=low, max_duration=high)
        rows = zip(self.signals, self._programs, phases, gaps, strict=True)
        return {
            s: with_param(replace(p, phases=tuple(own)), "max-gap", gap) for s, p, own, gap in rows
        }
