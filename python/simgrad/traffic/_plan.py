"""Signal programs, and a plan: one program for each signal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from simgrad._simulation import Floats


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

    @property
    def cycle(self) -> float:
        return sum(phase.duration for phase in self.phases)


Plan = Mapping[str, Program]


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
    if not skips_phases(program):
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
