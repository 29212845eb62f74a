"""A signal's timing as a controller needs it: each movement, and when it has green."""

import itertools
from dataclasses import dataclass

from simgrad.traffic._city.approaches import heading_of, turn_of
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.controller import Controller
from simgrad.traffic._network.classes import is_footpath
from simgrad.traffic._network.roads import Connection, Network

_LETTERS = {"go": "G", "yield": "gs", "care": "yY", "halt": "ru"}
_LIGHTS = {letter: light for light, letters in _LETTERS.items() for letter in letters}
_LONGEST_DRAWN = 120.0


@dataclass(frozen=True)
class Band:
    """A movement's row: its lights with their shares of the cycle, and its greens in seconds."""

    label: str
    links: list[int]
    bars: list[tuple[str, float]]
    greens: list[tuple[float, float]]


@dataclass(frozen=True)
class TimingSheet:
    """Each phase is drawn at its most time. `rows` are the times before and after, by label."""

    streets: str
    rows: dict[str, list[float | None]]
    phases: list[tuple[int, float]]
    movements: list[Band]


def sheet_of(city: City, signal: str, before: Controller, after: Controller) -> TimingSheet:
    network, order, ranges = city.contents.network, after.in_use, after.ranges
    times = [min(ranges[i][1], max(ranges[i][0], _LONGEST_DRAWN)) for i in order]
    grouped: dict[tuple[str, str], list[int]] = {}
    links = city.sites.links_of(signal)
    labels = [(_label(network, c), c.link) for c in links if not is_footpath(c.classes)]
    walks = sorted(link for own, link in network.pedestrian_links if own == signal)
    for label, link in labels + [("pedestrian crossing", link) for link in walks]:
        if order and link < len(after.phases[0].state):
            letters = "".join(after.phases[i].state[link] for i in order)
            grouped.setdefault((label, letters), []).append(link)
    shares, movements = [time / (sum(times) or 1.0) for time in times], []
    for (label, letters), numbers in grouped.items():
        bars = list(zip((_LIGHTS.get(letter, "dark") for letter in letters), shares, strict=True))
        movements.append(Band(label, sorted(set(numbers)), bars, _greens(letters, times)))
    names = dict.fromkeys(filter(None, (network.edges[c.origin.edge].name for c in links)))
    old, new = before.sheet_rows(), after.sheet_rows()
    rows = {label: [old.get(label), new.get(label)] for label in old | new}
    phases = list(zip(order, shares, strict=True))
    return TimingSheet(" / ".join(names), rows, phases, movements)


def _label(network: Network, link: Connection) -> str:
    origin, target = network.edges[link.origin.edge], network.edges[link.target.edge]
    approach = f"{origin.name or origin.id}, {heading_of(origin)}"
    return f"{approach}: {turn_of(link)} to {target.name or target.id}"


def _greens(letters: str, times: list[float]) -> list[tuple[float, float]]:
    """A green that runs into the next cycle ends before it starts."""
    found: list[tuple[float, float]] = []
    spans = itertools.pairwise(itertools.accumulate(times, initial=0.0))
    for letter, (start, end) in zip(letters, spans, strict=True):
        if letter in "Gg":
            found.append((found.pop()[0] if found and found[-1][1] == start else start, end))
    if len(found) > 1 and letters[0] in "Gg" and letters[-1] in "Gg":
        found = [*found[1:-1], (found[-1][0], found[0][1])]
    return found
