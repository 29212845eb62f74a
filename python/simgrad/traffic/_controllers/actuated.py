"""Gap-based actuated control, as SUMO has it by default."""

import heapq
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from simgrad import _core
from simgrad._protocol.parameters import Parameter
from simgrad.traffic._controllers.controller import Bounds, Controller, CoreFactory
from simgrad.traffic._controllers.detectors import Sites, green_after, is_green
from simgrad.traffic._controllers.fixed_time import FixedTime
from simgrad.traffic._controllers.program import Program, param_of, retimed
from simgrad.traffic._controllers.sequence import NO_LIMIT, range_text
from simgrad.traffic._controllers.signal_rules import SignalRules

GAPS = (1.0, 6.0)
"""The range in which the largest gap may be set."""
USUAL_MOST_GREEN = 50.0
"""The `maxDur` that netconvert writes."""

_OWN_SWITCHING_RULES = frozenset(("condition", "assignment", "earlyTarget", "finalTarget"))


class Actuated(Controller):
    """Holds a green, within its range, until its detectors see a gap in the traffic."""

    sumo_type, block = "actuated", "controller"
    control: ClassVar[str | None] = "actuated"
    has_offset, uses_detectors, heeds_custom_logic = False, True, True

    @property
    def max_gap(self) -> float:
        return param_of(self.program, "max-gap", 3.0)

    @cached_property
    def ranges(self) -> list[tuple[float, float]]:
        found = []
        for phase in self.phases:
            least, most = phase.min_duration, phase.max_duration
            most = (phase.duration if least is None else NO_LIMIT) if most is None else most
            least = phase.duration if least is None else least
            found.append((least, max(least, min(most, NO_LIMIT))))
        return found

    def following(self, index: int) -> tuple[int, ...]:
        return self.phases[index].next or super().following(index)

    def as_loaded(self, begin: float) -> Program:
        """With no ranges it is a fixed-time program, whose first phase begins with the run."""
        program = self.program
        if program.custom or self.has_choices or self.ranged or not min(self.ranges)[0]:
            return program
        ends = np.cumsum([phase.duration for phase in self.phases])
        position = (begin - program.offset) % program.cycle
        first = int(np.searchsorted(ends[:-1], position, side="right"))
        times = np.array(self.ranges)[:, 0]
        offset = float((begin - times[:first].sum()) % times.sum())
        return replace(retimed(program, offset, times), kind=FixedTime.sumo_type)

    def approximation(self) -> tuple[str, bool] | None:
        if not (custom := self.program.custom):
            return None
        how = "left alone, and simulated with SUMO's default actuation"
        is_close = _OWN_SWITCHING_RULES.isdisjoint(custom.split(", "))
        return f"actuated signals with {custom} ({how})", is_close

    def settings(self, signal: str) -> list[Parameter]:
        """The two arrays have a value for each phase that has a range."""
        found = [Parameter(f"{signal}.max_gap", self.max_gap, 0.0)]
        if self.ranged:
            least, most = np.array(self.ranges)[self.ranged].T
            found.append(Parameter(f"{signal}.min_duration", least, 0.0))
            found.append(Parameter(f"{signal}.max_duration", most, 0.0))
        return found

    def step(self, signal: str, sites: Sites, jam_threshold: float) -> CoreFactory:
        jammed_after = param_of(self.program, "jam-threshold", jam_threshold)
        detectors, phases = sites.detectors(signal, self, sees_jams=jammed_after > 0), []
        for i, (least, most) in enumerate(self.ranges):
            soonest = self._soonest(i)
            choices = [(n, [p for p in soonest if soonest[p] == n]) for n in self.following(i)]
            asked = [k for k, detector in enumerate(detectors) if i in detector.serves]
            phases.append((choices, asked, is_green(self.phases[i]), least < most, least))
        return partial(
            _core.Actuated,
            phases,
            [([lane.number for lane in d.lanes], d.timing, d.speed, d.spacing) for d in detectors],
            detector_gap=param_of(self.program, "detector-gap", 2.0),
            passing_time=param_of(self.program, "passing-time", 1.9),
            inactive_after=param_of(self.program, "inactive-threshold", 180.0),
            jammed_after=jammed_after,
        )

    def _soonest(self, start: int) -> dict[int, int]:
        """Where a phase has choices, map each other green to the choice that reaches it first."""
        found: dict[int, int] = {}
        options = self.following(start) if len(self.following(start)) > 1 else ()
        waiting = [(green_after(self, n)[1], n, green_after(self, n)[0]) for n in options]
        heapq.heapify(waiting)
        while waiting:
            time, option, green = heapq.heappop(waiting)
            if green != start and green not in found:
                found[green] = option
                for later, more in (green_after(self, n) for n in self.following(green)):
                    heapq.heappush(waiting, (time + more, option, later))
        return found

    def why_left_alone(self) -> str:
        custom = self.program.custom
        return custom and f"actuated signals with {custom} are left alone"

    @classmethod
    def converted(cls, today: Controller, rules: SignalRules) -> Program | None:
        """It gets SUMO's usual ranges, which a search then fits into the range of cycles."""
        if not (bounds := today.range_bounds(rules)):
            return None
        phases = [replace(p, min_duration=None, max_duration=None) for p in today.phases]
        for i, (low, high) in bounds.items():
            least = math.ceil(low)
            most = math.floor(min(high, max(USUAL_MOST_GREEN, least + 1)))
            phases[i] = replace(phases[i], min_duration=least, max_duration=most)
        # A fixed program ignores params, such as `coordinated`, that would now take effect.
        return replace(today.program, kind=cls.sumo_type, phases=tuple(phases), params=())

    def _widest_ranges(self, rules: SignalRules) -> Bounds:
        """A least time is a promise, and never falls. Conflicting greens get no longer."""
        found = {}
        for i in self.in_use:
            (least, most), rule = self.ranges[i], rules.phases[i]
            if least < most and ("green" in rule.role or rule.low < rule.high):
                if i not in rules.hazards.conflicts:
                    found[i] = least, math.inf
                elif max(math.ceil(least), 1) + 1 <= most:
                    found[i] = least, most
        return found

    def violation(self, today: Controller, rules: SignalRules) -> str | None:
        gap, bounds, has_risen = self.max_gap, today.range_bounds(rules), False
        if gap != Actuated(today.program).max_gap and not GAPS[0] <= gap <= GAPS[1]:
            return f"has a gap of {gap:g} s, not {GAPS[0]:g} to {GAPS[1]:g}"
        for i, (new, old) in enumerate(zip(self.ranges, today.ranges, strict=True)):
            low, high = bounds.get(i, (math.inf, 0.0))
            if new != old and not low <= new[0] < new[1] <= high:
                return f"has {new[0]:g} to {new[1]:g} s of {rules.phases[i].role} in phase {i}"
            if any(a != b and not float(a).is_integer() for a, b in zip(new, old, strict=True)):
                return f"has a time in phase {i} that is not a whole second"
            has_risen |= new[1] > old[1]
        if has_risen and self.longest_cycle > rules.cycle_range()[1] + 1e-6:
            return f"has a longer green, and a cycle of up to {self.longest_cycle:g} s"
        return None

    def caption(self) -> str:
        cycles = range_text(sum(self.ranges[i][0] for i in self.in_use), self.longest_cycle)
        return (
            f"Actuated, with a cycle of {cycles} s and no offset. It is drawn with each green at "
            f"its most{'; demand may change the order' * self.has_choices}."
        )

    def sheet_rows(self) -> dict[str, float]:
        return {"Largest gap": self.max_gap}

    def reported_settings(self) -> dict[str, object]:
        return {"max_gap_s": self.max_gap, "ranges_s": list(map(list, self.ranges))}


class DelayBased(Actuated):
    """The engine runs it by gaps, which is the nearest control that it has."""

    sumo_type, control, heeds_custom_logic = "delay_based", None, False

    def as_loaded(self, begin: float) -> Program:
        return self.program

    def approximation(self) -> tuple[str, bool]:
        return "delay_based signals (left alone, and simulated with SUMO's default actuation)", True

    def why_left_alone(self) -> str:
        return "delay_based signals are left alone"
