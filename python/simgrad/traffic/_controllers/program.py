"""Signal programs, and a plan: one program for each signal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from simgrad._base.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Phase:
    """One state of a signal, with a letter for each link. Times are in seconds."""

    duration: float
    state: str
    min_duration: float | None = None
    max_duration: float | None = None
    name: str = ""
    next: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Program:
    """What one signal shows. Phase 0 starts `offset` seconds after time 0, and every cycle on."""

    phases: tuple[Phase, ...]
    offset: float = 0.0
    kind: str = "static"
    program_id: str = "0"
    params: tuple[tuple[str, str], ...] = ()
    """SUMO's `param` elements, such as ("max-gap", "3")."""
    custom: str = ""
    """What an actuated program has beyond SUMO's default logic, if anything."""

    @property
    def cycle(self) -> float:
        return sum(phase.duration for phase in self.phases)


Plan = Mapping[str, Program]

NO_LIMIT = 1e6
"""The most time of a phase that has a least one alone."""
_USUAL = {"max-gap": 3.0, "detector-gap": 2.0, "passing-time": 1.9, "inactive-threshold": 180.0}


class Timetable(dict[str, Program]):
    """A plan for each period of the day, by its start. As a mapping it is the `main` one."""

    def __init__(self, periods: Mapping[float, Plan], main: float, days: Sequence[int]) -> None:
        super().__init__(periods[main])
        self.periods, self.days = periods, days


def clock_text(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


def param_of(program: Program, key: str) -> float:
    return float(dict(program.params).get(key, _USUAL.get(key, 0.0)))


def with_param(program: Program, key: str, value: float) -> Program:
    return replace(program, params=tuple((dict(program.params) | {key: f"{value:.12g}"}).items()))


def without_stale_params(program: Program) -> Program:
    """These are times in a cycle that has changed, and SUMO would reckon with them."""
    kept = (pair for pair in program.params if pair[0] not in ("cycleTime", "GSP"))
    return replace(program, params=tuple(kept))


def is_actuated(program: Program) -> bool:
    """Delay-based control counts too, as gap-based control is the nearest that the engine has."""
    return program.kind in ("actuated", "delay_based")


def ranges_of(program: Program) -> list[tuple[float, float]]:
    """The least and the most time of each phase."""
    found = []
    for phase in program.phases:
        least, most = (
            (phase.min_duration, phase.max_duration) if is_actuated(program) else (None, None)
        )
        most = (phase.duration if least is None else NO_LIMIT) if most is None else most
        least = phase.duration if least is None else least
        found.append((least, max(least, min(most, NO_LIMIT))))
    return found


def following(program: Program, index: int) -> tuple[int, ...]:
    listed = program.phases[index].next or ((index + 1) % len(program.phases),)
    return listed if is_actuated(program) else listed[:1]


def phases_in_use(program: Program) -> list[int]:
    """Those that phase 0 leads to, in the order in which they first come."""
    found, waiting = {}, [0] if program.phases else []
    while waiting:
        if (index := waiting.pop()) not in found:
            found[index] = True
            waiting += following(program, index)[::-1]
    return list(found)


def has_choices(program: Program) -> bool:
    return any(len(following(program, i)) > 1 for i in range(len(program.phases)))


def longest_cycle(program: Program) -> float:
    ranges = ranges_of(program)
    return sum(ranges[i][1] for i in phases_in_use(program))


def longest_reds(program: Program) -> dict[int, float]:
    """By link, of those that are ever green, with each phase at its most time."""
    ranges, order, found = ranges_of(program), phases_in_use(program), {}
    for link in range(len(program.phases[0].state) if order else 0):
        red = longest = 0.0
        for i in order * 2:
            red = red + ranges[i][1] if program.phases[i].state[link] in "ru" else 0.0
            longest = max(longest, red)
        if any(program.phases[i].state[link] in "Gg" for i in order):
            found[link] = longest
    return found


def fixed_if_rigid(program: Program, begin: float) -> Program:
    """An actuated program with no ranges is a fixed one. Its first phase begins with the run."""
    ranges = ranges_of(program)
    if program.kind != "actuated" or program.custom or has_choices(program):
        return program
    if any(least < most or not least for least, most in ranges):
        return program
    ends = np.cumsum([phase.duration for phase in program.phases])
    first = int(np.searchsorted(ends[:-1], (begin - program.offset) % program.cycle, side="right"))
    times = np.array(ranges)[:, 0]
    offset = float((begin - times[:first].sum()) % times.sum())
    return replace(retimed(program, offset, times), kind="static")


def retimed(program: Program, offset: float, durations: Floats) -> Program:
    phases = zip(program.phases, durations, strict=True)
    return replace(
        program, offset=offset, phases=tuple(replace(p, duration=float(d)) for p, d in phases)
    )


def skips_phases(program: Program) -> bool:
    count = len(program.phases)
    return any(p.next and p.next[0] != (i + 1) % count for i, p in enumerate(program.phases))


def as_run(program: Program, begin: float) -> Program:
    """Return the phases that really repeat when `next` skips some, at their real times."""
    if is_actuated(program) or not skips_phases(program):
        return program
    starts = np.cumsum([0.0, *(phase.duration for phase in program.phases)])
    position = (begin - program.offset) % program.cycle
    index = int(np.searchsorted(starts[1:-1], position, side="right"))
    time = begin - position + float(starts[index])
    seen: dict[int, float] = {}
    while index not in seen:
        seen[index] = time
        phase = program.phases[index]
        time += phase.duration
        index = phase.next[0] if phase.next else (index + 1) % len(program.phases)
    loop = list(seen)[list(seen).index(index) :]
    phases = tuple(replace(program.phases[i], next=()) for i in loop)
    return replace(program, offset=seen[index], phases=phases)


def as_vector(program: Program, begin: float) -> Floats:
    """Return the engine's parameters: the offset, counted from `begin`, and the durations."""
    offset = (program.offset - begin) % program.cycle
    return np.array([offset, *(phase.duration for phase in program.phases)])
