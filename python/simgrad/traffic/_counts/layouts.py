"""Finds the table in a sheet, and brings a wide one into the form with one value in each row."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._io.data.cells import Cell
from simgrad._io.data.table import (
    MAX_ROWS_ABOVE_HEADER,
    Table,
    read_sheets,
    says_total,
    text_of,
)
from simgrad.traffic._counts.clock import is_clock, is_day, is_time
from simgrad.traffic._counts.directions import approach_of, turn_of
from simgrad.traffic._counts.headings import Columns, names_class, role_of
from simgrad.traffic._counts.readings import some

PLACE_ROLES = ("road", "lane", "detector", "label")
_TIME_ROLES = ("begin", "end", "day", "duration", "minute")
_NAMED_TIME = re.compile(r"(?P<name>[^\W\d_]*)[ _]?(?P<time>\d.*)")
_SUMMARY = re.compile(r"(sub|grand )?totals?\b.*|.* total|sum|summe|gesamt|average|mean", re.I)


def sheets_of(path: Path) -> list[Table]:
    """Return a file's sheets. Where it has several, their names say which each is."""
    sheets = [sheet for sheet in read_sheets(path) if sheet.rows]
    if not sheets:
        raise InputError(f"{path}: there are no rows of data.\nCheck that the file is whole.")
    if len(sheets) == 1:
        return sheets
    return [replace(sheet, name=f'{path}, sheet "{sheet.sheet}"') for sheet in sheets]


def table_of(sheet: Table, knows: Callable[[str], bool], value: str) -> Table | None:
    """Return a sheet's table, if it has one. `value` is the heading for a wide table's cells."""

    def rank(cells: list[Cell]) -> int:
        texts = [text_of(cell) for cell in cells if cell != ""]
        roles = {role_of(text)[0] for text in texts} - {""}
        if len(texts) < 2 or not roles:
            return 0
        is_wide = sum(map(is_time, texts)) > 1 or any(map(knows, texts))
        return len(roles) + (is_wide and role_of(texts[0])[0] != "")

    ranks = [rank(cells) for _, cells in sheet.rows[:-1][:MAX_ROWS_ABOVE_HEADER]]
    if not any(ranks):
        return None
    table = _with_units(sheet.below(ranks.index(max(ranks))))
    table = _with_times_named(table, knows)
    table = _by_interval(table, value) or _by_site(table, knows, value) or table
    table = _by_movement(table, value) or table
    labels = Columns(table).all("from", "to", "junction", *PLACE_ROLES, *_TIME_ROLES)
    table = table.keeping(not _is_summary(cells, labels, knows) for _, cells in table.rows)
    return _with_sheet_name(table)


def missing_columns(sheets: Sequence[Table], what: str, example: str) -> InputError:
    widest = max(sheets[0].rows[:MAX_ROWS_ABOVE_HEADER], key=lambda row: len(row[1]))
    seen = some((text_of(cell)[:40] for cell in widest[1] if cell != ""), 12)
    return InputError(
        f"{sheets[0].name}: there is no table of {what}. Line {widest[0]} has {seen}.\n"
        f"Give it a row of headings such as {example}, and rows below that."
    )


def with_constant(table: Table, heading: str, cell: Cell) -> Table:
    rows = [(line, [cell, *cells]) for line, cells in table.rows]
    return replace(table, header=[heading, *table.header], rows=rows)


def unpivoted(table: Table, wide: dict[int, str], key: str, value: str) -> Table:
    """Give each cell of the wide columns a row, in which `key` holds its column's label."""
    kept = [
        column
        for column, heading in enumerate(table.header)
        if column not in wide and role_of(heading)[0] not in ("", "count", "speed", "value")
    ]
    own = [table.cells(column) for column in kept]
    rows: list[tuple[int, list[Cell]]] = [
        (line, [*(cells[row] for cells in own), label, cell])
        for column, label in wide.items()
        for row, (line, cell) in enumerate(zip(table.lines, table.cells(column), strict=True))
    ]
    rows.sort(key=lambda row: row[0])
    return replace(table, header=[*(table.header[c] for c in kept), key, value], rows=rows)


def _is_summary(cells: list[Cell], labels: list[int], knows: Callable[[str], bool]) -> bool:
    texts = (cells[c] for c in (0, *labels) if c < len(cells))
    return any(
        isinstance(t, str) and _SUMMARY.fullmatch(t.rstrip(":")) and not knows(t) for t in texts
    )


def _with_units(table: Table) -> Table:
    """Join a row of units, below the headings, to them."""
    units = list(map(text_of, table.rows[0][1]))
    is_unit = re.compile(r"[(\[]?(-|s|min|h|hh:mm|mph|kph|veh|\w+/\w+|)[)\]]?").fullmatch
    if len(table.rows) < 2 or not all(map(is_unit, units)):
        return table
    pairs = zip(table.header, [*units, *[""] * len(table.header)], strict=False)
    header = [f"{name} ({unit})" if role_of(name)[0] else name for name, unit in pairs]
    return replace(table, header=header, rows=table.rows[1:], title=" ".join([table.title, *units]))


def _with_times_named(table: Table, knows: Callable[[str], bool]) -> Table:
    """Rename columns "from" and "to" that hold times, and a first column with no heading."""
    columns, header = Columns(table), list(table.header)
    has_place = any(role in columns for role in (*PLACE_ROLES, "junction"))
    for role, name in (("from", "begin"), ("to", "end")):
        for column in columns.all(role):
            sample = table.sample(column)
            are_numbers = has_place and all(map(is_time, sample)) and not all(map(knows, sample))
            if name not in columns and sample and (are_numbers or is_clock(sample[0])):
                header[column] = name
    if not header[0] and "begin" not in columns and any(map(is_clock, table.sample(0))):
        header[0] = "begin"
    return replace(table, header=header)


def _by_interval(table: Table, value: str) -> Table | None:
    """Unpivot a table with a column for each interval, such as "7:15" or "count_900"."""
    if "begin" in Columns(table):
        return None
    wide = dict(_timed_headings(table, value))
    if len(wide) < 2 and not any(map(is_clock, wide.values())):
        return None
    return unpivoted(table, wide, "begin", with_unit_of_title(value, table))


def _timed_headings(table: Table, value: str) -> Iterator[tuple[int, str]]:
    for column, heading in enumerate(table.header):
        if is_time(heading):
            yield column, heading
        elif (found := _NAMED_TIME.fullmatch(heading)) and is_time(found["time"]):
            if found["name"].casefold() == "h":
                yield column, f"{found['time']}:00"
            elif found["name"] == "X" or role_of(found["name"])[0] in (value, "begin"):
                yield column, found["time"]


def _by_site(table: Table, knows: Callable[[str], bool], value: str) -> Table | None:
    """Unpivot a table with a row for each interval, and a column for each road or detector."""
    columns = Columns(table)
    if any(role in columns for role in (*PLACE_ROLES, "from", "junction")):
        return None
    if not any(map(knows, table.header)):
        return None
    wide = {
        column: heading
        for column, heading in enumerate(table.header)
        if knows(heading) or (heading and not role_of(heading)[0] and not says_total(heading))
    }
    return unpivoted(table, wide, "id", with_unit_of_title(value, table))


def _by_movement(table: Table, value: str) -> Table | None:
    """Unpivot columns such as Left and Right beside an approach, or NB and SB beside a junction."""
    columns = Columns(table)
    if columns.all("approach", "road", "from"):
        key, wide = "movement", {c: h for c, h in enumerate(table.header) if turn_of(h)}
    else:
        key, wide = "approach", {c: h for c, h in enumerate(table.header) if approach_of(h)}
    if value != "count" or len(wide) < 2:
        return None
    return unpivoted(table, wide, key, with_unit_of_title(value, table))


def with_unit_of_title(value: str, table: Table) -> str:
    """A wide table has no heading for its values, so their unit may be in its title."""
    if value == "speed":
        unit = re.search(r"km/h|kph|mph|m/s|ft/s", table.title, re.I)
        return f"speed ({unit[0]})" if unit else value
    is_rate = re.search(r"\b(veh\w*|trips|kfz|pcu) ?(/|per) ?h|\bvph\b", table.title, re.I)
    return f"{value} (veh/h)" if is_rate else value


def _with_sheet_name(table: Table) -> Table:
    """A workbook may have a sheet for each day, or for each class of vehicles."""
    columns, name = Columns(table), table.sheet
    if name and is_day(name) and "day" not in columns:
        return with_constant(table, "date", name)
    is_class = names_class(name) and "class" not in columns
    return with_constant(table, "class", name) if is_class else table
