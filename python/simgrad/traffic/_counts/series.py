"""The counts of each site in the order of time, and how far two counts may differ."""

import itertools
import math
from collections.abc import Container, Iterator, Sequence

from simgrad.traffic._counts.merging import grouped
from simgrad.traffic._counts.observations import Count
from simgrad.traffic._counts.readings import HOUR, clock_text
from simgrad.traffic._network.roads import Edges

Paths = tuple[Edges, ...]


def noise(vehicles: float) -> float:
    """Return what two honest counts of this size may differ by. Over an hour that is near GEH 5."""
    return 0.08 * vehicles + 1.5 * math.sqrt(vehicles) + 2


def hourly(count: Count) -> float:
    return count.vehicles * HOUR / (count.end - count.begin)


def expected(count: Count, begin: float, end: float) -> float:
    """Return the vehicles in another interval, at the same rate."""
    return hourly(count) * (end - begin) / HOUR


def when(begin: float, end: float) -> str:
    return f"from {clock_text(begin)} to {clock_text(end)}"


class Series:
    """The rows of one site. Of those that overlap, it has the shorter."""

    def __init__(self, counts: Sequence[Count], rows: Sequence[int]) -> None:
        self._counts, self.site = counts, counts[rows[0]].site
        self.rows: list[int] = []
        for row in sorted(rows, key=lambda row: (counts[row].end, -counts[row].begin)):
            if not self.rows or counts[row].begin >= counts[self.rows[-1]].end:
                self.rows.append(row)
        self._starting = {counts[row].begin: row for row in self.rows}
        self._ending = {counts[row].end: row for row in self.rows}

    def begins(self) -> set[float]:
        return set(self._starting)

    def ends(self) -> set[float]:
        return set(self._ending)

    def beside(self, begin: float, end: float) -> list[int]:
        """Return the rows just before and just after a time."""
        found = self._ending.get(begin), self._starting.get(end)
        return [row for row in found if row is not None]

    def covering(self, begin: float, end: float) -> list[int]:
        """Return the rows that make up exactly this time, or none."""
        rows = []
        while begin < end and (row := self._starting.get(begin)) is not None:
            rows.append(row)
            begin = self._counts[row].end
        return rows if begin == end else []

    def vehicles(self, begin: float, end: float) -> float | None:
        rows = self.covering(begin, end)
        return sum(self._counts[row].vehicles for row in rows) if rows else None

    def runs(self) -> Iterator[list[int]]:
        """Yield the rows that follow each other with no gap."""
        run = self.rows[:1]
        for before, row in itertools.pairwise(self.rows):
            if self._counts[before].end != self._counts[row].begin:
                yield run
                run = []
            run.append(row)
        yield run


def series_of(counts: Sequence[Count], left_out: Container[int] = ()) -> dict[Paths, Series]:
    rows = (row for row in range(len(counts)) if row not in left_out)
    groups = grouped(rows, lambda row: counts[row].site.paths)
    return {counts[own[0]].site.paths: Series(counts, own) for own in groups}
