"""A signal's timing as a controller needs it: each movement, and when it has green."""

import itertools
from dataclasses import dataclass

from simgrad.traffic._city.approaches import heading_of, turn_of
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.program import (
    Program,
    has_choices,
    is_actuated,
    phases_in_use,
    ranges_of,
)
from simgrad.traffic._network.classes import is_footpath
from simgrad.traffic._network.roads import Connection, Network

_LIGHTS = {
    "G": "go",
    "g": "yield",
    "s": "yield",
    "y": "care",
    "Y": "care",
    "r": "halt",
    "u": "halt",
}
_LONGEST_DRAWN = 120.0


@dataclass(frozen=True)
class Movement:
    """`bars` are lights with their shares of the cycle. `greens` are starts and ends in seconds."""

    label: str
    links: list[int]
    bars: list[tuple[str, float]]
    greens: list[tuple[float, float]]


@dataclass(frozen=True)
class Sheet:
    """An actuated signal is drawn with each green at its most, and `cycles` is its range."""

    streets: str
    cycles: tuple[float, float]
    phases: list[tuple[int, float]]
    movements: list[Movement]
    is_actuated: bool
    has_choices: bool


def sheet_of(city: City, signal: str, program: Program) -> Sheet:
    network, order, ranges = city.contents.network, phases_in_use(program), ranges_of(program)
    times = [min(ranges[i][1], max(ranges[i][0], _LONGEST_DRAWN)) for i in order]
    grouped: dict[tuple[str, str], list[int]] = {}
    labels = [
        (_label(network, c), c.link)
        for c in city.sites.links_of(signal)
        if not is_footpath(c.classes)
    ]
    walks = sorted(link for own, link in network.pedestrian_links if own == signal)
    for label, link in labels + [("pedestrian crossing", link) for link in walks]:
        if order and link < len(program.phases[0].state):
            letters = "".join(program.phases[i].state[link] for i in order)
            grouped.setdefault((label, letters), []).append(link)
    total = sum(times) or 1.0
    movements = [
        Movement(
            label,
            sorted(set(links)),
            [
                (_LIGHTS.get(letter, "dark"), time / total)
                for letter, time in zip(letters, times, strict=True)
            ],
            _greens(letters, times),
        )
        for (label, letters), links in grouped.items()
    ]
    names = (network.edges[c.origin.edge].name for c in city.sites.links_of(signal))
    return Sheet(
        " / ".join(dict.fromkeys(filter(None, names))),
        (sum(ranges[i][0] for i in order), sum(ranges[i][1] for i in order)),
        [(i, time / total) for i, time in zip(order, times, strict=True)],
        movements,
        is_actuated(program),
        has_choices(program),
    )


def _label(network: Network, link: Connection) -> str:
    origin, target = network.edges[link.origin.edge], network.edges[link.target.edge]
    approach = f"{origin.name or origin.id}, {heading_of(origin)}"
    return f"{approach}: {turn_of(link)} to {target.name or target.id}"


def _greens(letters: str, times: list[float]) -> list[tuple[float, float]]:
    """One that runs over the end of the cycle ends before it starts."""
    found: list[tuple[float, float]] = []
    spans = itertools.pairwise(itertools.accumulate(times, initial=0.0))
    for letter, (start, end) in zip(letters, spans, strict=True):
        if letter in "Gg":
            found.append((found.pop()[0] if found and found[-1][1] == start else start, end))
    if len(found) > 1 and letters[0] in "Gg" and letters[-1] in "Gg":
        found = [*found[1:-1], (found[-1][0], found[0][1])]
    return found
