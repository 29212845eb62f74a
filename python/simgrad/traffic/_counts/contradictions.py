"""Finds the counts that cannot all be right, from the counts and the network alone."""

import statistics
from collections.abc import Mapping, Sequence

from simgrad._base.errors import InputError
from simgrad.traffic._counts.faults import beyond_capacity, breaks, repeats, wrong_totals
from simgrad.traffic._counts.imbalances import Imbalances
from simgrad.traffic._counts.observations import Contradiction, Count, Zone
from simgrad.traffic._counts.paths import RoadGraph
from simgrad.traffic._counts.series import Series, expected, noise, series_of


def find_contradictions(
    counts: Sequence[Count], graph: RoadGraph, zones: Mapping[str, Zone] | None
) -> list[Contradiction]:
    """Check the plainest faults first. A row that one check blames is not shown to the next.

    With `zones`, trips start and end only in those and at the network's border.
    """
    found = list(beyond_capacity(counts, graph))
    left_out = {row for own in found for row in own.suspects}
    if 2 * len(left_out) > sum(count.vehicles > 0 for count in counts):
        raise InputError(
            f"{found[0].text} Most of the counts are like that.\nCheck the unit of the times. If "
            'the values are rates, name that in the heading, as in "count (veh/h)".'
        )
    found += wrong_totals(counts)
    repeated = list(repeats(counts))
    disputed = {row for _, rows in repeated for row in rows}
    series = series_of(counts, left_out | disputed)
    for text, rows in repeated:
        suspects = _wrong_repeats(counts, rows, series.get(counts[rows[0]].site.paths), left_out)
        found.append(Contradiction(text, tuple(rows), tuple(suspects)))
    found += breaks(counts, series, graph)
    left_out |= disputed | {row for own in found for row in own.suspects}
    return [*found, *Imbalances(counts, series_of(counts, left_out), graph, zones).contradictions()]


def _wrong_repeats(
    counts: Sequence[Count], rows: list[int], series: Series | None, impossible: set[int]
) -> list[int]:
    """Return those of some repeats that a majority, or the intervals beside them, speak against."""
    if not impossible.isdisjoint(rows):
        return [row for row in rows if row in impossible]
    begin, end = counts[rows[0]].begin, counts[rows[0]].end
    beside = series.beside(begin, end) if series else []
    if len(rows) > 2:
        likely = statistics.median(counts[row].vehicles for row in rows)
    elif beside:
        likely = statistics.fmean(expected(counts[row], begin, end) for row in beside)
    else:
        return []
    off = {row: abs(counts[row].vehicles - likely) for row in rows}
    return [row for row in rows if off[row] > 2 * min(off.values()) + noise(likely)]
