"""Reads tables of counts."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.numbers import is_number
from simgrad._io.data.table import Table, plain, says_total
from simgrad.traffic._counts.cells import amounts_in, texts_in, wheres_in
from simgrad.traffic._counts.headings import Columns, class_of, is_hourly, role_of
from simgrad.traffic._counts.intervals import intervals_in
from simgrad.traffic._counts.layouts import PLACE_ROLES, missing_columns, sheets_of, table_of
from simgrad.traffic._counts.movements import has_movements, movement_sites
from simgrad.traffic._counts.observations import Site
from simgrad.traffic._counts.paths import car_lanes
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.readings import ALL_CLASSES, HOUR, Counted, P, Reading, Spot, some
from simgrad.traffic._counts.turning_sheets import turning_table

# A row is still used if the classes that it lacks are less of the traffic than a counter's error.
_NEGLIGIBLE_SHARE = 0.1

T = TypeVar("T")


def read_count_tables(path: Path, context: Context) -> list[Counted]:
    def read(sheet: Table) -> list[Counted] | None:
        table = turning_table(sheet, context) or table_of(sheet, context.places.knows, "count")
        if table is None or not (has_movements(table) or has_places(table)):
            return None
        return amounts_by_place(table, context, lambda own, values: _sites(own, values, context))

    example = "from,to,begin,end,count or edge,begin,end,count or junction,time,NBL,NBT,NBR"
    return from_sheets(sheets_of(path), read, context, "counts", example)


def from_sheets(
    sheets: Sequence[Table],
    read: Callable[[Table], list[T] | None],
    context: Context,
    what: str,
    example: str,
) -> list[T]:
    """Join what `read` finds in each sheet. It gives None for one without such a table."""
    found = list(map(read, sheets))
    if all(own is None for own in found):
        raise missing_columns(sheets, what, example)
    for sheet, own in zip(sheets, found, strict=True):
        if own is None:
            context.notes.add(sheet.name, f"no table of {what} was found, so nothing was read.")
    return [item for own in found for item in own or ()]


def has_places(table: Table) -> bool:
    columns = Columns(table)
    return ("from" in columns and "to" in columns) or bool(columns.all(*PLACE_ROLES))


def amounts_by_place(
    table: Table, context: Context, find: Callable[[Table, list[float]], Sequence[P | None]]
) -> list[Reading[P]] | None:
    """Read the vehicles in each row. `find` gives the rows' places, or None to leave one out."""
    columns = Columns(table)
    if not (counted := _counted_columns(table, columns)):
        return None
    values = _sum_of(table, counted, context)
    labels = texts_in(table, columns.one("class") if _has_classes(table, columns) else None)
    classes = {label: class_of(label) for label in set(labels)}
    kept = [
        not math.isnan(v) and classes[c] is not None for v, c in zip(values, labels, strict=True)
    ]
    if not any(kept):
        return []
    table, amounts = table.keeping(kept), values[kept].tolist()
    parts = [classes[label] or "" for label, keep in zip(labels, kept, strict=True) if keep]
    places, heading = find(table, amounts), table.header[counted[0]]
    intervals, is_rate = intervals_in(table, places, context), is_hourly(heading)
    if plain(heading) in ("flow", "q") and any(i.end - i.begin < HOUR for i in intervals):
        context.notes.add(
            table.name,
            f'"{heading}" was read as the vehicles in each interval. If it is a rate, call it '
            f'"{heading} (veh/h)".',
        )
    lanes = texts_in(table, columns.one("lane"))
    rows = zip(places, intervals, amounts, wheres_in(table), parts, lanes, strict=True)
    return [
        Reading(place, begin, end, value, where, day, _part(place, part, lane), is_rate)
        for place, (begin, end, day), value, where, part, lane in rows
        if place is not None
    ]


def _part(place: object, own_class: str, lane: str) -> str:
    """The lanes of a turn add up as its classes do."""
    is_whole = not lane or isinstance(place, Spot) or class_of(lane) == ALL_CLASSES
    return own_class if is_whole else f"{own_class} in {lane}"


def _has_classes(table: Table, columns: Columns) -> bool:
    """A column "type" may hold the kinds of the sites, of which each then has only one."""
    column = columns.one("class")
    if column is None or plain(table.header[column]) not in ("type", "category"):
        return column is not None
    return any(role_of(text)[0] in ("one class", "not motor") for text in table.sample(column))


def _counted_columns(table: Table, columns: Columns) -> list[int]:
    classes = [c for c in columns.all("one class") if _has_numbers(table, c)]
    whole = columns.one("count", *(() if classes else ("value",)))
    if whole is None:
        return classes
    # A total may have the people and the bicycles in it.
    is_too_much = says_total(table.header[whole]) and "not motor" in columns and len(classes) > 1
    return classes if is_too_much else [whole]


def _has_numbers(table: Table, column: int) -> bool:
    return any(map(is_number, table.sample(column)))


def _sum_of(table: Table, counted: list[int], context: Context) -> Floats:
    values = np.array([amounts_in(table, column, context.notes) for column in counted])
    if role_of(table.header[counted[0]])[0] != "one class":
        return np.asarray(values[0])
    if unread := list(_unread_numbers(table)):
        summed = some((table.header[column] for column in counted), 8)
        context.notes.add(table.name, f"the count is the sum of {summed}, without {some(unread)}.")
    gaps, filled = np.isnan(values), np.nan_to_num(values)
    means = filled.sum(axis=1) / (~gaps).sum(axis=1).clip(1)
    is_unknown = gaps.all(axis=0) | (means @ gaps > _NEGLIGIBLE_SHARE * means.sum())
    for row in np.flatnonzero(gaps[means > 0].any(axis=0) & ~gaps.all(axis=0)).tolist():
        done = "the row was left out" if is_unknown[row] else "the count is that of the others"
        context.notes.add(
            f"{table.name}, line {table.rows[row][0]}",
            f"a class has an empty cell, so {done}. Write 0 if there were none.",
        )
    return np.where(is_unknown, np.nan, filled.sum(axis=0))


def _unread_numbers(table: Table) -> Iterator[str]:
    for column, heading in enumerate(table.header):
        is_unread = heading and not role_of(heading)[0] and not re.search("%|vLKW", heading)
        if is_unread and _has_numbers(table, column):
            yield heading


def _sites(table: Table, values: list[float], context: Context) -> Sequence[Site | Spot | None]:
    if has_movements(table):
        return movement_sites(table, values, context)
    places, columns = context.places, Columns(table)
    firsts, lasts = (texts_in(table, columns.one(role)) for role in ("from", "to"))
    single = SinglePlaces(table, context)
    rows = enumerate(zip(firsts, lasts, wheres_in(table), values, strict=True))
    return [
        places.turn(first or single.name(row), last, where, value)
        if last
        else single.place(row, where, first)
        for row, (first, last, where, value) in rows
    ]


class SinglePlaces:
    """The road, lane or detector in each row, from whichever columns name them."""

    def __init__(self, table: Table, context: Context) -> None:
        columns, places = Columns(table), context.places
        self._places, self._notes = places, context.notes

        def best(role: str) -> list[str]:
            known = (c for c in columns.all(role) if any(map(places.knows, table.sample(c))))
            return texts_in(table, next(known, next(iter(columns.all(role)), None)))

        self._names: list[tuple[str, ...]] = list(zip(*map(best, PLACE_ROLES), strict=True))
        self._has_roads = "road" in columns or "from" in columns
        self._detectors: dict[str, set[str]] = defaultdict(set)
        for road, _, detector, _ in set(self._names):
            self._detectors[road].add(detector)
        self._found: dict[tuple[str, ...], Site | Spot | None] = {}

    def name(self, row: int) -> str:
        return self._names[row][0]

    def place(self, row: int, where: str, first: str) -> Site | Spot | None:
        """`first` is the row's "from", which names a road if the row has no "to"."""
        if (key := (first, *self._names[row])) not in self._found:
            self._found[key] = self._find(where, *key)
        return self._found[key]

    def _find(
        self, where: str, first: str, road: str, lane: str, detector: str, label: str
    ) -> Site | Spot | None:
        places, road = self._places, road or first
        if places.is_loop(detector):
            return places.loop(detector, where)
        if lane in places.network.lane_by_id:
            return places.lane(lane, where)
        names = {"road": road, "detector": detector, "label": "" if self._has_roads else label}
        given = [(kind, name) for kind, name in (*names.items(), ("lane", lane)) if name]
        known = [own for own in given if own[0] != "lane" and places.knows(own[1])]
        kind, name = given[0] if road else next(iter(known or given), ("road", ""))
        place = places.named(name, where, "road" if kind == "label" else kind)
        if not isinstance(place, Site) or kind == "lane":
            return place
        edge = places.network.edges[place.paths[0][0]]
        if not lane and road and 1 < len(self._detectors[road]) == len(car_lanes(edge)):
            self._notes.add(where, "a road's detectors were taken to be one on each of its lanes.")
            return Spot(edge.number, detector)
        return place if class_of(lane) == ALL_CLASSES else Spot(edge.number, lane)
