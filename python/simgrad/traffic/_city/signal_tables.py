"""Turns signal programs and their schedules into the engine's tables."""

import heapq
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simgrad.traffic._city.tables import Tables, appended, packed
from simgrad.traffic._controllers.detectors import Detector, Sites, green_after, is_green
from simgrad.traffic._controllers.program import (
    Phase,
    Plan,
    Program,
    as_run,
    as_vector,
    following,
    is_actuated,
    param_of,
    ranges_of,
)
from simgrad.traffic._sumo.programs import Programs
from simgrad.traffic._sumo.schedules import Schedule

_PARAMS = ("detector-gap", "passing-time", "inactive-threshold")


def actuation_vector(program: Program) -> list[float]:
    """The largest gap, and then each phase's least and most time."""
    return [param_of(program, "max-gap"), *itertools.chain(*ranges_of(program))]


def signal_tables(
    sites: Sites, running: Plan, programs: Programs, begin: float, end: float
) -> Tables:
    """The programs that are `running` come first, and then those that schedules switch to."""
    listed, rows = list(running.items()), defaultdict[str, list[Any]](list)
    numbers = {signal: number for number, signal in enumerate(running)}
    for signal, schedule in programs.schedules.items():
        if signal not in running:
            continue
        places, now = {running[signal].program_id: numbers[signal]}, running[signal]
        for time, name in schedule.between(begin, end):
            if name not in places:
                places[name] = len(listed)
                program = programs.named(signal, name)
                listed.append(
                    (
                        signal,
                        as_run(program, begin) if program.phases else _dark(sites, signal, now),
                    )
                )
            before, now = now, listed[places[name]][1]
            steps = list(_handover(schedule, time, before, now))
            if drift := _drift(schedule, time, before, now):
                now = replace(now, offset=now.offset + drift)
                places[name] = len(listed)
                listed.append((signal, now))
                steps[-1] = max(steps[-1][0] + drift, steps[0][0]), -1
            rows["handovers"] += [(at - begin, places[name], held) for at, held in steps]
    rows["handovers"].sort(key=lambda row: row[0])
    width = {signal: len(program.phases[0].state) for signal, program in running.items()}
    for number, (signal, program) in enumerate(listed):
        jammed_after, stages = programs.jam_threshold(program), []
        if is_actuated(program):
            detectors = sites.detectors(signal, program, sees_jams=jammed_after > 0)
            stages = _stages(rows, detectors, number, program)
        sizes = len(program.phases), width[signal], numbers[signal]
        params = *(param_of(program, key) for key in _PARAMS), jammed_after
        rows["programs"].append((*sizes, appended(rows["stages"], stages), *params))
        rows["plan"] += as_vector(program, begin).tolist()
    rows["plan"] += [
        value for _, own in listed if is_actuated(own) for value in actuation_vector(own)
    ]
    states = (
        phase.state.ljust(width[s], "r")[: width[s]] for s, own in listed for phase in own.phases
    )
    return packed(rows) | {"states": "".join(states)}


def _dark(sites: Sites, signal: str, program: Program) -> Program:
    """A signal that is off leaves the junction to its right of way."""
    letters = ["o"] * len(program.phases[0].state)
    for link in sites.links_of(signal):
        letters[link.link] = link.aspect
    return Program(phases=(Phase(duration=1e6, state="".join(letters)),), program_id="off")


def _switching_time(schedule: Schedule, time: float, old: Program, new: Program) -> float | None:
    """Return None unless the old program waits for its switching point, and the new is held."""
    is_synchronised = schedule.procedure == "GSP" and schedule.keeps_offsets
    if not is_synchronised or is_actuated(old) or is_actuated(new):
        return None
    return time + (old.offset + param_of(old, "GSP") - time) % old.cycle


def _drift(schedule: Schedule, time: float, old: Program, new: Program) -> float:
    """By how much SUMO misses the new offset: it reckons with the param `cycleTime`, even one
    that is not the sum of the phases."""
    switch, stated = _switching_time(schedule, time, old, new), param_of(new, "cycleTime")
    if switch is None or not stated or (switch - new.offset) % new.cycle <= param_of(new, "GSP"):
        return 0.0
    return stated - new.cycle


def _handover(
    schedule: Schedule, time: float, old: Program, new: Program
) -> Iterator[tuple[float, int]]:
    """Times, each with the phase that is held from then on, or -1.

    A fixed signal can wait for its good switching point, and stay in that phase until the new cycle
    comes round to it. Any other switch is taken at once.
    """
    if (switch := _switching_time(schedule, time, old, new)) is not None:
        time = switch
        point, ends = param_of(new, "GSP") % new.cycle, np.cumsum([p.duration for p in new.phases])
        yield time, int(np.searchsorted(ends[:-1], point, side="right"))
        time += (new.offset + point - time) % new.cycle
    yield time, -1


def _stages(
    rows: dict[str, list[Any]], detectors: Sequence[Detector], number: int, program: Program
) -> list[Any]:
    lists = rows["lists"]
    first, _ = appended(
        rows["detectors"],
        [
            (
                number,
                appended(lists, (lane.number for lane in d.lanes)),
                appended(lists, d.timing),
                d.speed,
                d.spacing,
            )
            for d in detectors
        ],
    )
    stages = []
    for i, phase in enumerate(program.phases):
        options = following(program, i)
        leads_to = _soonest(program, i, options) if len(options) > 1 else {}
        choices = [
            (n, appended(lists, (p for p, via in leads_to.items() if via == n))) for n in options
        ]
        asked = (first + k for k, detector in enumerate(detectors) if i in detector.serves)
        stages.append((appended(rows["choices"], choices), appended(lists, asked), is_green(phase)))
    return stages


def _soonest(program: Program, start: int, options: Sequence[int]) -> dict[int, int]:
    """For each other green phase, the option that loses the least time on the way to it."""
    found: dict[int, int] = {}
    waiting = [(green_after(program, n)[1], n, green_after(program, n)[0]) for n in options]
    heapq.heapify(waiting)
    while waiting:
        time, option, green = heapq.heappop(waiting)
        if green != start and green not in found:
            found[green] = option
            for later, more in (green_after(program, n) for n in following(program, green)):
                heapq.heappush(waiting, (time + more, option, later))
    return found
