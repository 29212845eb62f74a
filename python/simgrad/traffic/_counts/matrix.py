"""Reads an origin-destination matrix: SUMO's XML, VISUM's text, or a long or a square table."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._io.data.delimited import text_stream
from simgrad._io.data.numbers import is_number
from simgrad._io.data.table import MAX_ROWS_ABOVE_HEADER, Table, bytes_of, says_total, text_of
from simgrad.traffic._counts.cells import texts_in, wheres_in
from simgrad.traffic._counts.headings import Columns, role_of
from simgrad.traffic._counts.layouts import (
    sheets_of,
    table_of,
    unpivoted,
    with_constant,
    with_unit_of_title,
)
from simgrad.traffic._counts.places import Context, where_of
from simgrad.traffic._counts.readings import HOUR, UNTIMED, Reading
from simgrad.traffic._counts.sumo_data import timed
from simgrad.traffic._counts.tables import amounts_by_place, from_sheets
from simgrad.traffic._counts.zones import Zones
from simgrad.traffic._sumo.xml import Element, parse_number

Pair = tuple[str, str]
_STARTS_AS_VISUM = re.compile(rb"(\xef\xbb\xbf)?\s*(\*.*\n\s*)*\$[OV]")


def read_matrix(
    path: Path, root: Element | None, zones: Zones, context: Context
) -> list[Reading[Pair]]:
    """`root` is the file's, if it is XML."""

    def pair(origin: str, destination: str, where: str, vehicles: float) -> Pair | None:
        if (found := zones.pair(origin, destination, where)) is None and vehicles:
            context.notes.add(where, "trips of zones that have no edge to use were left out.")
        return found

    def pairs(table: Table, values: list[float]) -> list[Pair | None]:
        ends = (texts_in(table, Columns(table).one(role)) for role in ("from", "to"))
        return list(map(pair, *ends, wheres_in(table), values))

    def read(sheet: Table) -> list[Reading[Pair]] | None:
        if (table := _long_table(sheet) or _square_table(sheet, zones)) is None:
            return None
        if not Columns(table).all("count", "value", "one class"):
            if any(not role_of(heading)[0] for heading in table.header if heading):
                return None
            context.notes.add(table.name, "it has no trips, so it only lists the pairs of zones.")
            table = with_constant(table, "trips", 0.0)
        return amounts_by_place(table, context, pairs)

    if root is not None:
        cells = _xml_cells(root)
    elif _STARTS_AS_VISUM.match(data := bytes_of(path)):
        cells = _Visum(path, data).cells()
    else:
        example = "origin,destination,begin,end,trips, or the zones' ids"
        return from_sheets(sheets_of(path), read, context, "trips between zones", example)
    found = ((cell, pair(*cell.place, cell.where, cell.value)) for cell in cells)
    return [cell._replace(place=own) for cell, own in found if own]


def _xml_cells(root: Element) -> Iterator[Reading[Pair]]:
    for cell, begin, end, part in timed(root, "tazRelation", "edgeRelation"):
        pair = cell.text("from"), cell.text("to")
        yield Reading(pair, begin, end, cell.number("count", low=0), where_of(cell), part=part)


def _long_table(sheet: Table) -> Table | None:
    table = table_of(sheet, lambda _: False, "count")
    return table if table and "from" in Columns(table) and "to" in Columns(table) else None


def _square_table(sheet: Table, zones: Zones) -> Table | None:
    """The rows are the origins, unless the corner says otherwise, as in "to/from"."""
    for index, (line, cells) in enumerate(sheet.rows[:-1][:MAX_ROWS_ABOVE_HEADER]):
        header, below = list(map(text_of, cells)), sheet.rows[index + 1 :]
        if len(header) + 1 == len(below[0][1]):  # R writes no corner.
            header.insert(0, "")
        table = replace(sheet, header=header, rows=below, header_line=line)
        side = next((c for c, name in enumerate(header) if not zones.knows(name)), None)
        if side is None or not any(map(zones.knows, table.sample(side))):
            continue
        wide = {
            column: name
            for column, name in enumerate(header)
            if column != side and name and not says_total(name)
            if zones.knows(name) or any(map(is_number, table.sample(column)))
        }
        if any(map(zones.knows, wide.values())):
            first, *rest = re.split(r"[/\\]", header[side])
            is_turned = rest and role_of(first)[0] == "to"
            rows, columns = ("destination", "origin") if is_turned else ("origin", "destination")
            title = " ".join(text_of(cell) for _, own in sheet.rows[:index] for cell in own)
            table = replace(
                table, header=[rows * (c == side) for c in range(len(header))], title=title
            )
            table = table.keeping(
                own != "" and not says_total(own) for own in texts_in(table, side)
            )
            return unpivoted(table, wide, columns, with_unit_of_title("trips", table))
    return None


class _Visum:
    """The O format lists cells. The V format lists the zones, and then each one's row."""

    def __init__(self, path: Path, data: bytes) -> None:
        self._path, self._line = path, 0
        lines = ((n, line.strip()) for n, line in enumerate(text_stream(data), 1))
        kept = [(n, line) for n, line in lines if line and not line.startswith("*")]
        self._kind = kept[0][1].partition(";")[0]
        # A further section, such as $NAMES, follows the cells.
        self._lines = list(itertools.takewhile(lambda own: own[1][0] != "$", kept[1:]))
        self._words = ((n, word) for n, line in self._lines for word in line.split())

    def cells(self) -> Iterator[Reading[Pair]]:
        if "M" in self._kind:
            self._word("the vehicle type")
        begin, end, factor = *UNTIMED, 1.0
        if "N" not in self._kind:
            begin, end = self._time("the start time"), self._time("the end time")
            factor = self._number("the factor")
        if begin >= end:  # VISUM writes 0.00 0.00 for a matrix that has no times.
            begin, end = UNTIMED
        for pair in self._listed_pairs() if self._kind[1] == "O" else self._all_pairs():
            trips = factor * self._number(f'the trips from "{pair[0]}" to "{pair[1]}"')
            yield Reading(pair, begin, end, trips, f"{self._path}, line {self._line}")

    def _listed_pairs(self) -> Iterator[Pair]:
        for line, origin in self._words:
            destination = self._word("a destination")
            yield origin, destination
            if self._line != line:
                self._line = line
                raise self._error("an origin, a destination and their trips", "fewer values")

    def _all_pairs(self) -> Iterator[Pair]:
        count = int(self._number("the number of zones"))
        names = [self._word("a zone's id") for _ in range(count)]
        yield from itertools.product(names, repeat=2)
        if extra := next(self._words, None):
            self._line = extra[0]
            raise self._error(f"no more than {count} by {count} cells", f'"{extra[1][:40]}"')

    def _word(self, wanted: str) -> str:
        if (found := next(self._words, None)) is None:
            raise self._error(wanted, "the end of the file")
        self._line, word = found
        return word

    def _number(self, wanted: str) -> float:
        word = self._word(wanted)
        if (value := parse_number(word.replace(",", "."))) is None or not 0 <= value <= 1e9:
            raise self._error(wanted, f'"{word[:40]}"')
        return value

    def _time(self, wanted: str) -> float:
        """7.30 is half past seven."""
        hours, minutes = divmod(round(100 * self._number(wanted)), 100)
        return hours * HOUR + minutes * 60

    def _error(self, wanted: str, found: str) -> InputError:
        return InputError(
            f"{self._path}, line {max(self._line, 1)}: expected {wanted}, but found {found}.\n"
            f"Check the matrix against VISUM's {self._kind[1]} format."
        )
