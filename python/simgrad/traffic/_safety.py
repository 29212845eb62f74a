"""The safety rules: what may change in a signal's program, and the check of every plan."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from simgrad._base.errors import InputError, SimgradError
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.hazards import hazards_of
from simgrad.traffic._controllers.limits import SHORTEST_GREEN, Control, Limits
from simgrad.traffic._controllers.phase_rules import phase_rules
from simgrad.traffic._controllers.program import (
    Plan,
    Program,
    Timetable,
    has_choices,
    is_actuated,
    longest_cycle,
    longest_reds,
    param_of,
    phases_in_use,
    ranges_of,
    retimed,
    skips_phases,
)
from simgrad.traffic._network.classes import is_footpath

GAPS = (1.0, 6.0)
_NO_SAFE_CHANGE = "it has no green in which a period could safely change"


class Rules:
    """The rules for each signal of a scenario."""

    def __init__(
        self,
        city: City,
        limits: Limits,
        control: Control = "keep",
        has_periods: bool = False,
    ) -> None:
        for signal in limits.frozen:
            if signal not in city.plan:
                known = ", ".join(list(city.plan)[:20])
                raise InputError(f'there is no signal "{signal}" to freeze.\nIts signals: {known}.')
        self.limits, self.control = limits, control
        self.today, self._step = city.plan, city.contents.config.step
        self.walks: dict[str, set[int]] = {signal: set() for signal in self.today}
        self.foes: dict[str, dict[int, set[int]]] = {signal: {} for signal in self.today}
        network = city.contents.network
        for signal, link in network.pedestrian_links:
            self.walks.get(signal, set()).add(link)
        for (signal, link), foes in network.link_foes.items():
            self.foes.get(signal, {})[link] = foes
        self.phases, self.hazards = {}, {}
        for signal, program in self.today.items():
            foes_by_link, links = self.foes[signal], city.sites.links_of(signal)
            driven = {c.link for c in links if not is_footpath(c.classes)}
            self.phases[signal] = phase_rules(program, foes_by_link, self.walks[signal], limits)
            self.hazards[signal] = hazards_of(program, foes_by_link, driven)
        # A timetable would replace a signal's own schedule, even one that does not switch today.
        scheduled = city.contents.programs.schedules if has_periods else city.switched
        self.left_alone = {
            signal: reason
            for signal in self.today
            if (reason := self._why_left_alone(signal, scheduled, has_periods))
        }
        self.retimable = [signal for signal in self.today if signal not in self.left_alone]

    @property
    def warnings(self) -> tuple[str, ...]:
        """First one for each signal whose program is unsafe as it is given."""
        found = [
            f'Signal "{signal}" is unsafe as given: {"; ".join(faults)}.'
            for signal, hazards in self.hazards.items()
            if (faults := hazards.descriptions())
        ]
        left = (signal for signal, why in self.left_alone.items() if why == _NO_SAFE_CHANGE)
        return (*found, *(f'Signal "{s}" is left alone: {_NO_SAFE_CHANGE}.' for s in left))

    def _why_left_alone(self, signal: str, scheduled: Collection[str], has_periods: bool) -> str:
        program = self.today[signal]
        if signal in self.limits.frozen:
            return "frozen"
        if program.kind == "off":
            return "switched off"
        if program.kind not in ("static", "actuated"):
            return f"{program.kind} signals are left alone"
        if program.custom:
            return f"actuated signals with {program.custom} are left alone"
        if signal in scheduled:
            return "it switches between programs"
        if skips_phases(program) and not is_actuated(program):
            return "its program skips phases"
        if len(program.phases) == 1:
            return "it has only one phase"
        if has_periods and self.switching_phase(signal) is None:
            return _NO_SAFE_CHANGE
        return ""

    def switching_phase(self, signal: str) -> int | None:
        """The first green that may be held while the signal changes its program."""
        unsafe, rules = self.hazards[signal].conflicts, self.phases[signal]
        greens = (i for i in phases_in_use(self.today[signal]) if "green" in rules[i].kind)
        return min((i for i in greens if i not in unsafe), default=None)

    def max_shares(self, signal: str) -> list[float]:
        """Of the cycle, by phase. One with conflicting greens gets no more than it has today."""
        times, unsafe = [rule.today for rule in self.phases[signal]], self.hazards[signal].conflicts
        return [time / sum(times) if i in unsafe else 1.0 for i, time in enumerate(times)]

    def fraction(self, signal: str, today: float) -> float:
        """The part of a second that a fixed signal's green or offset keeps when it changes.

        SUMO shows a yellow of 3.5 s for 3 or 4 steps, by where in a step it starts. So a signal
        with such a time moves every switch by whole seconds. Others get whole seconds.
        """
        times = (rule.today for rule in self.phases[signal] if rule.low == rule.high)
        is_on_steps = all(_is_whole(time / self._step) for time in times)
        return 0.0 if is_on_steps else round(today % 1, 9)

    def whole_seconds(self, signal: str) -> list[tuple[float, float]]:
        """The range that the search may give each phase, in steps of a second."""
        ranges: list[tuple[float, float]] = []
        for rule in self.phases[signal]:
            part = self.fraction(signal, rule.today)
            low = math.ceil(rule.low - part - 1e-9)
            high = math.floor(min(rule.high, 3600 + rule.today) - part + 1e-9)
            if rule.low == rule.high or low > high:
                ranges.append((rule.today, rule.today))
                continue
            if self.limits.min_green > SHORTEST_GREEN:
                # Who asks for longer greens wants the short ones raised too.
                low = min(max(low, math.ceil(self.limits.min_green - part)), high)
            least, most = np.clip([low + part, high + part], rule.low, rule.high).tolist()
            ranges.append((least, most))
        return ranges

    def cycle_range(self, signal: str) -> tuple[float, float]:
        """A red is a green or more shorter than its cycle, so the longest red bounds the cycle."""
        today, limits = self.today[signal], self.limits
        low, high = limits.cycle_range(sum(today.phases[i].duration for i in phases_in_use(today)))
        if limits.max_red is None:
            return low, high
        red = max([limits.max_red, *longest_reds(today).values()])
        return low, max(low, min(high, red + SHORTEST_GREEN))

    def actuated_bounds(self, signal: str) -> dict[int, tuple[float, float]]:
        """For each phase whose range may change: the floor of its least time, and the ceiling of
        its most. A least time that is set is a promise, and never falls. Conflicting greens get no
        longer, and keep a fixed signal fixed."""
        today, found = self.today[signal], {}
        ranges, unsafe = ranges_of(today), self.hazards[signal].conflicts
        if unsafe and not is_actuated(today):
            return {}
        for i in phases_in_use(today):
            rule = self.phases[signal][i]
            may_change = "green" in rule.kind or rule.low < rule.high
            if i in unsafe:
                if may_change and max(math.ceil(ranges[i][0]), 1) + 1 <= ranges[i][1]:
                    found[i] = ranges[i]
            elif is_actuated(today) and ranges[i][0] < ranges[i][1] and may_change:
                found[i] = ranges[i][0], math.inf
            elif not is_actuated(today) and math.ceil(rule.low) + 1 <= rule.high:
                found[i] = rule.low, rule.high
        # A range spans a whole second at least. Where the cycle has no room, the phase gets none.
        rises = {i: max(math.ceil(low), 1) + 1 - ranges[i][1] for i, (low, _) in found.items()}
        longest = longest_cycle(today) + sum(max(rise, 0) for rise in rises.values())
        has_room = longest <= math.floor(self.cycle_range(signal)[1])
        return {i: bounds for i, bounds in found.items() if has_room or rises[i] <= 0}

    def as_fixed(self, signal: str) -> Program | None:
        """An actuated program with its phases at times that it really runs, if it has one order."""
        today = self.today[signal]
        if skips_phases(today) or has_choices(today):
            return None
        times = np.array([rule.today for rule in self.phases[signal]])
        return replace(retimed(today, today.offset, times), kind="static")

    def check(self, plan: Plan) -> None:
        """Raise unless every program of `plan` is a safe retiming of today's."""
        plans = plan.periods.values() if isinstance(plan, Timetable) else [plan]
        for signal, program in (pair for own in plans for pair in own.items()):
            if problem := self._problem(signal, program):
                raise SimgradError(
                    f'the plan is unsafe, and was not written: signal "{signal}" {problem}.'
                )

    def _problem(self, signal: str, program: Program) -> str | None:
        today = self.today.get(signal)
        if today is None:
            return "is not in the scenario"
        if _sequence(program) != _sequence(today):
            return "has other phases, or another order of them"
        kinds = {
            "keep": [],
            "fixed": ["static"],
            "actuated": ["actuated"],
            "best": ["static", "actuated"],
        }
        if program.kind not in (today.kind, *kinds[self.control]):
            return "has another kind of control"
        if not self._is_in_seconds(signal, program.offset, today.offset):
            return "has an offset that is not in whole seconds"
        if signal in self.left_alone and replace(program, program_id=today.program_id) != today:
            return f"must be left alone ({self.left_alone[signal]})"
        if is_actuated(program):
            return self._actuated_problem(signal, program)
        rows = zip(program.phases, self.phases[signal], self.max_shares(signal), strict=True)
        for i, (new, rule, share) in enumerate(rows):
            if not rule.low <= new.duration <= rule.high:
                allowed = f"{rule.low:g} to {rule.high:g}"
                return f"has {new.duration:g} s of {rule.kind} in phase {i}, not {allowed}"
            if not self._is_in_seconds(signal, new.duration, rule.today):
                return f"has a time in phase {i} that is not in whole seconds"
            if new.duration > share * program.cycle + 1e-6:
                return f"gives the conflicting greens of phase {i} a larger share of the cycle"
        return None

    def _is_in_seconds(self, signal: str, new: float, today: float) -> bool:
        return new == today or _is_whole(new - self.fraction(signal, today))

    def _actuated_problem(self, signal: str, program: Program) -> str | None:
        today, bounds, has_risen = self.today[signal], self.actuated_bounds(signal), False
        gap = param_of(program, "max-gap")
        if gap != param_of(today, "max-gap") and not GAPS[0] <= gap <= GAPS[1]:
            return f"has a gap of {gap:g} s, not {GAPS[0]:g} to {GAPS[1]:g}"
        for i, (new, old) in enumerate(zip(ranges_of(program), ranges_of(today), strict=True)):
            low, high = bounds.get(i, (math.inf, 0.0))
            if new != old and not low <= new[0] < new[1] <= high:
                return (
                    f"has {new[0]:g} to {new[1]:g} s of {self.phases[signal][i].kind} in phase {i}"
                )
            if any(a != b and not float(a).is_integer() for a, b in zip(new, old, strict=True)):
                return f"has a time in phase {i} that is not a whole second"
            has_risen |= new[1] > old[1]
        if has_risen and longest_cycle(program) > self.cycle_range(signal)[1] + 1e-6:
            return f"has a longer green, and a cycle of up to {longest_cycle(program):g} s"
        return None


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-6


def _sequence(program: Program) -> list[tuple[str, tuple[int, ...]]]:
    return [(phase.state, phase.next) for phase in program.phases]
