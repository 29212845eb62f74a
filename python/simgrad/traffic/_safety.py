"""The safety rules: what may change in a signal's program, and the check of every plan."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from simgrad._errors import InputError, SimgradError
from simgrad.traffic._limits import SHORTEST_GREEN, Limits
from simgrad.traffic._plan import Phase, Plan, Program, skips_phases
from simgrad.traffic._scenario import Scenario

_LONGEST_CLEARANCE = 10.0
_RANK = {"g": 1, "G": 2}


@dataclass(frozen=True)
class PhaseRule:
    kind: str
    """One of green, pedestrian green, yellow, red-yellow, all-red and clearance."""
    low: float
    high: float


def phase_rules(program: Program, walks: Collection[int], limits: Limits) -> list[PhaseRule]:
    """`walks` holds the links of the signal that are for pedestrians."""
    earlier = program.phases[-1:] + program.phases[:-1]
    pairs = zip(earlier, program.phases, strict=True)
    return [_rule(before, phase, walks, limits) for before, phase in pairs]


def _rule(before: Phase, phase: Phase, walks: Collection[int], limits: Limits) -> PhaseRule:
    today = phase.duration
    if kind := _fixed_kind(before, phase):
        return PhaseRule(kind, today, today)
    low = min(max(limits.min_green, phase.min_duration or 0.0), today)
    high = math.inf if phase.max_duration is None else max(phase.max_duration, today)
    if any(letter in _RANK for link, letter in enumerate(phase.state) if link in walks):
        return PhaseRule(
            "pedestrian green", low if limits.shorten_pedestrian_greens else today, high
        )
    return PhaseRule("green", low, high)


def _fixed_kind(before: Phase, phase: Phase) -> str | None:
    letters = set(phase.state)
    if letters & {"y", "Y"}:
        return "yellow"
    if "u" in letters:
        return "red-yellow"
    if not letters & _RANK.keys():
        return "all-red"
    pairs = zip(before.state, phase.state, strict=True)
    gains = any(_RANK.get(now, 0) > _RANK.get(then, 0) for then, now in pairs)
    return "clearance" if phase.duration <= _LONGEST_CLEARANCE and not gains else None


class Rules:
    """The rules for each signal of a scenario."""

    def __init__(self, scenario: Scenario, limits: Limits) -> None:
        for signal in limits.frozen:
            if signal not in scenario.plan:
                known = ", ".join(list(scenario.plan)[:20])
                raise InputError(f'there is no signal "{signal}" to freeze.\nIts signals: {known}.')
        self.limits = limits
        self.today = scenario.plan
        walks: dict[str, set[int]] = {signal: set() for signal in self.today}
        for signal, link in scenario._contents.network.pedestrian_links:
            walks.get(signal, set()).add(link)
        self.phases = {s: phase_rules(p, walks[s], limits) for s, p in self.today.items()}
        self.left_alone = {
            signal: reason
            for signal, program in self.today.items()
            if (reason := _reason(signal, program, limits, scenario._contents.switched))
        }
        self.retimable = [signal for signal in self.today if signal not in self.left_alone]

    def whole_seconds(self, signal: str) -> list[tuple[float, float]]:
        """The range that the search may give each phase. A green's ends are whole seconds."""
        ranges: list[tuple[float, float]] = []
        for phase, rule in zip(self.today[signal].phases, self.phases[signal], strict=True):
            low, high = math.ceil(rule.low), math.floor(min(rule.high, 3600 + phase.duration))
            if rule.low == rule.high or low > high:
                ranges.append((phase.duration, phase.duration))
            elif self.limits.min_green > SHORTEST_GREEN:
                # Who asks for longer greens wants the short ones raised too.
                ranges.append((min(max(low, math.ceil(self.limits.min_green)), high), high))
            else:
                ranges.append((low, high))
        return ranges

    def check(self, plan: Plan) -> None:
        """Raise unless every program of `plan` is a safe retiming of today's."""
        for signal, program in plan.items():
            if problem := self._problem(signal, program):
                raise SimgradError(
                    f'the plan is unsafe, and was not written: signal "{signal}" {problem}.'
                )

    def _problem(self, signal: str, program: Program) -> str | None:
        today = self.today.get(signal)
        if today is None:
            return "is not in the scenario"
        if program.kind != today.kind or _sequence(program) != _sequence(today):
            return "has other phases, or another order of them"
        if program.offset != today.offset and not float(program.offset).is_integer():
            return "has an offset that is not a whole second"
        if signal in self.left_alone and (program.phases, program.offset) != (
            today.phases,
            today.offset,
        ):
            return f"must be left alone ({self.left_alone[signal]})"
        for i, (new, old) in enumerate(zip(program.phases, today.phases, strict=True)):
            rule = self.phases[signal][i]
            if not rule.low <= new.duration <= rule.high:
                allowed = f"{rule.low:g} to {rule.high:g}"
                return f"has {new.duration:g} s of {rule.kind} in phase {i}, not {allowed}"
            if new.duration != old.duration and not float(new.duration).is_integer():
                return f"has a time in phase {i} that is not a whole second"
        return None


def _sequence(program: Program) -> list[tuple[str, tuple[int, ...]]]:
    return [(phase.state, phase.next) for phase in program.phases]


def _reason(signal: str, program: Program, limits: Limits, switched: Collection[str]) -> str | None:
    if signal in limits.frozen:
        return "frozen"
    if program.kind == "off":
        return "switched off"
    if program.kind != "static":
        return f"{program.kind} signals are left alone"
    if signal in switched:
        return "it switches between programs"
    if skips_phases(program):
        return "its program skips phases"
    return "it has only one phase" if len(program.phases) == 1 else None
