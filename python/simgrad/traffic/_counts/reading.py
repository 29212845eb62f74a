"""Reads all the files of one fit."""

import math
from collections.abc import Sequence
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad.traffic._counts import merging
from simgrad.traffic._counts.contradictions import find_contradictions
from simgrad.traffic._counts.faults import without_repeats
from simgrad.traffic._counts.matrix import Pair, read_matrix
from simgrad.traffic._counts.merging import Span
from simgrad.traffic._counts.observations import Count, Observations, Site, Speed, Trips
from simgrad.traffic._counts.places import Context, Places
from simgrad.traffic._counts.readings import HOUR, UNTIMED, Counted, Notes, Reading
from simgrad.traffic._counts.speeds import plausible, read_speed_tables
from simgrad.traffic._counts.sumo_data import read_sumo_counts, read_sumo_speeds, xml_in
from simgrad.traffic._counts.tables import read_count_tables
from simgrad.traffic._counts.zones import Zones, check_zones
from simgrad.traffic._network.roads import Edges, Network
from simgrad.traffic._sumo.xml import Element, read_xml

_Roots = dict[Path, Element | None]


def read_observations(
    network: Network,
    *,
    counts: Sequence[Path],
    speeds: Sequence[Path] = (),
    od: Path | None = None,
    zones: Path | None = None,
    scenario_files: Sequence[Path] = (),
    begin: float | None = None,
    end: float | None = None,
) -> Observations:
    """Read counts, speeds, zones and a matrix, in any of the forms that docs/counts.md lists.

    `scenario_files` may define zones and detectors. `begin` and `end` are the scenario's. Where
    it has none, the times of the counts take their place.
    """
    notes = Notes()
    context = Context(Places(network, notes), notes, begin, end)
    roots = {path: xml_in(path) for path in (*counts, *speeds, *filter(None, (od, zones)))}
    known = Zones(context)
    for root in map(read_xml, scenario_files):
        context.places.define_loops(root)
        known.define(root)
    defining = {path for path, own in roots.items() if own and context.places.define_loops(own)}
    _define_zones(known, roots, od, zones)

    counted, shares = _counted({path: roots[path] for path in counts}, defining, context)
    timed = _speeds({path: roots[path] for path in speeds}, defining, context)
    cells = _cells(od, roots[od], known, context) if od else []
    span = _span(counted, [*cells, *timed], context)
    rows = _counts(counted, shares, span, context)
    if counts and not rows:
        reasons = (
            "\n".join(notes.texts()) or "Give the file of counts beside that of the detectors."
        )
        raise InputError(f"{counts[0]}: there is no count that can be used.\n{reasons}")
    if rows:
        span = _or_else(context, min(row.begin for row in rows), max(row.end for row in rows))
    timed = merging.within(merging.timed_over(timed, span), span, "speeds", notes, prorates=False)
    matrix, on_network = _matrix(cells, span, context), known.on_network()
    # The scenario's own zones need not be where all of its trips start and end.
    ends = on_network if od or zones else None
    return Observations(
        rows,
        [Speed(*speed[:5]) for speed in merging.mean_speeds(timed)],
        on_network,
        matrix,
        find_contradictions(rows, context.places.graph, ends),
        notes.texts(),
        tuple(roots),
    )


def _define_zones(known: Zones, roots: _Roots, od: Path | None, zones: Path | None) -> None:
    if od and (root := roots[od]):
        known.define(root)
    if zones:
        if (root := roots[zones]) is None:
            raise InputError(
                f'{zones}: this is not XML.\nDefine each zone as <taz id="..." edges="..."/>.'
            )
        check_zones(root, known.define(root))


def _counted(
    roots: _Roots, defining: set[Path], context: Context
) -> tuple[list[Counted], list[Reading[Site]]]:
    counted, shares = [], []
    for path, root in roots.items():
        own, more = (
            read_sumo_counts(root, context) if root else (read_count_tables(path, context), [])
        )
        if not (own or more or path in defining):
            what = "SUMO's edgeData, edgeRelation or induction-loop file" if root else "a table"
            raise InputError(
                f"{path}: there are no counts of motor vehicles in it.\nGive {what} that has some."
            )
        counted += merging.sum_classes(own)
        shares += more
    return counted, shares


def _speeds(roots: _Roots, defining: set[Path], context: Context) -> list[Reading[Edges]]:
    found = []
    for path, root in roots.items():
        own = read_sumo_speeds(root, context) if root else read_speed_tables(path, context)
        if not (own or path in defining):
            raise InputError(
                f"{path}: there are no speeds in it.\nLeave the file out, or check it."
            )
        found += plausible(own, path, context)
    return found


def _cells(path: Path, root: Element | None, zones: Zones, context: Context) -> list[Reading[Pair]]:
    if not (cells := read_matrix(path, root, zones, context)):
        raise InputError(
            f"{path}: there are no trips between zones that are on the network.\n"
            "Give a matrix, such as SUMO's tazRelation file, and zones made for this network."
        )
    if any(cell.value for cell in cells):
        return merging.sum_classes(cells)
    # Zeros only list the pairs, whatever their times.
    return list({c.place: c._replace(begin=UNTIMED[0], end=UNTIMED[1]) for c in cells}.values())


def _or_else(context: Context, begin: float, end: float) -> Span:
    return (
        begin if context.begin is None else context.begin,
        end if context.end is None else context.end,
    )


def _span(
    counted: Sequence[Counted], others: Sequence[Reading[Pair] | Reading[Edges]], context: Context
) -> Span:
    """Return the time that rows without times are about."""
    if context.end is not None:
        return context.begin or 0.0, context.end
    for readings in (counted, others):
        if timed := [
            own for own in readings if own.end < math.inf and own.end > (context.begin or 0)
        ]:
            return _or_else(context, min(r.begin for r in timed), max(r.end for r in timed))
    begin = context.begin or 0.0
    for reading in counted[:1]:
        context.notes.add(
            reading.where.rpartition(", line")[0],
            "neither the counts nor the scenario say how long, so they were taken to be of the "
            f"hour from {begin:g} to {begin + HOUR:g} s.",
        )
    return begin, begin + HOUR


def _counts(
    counted: list[Counted], shares: list[Reading[Site]], span: Span, context: Context
) -> list[Count]:
    notes = context.notes
    inside = merging.within(
        merging.timed_over(counted, span), _or_else(context, 0, math.inf), "counts", notes
    )
    rows = merging.average_days(merging.sum_lanes(inside, context), notes)
    rows += merging.counts_from_shares(shares, rows, notes)
    return without_repeats([Count(*row[:5]) for row in rows], notes)


def _matrix(cells: list[Reading[Pair]], span: Span, context: Context) -> list[Trips]:
    # Trips that leave a little before the first count are counted too.
    early = _or_else(context, max(span[0] - HOUR, 0.0), span[1])
    cells = merging.within(merging.timed_over(cells, span), early, "trips", context.notes)
    # A pair may have a row for each purpose of its trips.
    sums = merging.grouped(cells, lambda cell: (cell.place, cell.begin, cell.end, cell.day))
    cells = [own[0]._replace(value=sum(cell.value for cell in own)) for own in sums]
    cells = merging.average_days(cells, context.notes)
    return [Trips(*c.place, c.begin, c.end, c.value, c.where) for c in cells]
