"""Reads all the files of one fit."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from simgrad._io.data.numbers import numbers_of
from simgrad._io.data.table import Table, read_sheets, table_in, text_of
from simgrad.traffic._counts.observations import Count, Observations, Site, Speed, Trips, Zone
from simgrad.traffic._network.roads import Edges, Network
from simgrad.traffic._sumo.xml import read_xml

_NAMES = ("from", "to", "edge", "link_id", "count", "speed", "interval_nVehContrib")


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
    span = (begin or 0.0, (begin or 0.0) + 3600 if end is None else end)
    found = {}
    for path in (*scenario_files, *filter(None, [zones])):
        for taz in read_xml(path).all("taz"):
            sources, sinks = (
                {network.edge_by_id[e.text("id")].number: e.number("weight") for e in taz.all(tag)}
                for tag in ("tazSource", "tazSink")
            )
            found[taz.text("id")] = Zone(sources, sinks)
    matrix = [
        Trips(c.text("from"), c.text("to"), *span, c.number("count"), f"{od}, line {c.line}")
        for interval in (read_xml(od).all("interval") if od else ())
        for c in interval.all("tazRelation")
    ]
    counted = [
        Count(Site((row[0],), " to ".join(network.edges[e].id for e in row[0])), *row[1:])
        for path in counts
        for row in _rows(network, path, span)
    ]
    timed = [Speed(*row) for path in speeds for row in _rows(network, path, span)]
    files = (*counts, *speeds, *filter(None, [od, zones]))
    return Observations(counted, timed, found, matrix, files=files)


def _rows(
    network: Network, path: Path, span: tuple[float, float]
) -> Iterator[tuple[Edges, float, float, float, str]]:
    table = table_in(read_sheets(path), _NAMES)
    places = [table.cells(table.column(name)) for name in _NAMES[:4] if table.has(name)]
    values = numbers_of(table, table.column(next(filter(table.has, _NAMES[4:]))))
    begins, ends = (_times(table, *pair) for pair in zip(("begin", "end"), span, strict=True))
    for row, line in enumerate(table.lines):
        if not math.isnan(values[row]):
            edges = tuple(network.edge_by_id[text_of(own[row])].number for own in places)
            yield edges, begins[row], ends[row], float(values[row]), f"{path}, line {line}"


def _times(table: Table, name: str, default: float) -> list[float]:
    if not table.has(name):
        return [default] * len(table.rows)
    return list(map(float, numbers_of(table, table.column(name))))
