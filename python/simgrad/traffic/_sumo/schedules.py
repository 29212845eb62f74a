"""When a signal changes its program: what SUMO calls a WAUT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from simgrad.traffic._plan import Timetable, is_actuated
from simgrad.traffic._sumo.xml import Element

DAY = 86_400.0

_SHORTEST_PERIOD = 60.0


@dataclass(frozen=True)
class Schedule:
    """With the `procedure` GSP, a switch waits for the point in each program's GSP param."""

    first: str
    switches: tuple[tuple[float, str], ...]
    period: float
    procedure: str
    keeps_offsets: bool

    def between(self, begin: float, end: float) -> Iterator[tuple[float, str]]:
        """After `begin`, and up to `end`."""
        rounds = (
            range(int(max(begin, 0) // self.period), math.floor(end / self.period) + 1)
            if self.period
            else [0]
        )
        for number in rounds:
            later = ((time + number * self.period, name) for time, name in self.switches)
            yield from (switch for switch in later if begin < switch[0] <= end)

    def program_at(self, time: float) -> str:
        earliest = time - self.period if self.period else -math.inf
        return [self.first, *(name for _, name in self.between(earliest, time))][-1]


def read_schedule(waut: Element, junction: Element) -> Schedule:
    start, period = waut.time("refTime", 0.0), waut.time("period", 0.0)
    if period and period < _SHORTEST_PERIOD:
        waut.refuse("period", f"0, or at least {_SHORTEST_PERIOD:g} seconds")
    switches = [(start + own.time("time"), own.text("to")) for own in waut.all("wautSwitch")]
    in_order = sorted(
        ((time % period if period else time, to) for time, to in switches), key=lambda s: s[0]
    )
    how = junction.text("procedure", ""), junction.flag("synchron")
    return Schedule(waut.text("startProg"), tuple(in_order), period, *how)


def schedule_of(plan: Timetable, signal: str) -> Schedule:
    """The last period lasts until the first one of the next day."""
    programs = {start: own[signal] for start, own in sorted(plan.periods.items())}
    switches = [
        (day * DAY + start, p.program_id) for day in plan.days for start, p in programs.items()
    ]
    has_offsets = not all(map(is_actuated, programs.values()))
    return Schedule(switches[-1][1], tuple(switches), 0.0, "GSP", has_offsets)
