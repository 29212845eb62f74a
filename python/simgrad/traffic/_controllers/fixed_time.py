"""Fixed-time control, and the kinds of signal that the engine runs in much the same way."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from simgrad import _core
from simgrad.traffic._controllers.controller import Bounds, Controller, CoreFactory
from simgrad.traffic._controllers.detectors import Sites
from simgrad.traffic._controllers.program import Program, retimed
from simgrad.traffic._controllers.signal_rules import SignalRules


class FixedTime(Controller):
    """Runs the phases in order, each for its duration."""

    sumo_type, block = "static", "timing"
    control: ClassVar[str | None] = "fixed"
    has_offset, uses_detectors, checks_next = True, False, True

    def as_run(self, begin: float) -> Program:
        """Keep the phases that really repeat when `next` skips some, at their real times."""
        if not self.skips_phases:
            return self.program
        starts = np.cumsum([0.0, *(phase.duration for phase in self.phases)])
        position = (begin - self.program.offset) % self.program.cycle
        index = int(np.searchsorted(starts[1:-1], position, side="right"))
        time = begin - position + float(starts[index])
        seen: dict[int, float] = {}
        while index not in seen:
            seen[index] = time
            time += self.phases[index].duration
            (index,) = self.following(index)
        loop = list(seen)[list(seen).index(index) :]
        phases = tuple(replace(self.phases[i], next=()) for i in loop)
        return replace(self.program, offset=seen[index], phases=phases)

    def differs_only_in_timing(self, other: Controller) -> bool:
        return type(other) is type(self) and not (self.skips_phases or other.skips_phases)

    def step(self, signal: str, sites: Sites, jam_threshold: float) -> CoreFactory:
        return _core.FixedTime

    def why_left_alone(self) -> str:
        return "its program skips phases" if self.skips_phases else ""

    @classmethod
    def converted(cls, today: Controller, rules: SignalRules) -> Program | None:
        """The phases must have one order. They get times that the signal really runs."""
        if today.skips_phases or today.has_choices:
            return None
        times = np.array([rule.today for rule in rules.phases])
        return replace(retimed(today.program, today.program.offset, times), kind=cls.sumo_type)

    def _widest_ranges(self, rules: SignalRules) -> Bounds:
        """A signal with conflicting greens stays fixed, since its shares are then known."""
        safe = {} if rules.hazards.conflicts else {i: rules.phases[i] for i in self.in_use}
        return {i: (r.low, r.high) for i, r in safe.items() if math.ceil(r.low) + 1 <= r.high}

    def violation(self, today: Controller, rules: SignalRules) -> str | None:
        rows = zip(self.phases, rules.phases, rules.max_shares(), strict=True)
        for i, (new, rule, share) in enumerate(rows):
            if not rule.low <= new.duration <= rule.high:
                allowed = f"{rule.low:g} to {rule.high:g}"
                return f"has {new.duration:g} s of {rule.role} in phase {i}, not {allowed}"
            if not rules.is_in_seconds(new.duration, rule.today):
                return f"has a time in phase {i} that is not in whole seconds"
            if new.duration > share * self.program.cycle + 1e-6:
                return f"gives the conflicting greens of phase {i} a larger share of the cycle"
        return None

    def caption(self) -> str:
        cycle, offset = round(self.longest_cycle, 3), round(self.program.offset, 3)
        return f"Fixed time, with a cycle of {cycle:g} s and an offset of {offset:g} s."

    def sheet_rows(self) -> dict[str, float]:
        return {"Cycle": self.program.cycle, "Offset": self.program.offset}


class Off(FixedTime):
    """A dark signal, which leaves the junction to its right of way."""

    sumo_type, control, checks_next = "off", None, False

    def as_loaded(self, begin: float) -> Program:
        """SUMO ignores any phases."""
        return replace(self.program, phases=())

    def step(self, signal: str, sites: Sites, jam_threshold: float) -> CoreFactory:
        return _core.Off

    def why_left_alone(self) -> str:
        return "switched off"


class Unmodelled(FixedTime):
    """Any of SUMO's types that has no class of its own."""

    control, checks_next = None, False

    def approximation(self) -> tuple[str, bool]:
        return f"{self.program.kind} signals (left alone, and simulated as fixed-time)", False

    def why_left_alone(self) -> str:
        return f"{self.program.kind} signals are left alone"
