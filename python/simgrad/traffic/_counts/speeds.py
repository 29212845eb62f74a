"""Reads tables of speeds and of travel times."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._io.data.table import Table, plain
from simgrad.traffic._counts.cells import amounts_in, numbers_in, texts_in, wheres_in
from simgrad.traffic._counts.headings import Columns, class_of, speed_unit, time_unit
from simgrad.traffic._counts.intervals import intervals_in
from simgrad.traffic._counts.layouts import sheets_of, table_of
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.readings import Reading, Spot
from simgrad.traffic._counts.tables import SinglePlaces, from_sheets, has_places
from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.roads import Edges, Network
from simgrad.traffic._network.routing import Leg, Traveller, fastest_routes

_MINUTES_AND_SECONDS = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:\.\d+)?)")
# A mean speed above the first multiple of the limit is rare, and one above the second is wrong.
_RARE, _WRONG = 1.5, 2.5
_RARE_SHARE = 0.2
# People drive a walking-pace street at this many metres a second, whatever its limit.
_LOWEST_LIMIT = 8.0


def read_speed_tables(path: Path, context: Context) -> list[Reading[Edges]]:
    def read(sheet: Table) -> list[Reading[Edges]] | None:
        table = table_of(sheet, context.places.knows, "speed")
        return _speeds_in(table, context) if table and has_places(table) else None

    example = "edge,begin,end,speed or from,to,begin,end,travel time"
    return from_sheets(sheets_of(path), read, context, "speeds or travel times", example)


def plausible(speeds: list[Reading[Edges]], path: Path, context: Context) -> list[Reading[Edges]]:
    """Refuse a file whose speeds are in another unit, and leave out single ones that cannot be."""
    edges = context.places.network.edges
    limits = {
        own: max(_LOWEST_LIMIT, *(lane.speed for e in own for lane in edges[e].lanes))
        for own in {speed.place for speed in speeds}
    }
    rare = [speed for speed in speeds if speed.value > _RARE * limits[speed.place]]
    if len(rare) > _RARE_SHARE * len(speeds):
        limit = max(lane.speed for edge in rare[0].place for lane in edges[edge].lanes)
        raise InputError(
            f"{rare[0].where}: that is {rare[0].value:.3g} m/s, on a road whose limit is "
            f"{limit:.3g} m/s. {len(rare):,} of "
            f"the {len(speeds):,} speeds in {path.name} are as far above their limits.\n"
            'Name the unit in the heading, as in "speed (km/h)", "speed (mph)" or '
            '"travel time (min)". In XML, speeds are in m/s.'
        )
    for speed in rare:
        if speed.value > _WRONG * limits[speed.place]:
            context.notes.add(
                speed.where, f"speeds of over {_WRONG} times the limit were left out."
            )
    return [speed for speed in speeds if speed.value <= _WRONG * limits[speed.place]]


def _speeds_in(table: Table, context: Context) -> list[Reading[Edges]] | None:
    columns = Columns(table)
    if (column := columns.one("speed", "travel time", "value", "duration")) is None:
        return None
    is_time = column in columns.all("travel time", "duration")
    values = (
        _seconds(table, column, context) if is_time else _metres_a_second(table, column, context)
    )
    labels = texts_in(table, columns.one("class"))
    # Detectors write a speed of 0 when nobody passed.
    kept = [v > 0 and class_of(c) is not None for v, c in zip(values, labels, strict=True)]
    if not any(kept):
        return []
    # A travel time that is called "duration" is not the length of the interval.
    header = [heading * (own != column) for own, heading in enumerate(table.header)]
    table, values = replace(table.keeping(kept), header=header), values[kept]
    paths = _paths_in(table, context)
    counted = columns.all("count", "one class")
    weights = numbers_in(table, counted[0]) if counted else np.ones(len(values))
    weights = np.where(weights > 0, weights, 1.0)
    lengths = {path: _length(context.places.network, path) for path in set(paths) if path}
    intervals = intervals_in(table, paths, context)
    rows = zip(paths, intervals, values.tolist(), wheres_in(table), weights.tolist(), strict=True)
    return [
        Reading(path, begin, end, lengths[path] / value if is_time else value, where, weight=weight)
        for path, (begin, end, _), value, where, weight in rows
        if path
    ]


def _metres_a_second(table: Table, column: int, context: Context) -> Floats:
    units = [c for c, heading in enumerate(table.header) if plain(heading) in ("unit", "units")]
    stated = speed_unit(table.header[column]) or speed_unit("".join(table.sample(column)[:1]))
    labels = texts_in(table, units[0] if units else None)
    sizes = {label: speed_unit(label) or stated or 1.0 for label in set(labels)}
    return amounts_in(table, column, context.notes) * [sizes[label] for label in labels]


def _seconds(table: Table, column: int, context: Context) -> Floats:
    texts = texts_in(table, column)
    clocks = list(map(_MINUTES_AND_SECONDS.fullmatch, texts))
    rest = ("" if clock else text for clock, text in zip(clocks, texts, strict=True))
    unit = time_unit(table.header[column]) or time_unit("".join(table.sample(column)[:1])) or 1.0
    values = unit * amounts_in(table.with_column(table.header[column], rest), 0, context.notes)
    for row, clock in enumerate(clocks):
        if clock:
            values[row] = (int(clock[1] or 0) * 60 + int(clock[2])) * 60 + float(clock[3])
    return values


def _paths_in(table: Table, context: Context) -> Sequence[Edges]:
    """Return each row's edges. From one edge to another they are those of the fastest way."""
    places, columns, wheres = context.places, Columns(table), wheres_in(table)
    firsts, lasts = (texts_in(table, columns.one(role)) for role in ("from", "to"))
    single, car = SinglePlaces(table, context), Traveller(BITS["passenger"], math.inf)
    paths: list[Edges] = []
    legs = {}
    for row, (first, last, where) in enumerate(zip(firsts, lasts, wheres, strict=True)):
        if last and (place := places.between_nodes(first, last)) is None:
            ends = places.edge(first or single.name(row), where), places.edge(last, where)
            paths.append(ends)
            if ends not in places.network.turns:
                legs[row] = Leg(car, ends[:1], ends[1:])
            continue
        own = place if last else single.place(row, where, first)
        paths.append(() if own is None else (own.edge,) if isinstance(own, Spot) else own.paths[0])
    routes = fastest_routes(places.network, set(legs.values())) if legs else {}
    for row, leg in legs.items():
        if leg not in routes:
            raise table.error(
                row,
                f'no way leads from "{firsts[row]}" to "{lasts[row]}".\n'
                "Check the directions of the two roads.",
            )
        paths[row] = routes[leg]
    return paths


def _length(network: Network, path: Edges) -> float:
    """Return the metres from the start of the first edge to the end of the last."""
    crossings = (network.turns[pair][0].inside for pair in itertools.pairwise(path))
    lanes = itertools.chain((network.edges[edge].lanes[0] for edge in path), *crossings)
    return sum(lane.length for lane in lanes)
