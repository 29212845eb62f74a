"""Faults that show in the rows of one site: repeats, counts beyond capacity, spikes and outages."""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from simgrad.traffic._counts.merging import SPIKE, SPIKE_VEHICLES, grouped
from simgrad.traffic._counts.observations import Contradiction, Count, Site
from simgrad.traffic._counts.paths import RoadGraph
from simgrad.traffic._counts.readings import HOUR, Notes, some
from simgrad.traffic._counts.series import Paths, Series, expected, hourly, noise, series_of, when
from simgrad.traffic._network.classes import is_footpath

LANE_CAPACITY = 3000.0
"""Vehicles an hour, at headways of 1.2 s. No road keeps that up."""

_MISSED_VEHICLES = 30.0
_NEIGHBOURS = 2
_EDGES_AROUND = 30
_WITNESSES = 20


def without_repeats(counts: Sequence[Count], notes: Notes) -> list[Count]:
    """Join the rows of one site and time that agree, and drop totals of shorter rows."""
    joined = []
    for own in grouped(counts, lambda count: (count.site.paths, count.begin, count.end)):
        values = [count.vehicles for count in own]
        if len(own) == 1 or not _agree(min(values), max(values)):
            joined += own
            continue
        if min(values) != max(values):
            notes.add(
                own[1].where, "counts that nearly repeat an earlier row were averaged with it."
            )
        joined.append(own[0]._replace(vehicles=statistics.fmean(values)))
    totals = {
        row
        for row, parts in _totals(joined)
        if _agree(joined[row].vehicles, sum(joined[part].vehicles for part in parts))
    }
    return [count for row, count in enumerate(joined) if row not in totals]


def _agree(one: float, other: float) -> bool:
    return abs(one - other) <= noise(max(one, other)) / 2


def _totals(counts: Sequence[Count]) -> Iterator[tuple[int, list[int]]]:
    series = series_of(counts)
    for row, count in enumerate(counts):
        if len(parts := series[count.site.paths].covering(count.begin, count.end)) > 1:
            yield row, parts


def repeats(counts: Sequence[Count]) -> Iterator[tuple[str, list[int]]]:
    """Yield the rows that give one site and time different values, with what to say of them."""
    rows = grouped(range(len(counts)), lambda row: (counts[row].site.paths, *counts[row][1:3]))
    for own in (own for own in rows if len(own) > 1):
        first = counts[own[0]]
        values = some(f"{counts[row].vehicles:g} ({counts[row].where})" for row in own)
        yield f"{first.site.name} has different counts {when(*first[1:3])}: {values}.", own


def wrong_totals(counts: Sequence[Count]) -> Iterator[Contradiction]:
    for row, parts in _totals(counts):
        total, summed = counts[row], sum(counts[part].vehicles for part in parts)
        text = (
            f"{total.site.name} has {total.vehicles:g} vehicles {when(total.begin, total.end)} "
            f"({total.where}), but its {len(parts)} shorter intervals have {summed:g} "
            f"({counts[parts[0]].where})."
        )
        yield Contradiction(text, (row, *parts), (row,))


def beyond_capacity(counts: Sequence[Count], graph: RoadGraph) -> Iterator[Contradiction]:
    for rows in grouped(range(len(counts)), lambda row: counts[row].site.paths):
        lanes = _lanes(counts[rows[0]].site, graph)
        over = tuple(
            row
            for row in rows
            if (most := lanes * LANE_CAPACITY * (counts[row].end - counts[row].begin) / HOUR)
            and counts[row].vehicles > most + 3 * lanes
        )
        if over:
            worst = max((counts[row] for row in over), key=hourly)
            text = (
                f"{worst.site.name} has {hourly(worst):,.0f} vehicles an hour "
                f"{when(worst.begin, worst.end)} ({worst.where}), which is more than {lanes} "
                f"lane{'s' * (lanes > 1)} can carry."
            )
            more = f" So have {len(over) - 1:,} more of its rows." * (len(over) > 1)
            yield Contradiction(text + more, over, over)


def _lanes(site: Site, graph: RoadGraph) -> int:
    lanes = set()
    for path in site.paths:
        if len(path) == 1:
            own = graph.network.edges[path[0]].lanes
            lanes |= {lane for lane in own if not is_footpath(lane.classes)}
        else:
            lanes |= {connection.origin for connection in graph.network.turns[path[0], path[1]]}
    return len(lanes)


class Surroundings:
    """The sites whose flow should rise and fall with that of a site."""

    def __init__(self, series: Mapping[Paths, Series], graph: RoadGraph) -> None:
        self._series, self._graph = series, graph
        self._from: dict[int, list[Series]] = defaultdict(list)
        self._into: dict[int, list[Series]] = defaultdict(list)
        for paths, own in series.items():
            for path in paths:
                self._from[path[0]].append(own)
                self._into[path[-1]].append(own)

    def sides(self, own: Series) -> list[list[Series]]:
        """Return the next sites upstream and downstream, or else those at its junction, or any."""
        paths, graph = own.site.paths, self._graph
        upstream = self._next(own, [path[0] for path in paths], graph.before, self._into)
        downstream = self._next(own, [path[-1] for path in paths], graph.after, self._from)
        if sides := [side for side in (upstream, downstream) if side]:
            return sides
        entries = graph.reaching.get(graph.network.edges[paths[0][0]].end, [])
        beside = [s for edge in entries for s in self._from[edge.number] if s is not own]
        others = itertools.islice((s for s in self._series.values() if s is not own), _WITNESSES)
        return [side for side in [list(dict.fromkeys(beside or others))] if side]

    @staticmethod
    def _next(
        own: Series, edges: list[int], onward: list[list[int]], at: Mapping[int, list[Series]]
    ) -> list[Series]:
        found: dict[Series, None] = {}
        for edge in itertools.islice(edges, _EDGES_AROUND):
            others = [series for series in at.get(edge, ()) if series is not own]
            found |= dict.fromkeys(others)
            if not others:
                edges += [other for other in onward[edge] if other not in edges]
        return list(found)


def breaks(
    counts: Sequence[Count], series: Mapping[Paths, Series], graph: RoadGraph
) -> Iterator[Contradiction]:
    """Yield the spikes and the runs of zeros that the sites around do not share."""
    surroundings = Surroundings(series, graph)
    for own in series.values():
        for run in own.runs():
            for rows, around in _odd_rows(counts, run):
                first, end = counts[rows[0]], counts[rows[-1]].end
                usual = statistics.median(hourly(counts[row]) for row in around)
                change = hourly(first) - usual
                sides = [_change(counts, side, rows, around) for side in surroundings.sides(own)]
                shared = [_is_shared(change, *side) for side in sides if side]
                # A spike needs no witness, but a road with no traffic may have been closed.
                if any(shared) or not (shared or first.vehicles):
                    continue
                text = (
                    f"{first.site.name} has {first.vehicles:g} vehicles {when(first.begin, end)} "
                    f"({first.where}), where the intervals around suggest "
                    f"{usual * (end - first.begin) / HOUR:,.0f}."
                )
                text += " The sites near it show no such change." * bool(shared)
                yield Contradiction(text, tuple(sorted((*rows, *around))), tuple(rows))


def _odd_rows(counts: Sequence[Count], run: list[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Yield each spike and each run of zeros, with the rows around it that have traffic."""
    places = [i for i, row in enumerate(run) if counts[row].vehicles]
    busy = [run[i] for i in places]
    for i, row in enumerate(busy):
        around = busy[max(i - _NEIGHBOURS, 0) : i] + busy[i + 1 : i + 1 + _NEIGHBOURS]
        if len(around) > 1:
            most = max(expected(counts[own], *counts[row][1:3]) for own in around)
            if counts[row].vehicles >= max(SPIKE * most, most + SPIKE_VEHICLES):
                yield [row], around
    for i, (before, after) in enumerate(itertools.pairwise([-1, *places, len(run)])):
        zeros, around = run[before + 1 : after], busy[max(i - _NEIGHBOURS, 0) : i + _NEIGHBOURS]
        if zeros and around:
            each = min(expected(counts[own], *counts[zeros[0]][1:3]) for own in around)
            if each * min(len(zeros), 3) >= _MISSED_VEHICLES:
                yield zeros, around


def _change(
    counts: Sequence[Count], side: list[Series], rows: list[int], around: list[int]
) -> tuple[float, float] | None:
    """Return the hourly flow of some other sites around a time, and its change in that time."""
    spans = [(counts[rows[0]].begin, counts[rows[-1]].end), *(counts[row][1:3] for row in around)]
    flows = [
        [
            vehicles * HOUR / (end - begin)
            for begin, end in spans
            if (vehicles := own.vehicles(begin, end)) is not None
        ]
        for own in side
    ]
    totals = [
        sum(own) for own in zip(*(own for own in flows if len(own) == len(spans)), strict=True)
    ]
    if not any(totals):
        return None
    usual = statistics.median(totals[1:])
    return usual, totals[0] - usual


def _is_shared(change: float, usual: float, their_change: float) -> bool:
    if change > 0:
        return their_change >= min(change / 2, 2 * usual)
    return -their_change >= max(min(-change, usual) / 2, usual / 5)
