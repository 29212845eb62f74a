"""Reads and writes signal programs."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable
from dataclasses import replace

from simgrad.traffic._network import Network
from simgrad.traffic._plan import Phase, Plan, Program
from simgrad.traffic._sumo.xml import Element

PLAN_FORMAT = 1

_LETTERS = "GgrsuyYoO"
_SHORTEST_PHASE = 0.001
_LONGEST_PHASE = 1e9


class Programs:
    """Every program loaded so far. The last one loaded for a signal is the one that runs."""

    def __init__(self, network: Network, begin: float) -> None:
        self.running: dict[str, Program] = {}
        self.known: set[tuple[str, str]] = set()
        self._begin = begin
        self._links: dict[str, int] = {}
        for connection in network.connections:
            if connection.signal is not None:
                needed = max(self._links.get(connection.signal, 0), connection.link + 1)
                self._links[connection.signal] = needed

    def load(self, elements: Iterable[Element], *, defines_signals: bool = False) -> None:
        for element in elements:
            signal, name = element.text("id"), element.text("programID", "<unknown>")
            if not defines_signals and signal not in self.running and signal not in self._links:
                element.fail("is for a signal that the network does not have", "Check the id.")
            if element.all("phase") or name == "off":
                if (signal, name) in self.known:
                    element.fail(f'repeats the programID "{name}"', "Give it a new programID.")
                self.known.add((signal, name))
                self.running[signal] = self._read(element, name)
            elif (signal, name) not in self.known:
                element.fail(
                    f'has no phases, and there is no program "{name}" whose offset it could set',
                    "Add its phases, or correct the programID.",
                )
            elif self.running[signal].program_id == name:
                self.running[signal] = replace(self.running[signal], offset=self._offset(element))

    def _offset(self, element: Element) -> float:
        return self._begin if element.text("offset", "") == "begin" else element.time("offset", 0.0)

    def _read(self, element: Element, name: str) -> Program:
        if name == "off":
            return Program(phases=(), kind="off", program_id=name)
        kind = element.text("type", "static")
        children = element.all("phase")
        phases = tuple(_read_phase(child, kind, len(children)) for child in children)
        needed = max(self._links.get(element.text("id"), 0), len(phases[0].state))
        for child, phase in zip(children, phases, strict=True):
            if len(phase.state) < needed or len(phase.state) != len(phases[0].state):
                child.fail(
                    f'of "{element.text("id")}" has {len(phase.state)} letters, not {needed}',
                    "Give every phase one letter for each link.",
                )
        return Program(phases=phases, offset=self._offset(element), kind=kind, program_id=name)


def _read_phase(element: Element, kind: str, phases: int) -> Phase:
    state = element.text("state")
    if not state or set(state) - set(_LETTERS):
        element.refuse("state", f"only the letters {_LETTERS}")
    duration = element.time("duration")
    if not _SHORTEST_PHASE <= duration <= _LONGEST_PHASE:
        element.refuse("duration", "a positive time")
    following = element.words("next")
    if not all(word.isdecimal() and int(word) < phases for word in following):
        if kind == "static" and following != ["-1"]:
            element.refuse("next", f"the number of a phase, from 0 to {phases - 1}")
        following = []
    least, most = (element.time(name, -1.0) for name in ("minDur", "maxDur"))
    return Phase(
        duration=duration,
        state=state,
        min_duration=least if least >= 0 else None,
        max_duration=most if most >= 0 else None,
        name=element.text("name", ""),
        next=tuple(int(word) for word in following),
    )


def seconds_text(seconds: float) -> str:
    """SUMO counts in milliseconds."""
    return f"{seconds:.3f}".rstrip("0").rstrip(".")


def plan_xml(plan: Plan) -> str:
    """Return an additional file that holds these programs and nothing else."""
    root = ET.Element("additional")
    for signal, program in plan.items():
        logic = ET.SubElement(root, "tlLogic", id=signal, type=program.kind)
        logic.set("programID", program.program_id)
        logic.set("offset", seconds_text(program.offset))
        for phase in program.phases:
            row = ET.SubElement(logic, "phase", duration=seconds_text(phase.duration))
            row.set("state", phase.state)
            for name, limit in (("minDur", phase.min_duration), ("maxDur", phase.max_duration)):
                if limit is not None:
                    row.set(name, seconds_text(limit))
            if phase.name:
                row.set("name", phase.name)
            if phase.next:
                row.set("next", " ".join(map(str, phase.next)))
    ET.indent(root, "    ")
    head = f'<?xml version="1.0" encoding="UTF-8"?>\n<!-- simgrad plan, format {PLAN_FORMAT} -->\n'
    return f"{head}{ET.tostring(root, encoding='unicode')}\n"
