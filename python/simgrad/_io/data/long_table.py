"""Reports from a table with a row for each time, and a column for each series."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._io.data import line_list
from simgrad._io.data.cells import Cell, Formula
from simgrad._io.data.numbers import is_number
from simgrad._io.data.reports import (
    UNNAMED,
    Reading,
    Reports,
    Rows,
    advice_to_pick,
    check_not_merged,
    chosen,
    difference,
    regions_of,
)
from simgrad._io.data.table import Table, plain, says_total, text_of
from simgrad._io.data.time_order import unwrapped
from simgrad._io.data.times import Clock, Times, label_of
from simgrad._io.data.totals import stated_totals


def read(
    table: Table, columns: Sequence[str], counts: Collection[str], how: Reading
) -> dict[str, Reports]:
    places = list(map(table.column, columns))
    taken = {*places, *map(table.column, filter(None, [how.by]))}
    clock = Clock.of(table, how.time, taken, how.day_first)
    table = _data_rows(table, clock, places)
    # From all rows, as any of them may show the order of day and month.
    times = clock.read(table)
    kept = chosen(table, how.where)
    table, times = table.keeping(kept), times.of(kept)
    check_not_merged(table, [table.column(name) for name in counts])
    values = np.array([how.numbers(table, place) for place in places])
    regions = regions_of(table, how.by)
    if UNNAMED in regions:  # A sheet may name each region on its first row alone.
        message = f'this row has no "{how.by}".\nGive each row its own.'
        raise table.error(regions[UNNAMED][0], message)
    may_be_list = set(columns) <= set(counts) and not any(stated_totals(columns, how.totals))
    if may_be_list and line_list.marks_cases(table, times, values, regions):
        return line_list.tally(table, [times] * len(places), np.nan_to_num(values), regions, how)
    found = {}
    for region, listed in regions.items():
        rows = _distinct(table, listed, times, values, {*places, *clock.columns})
        own = unwrapped(replace(table, rows=[table.rows[row] for row in rows]), times.of(rows))
        order = np.argsort(own.values)
        lines = np.tile([table.rows[row][0] for row in rows[order]], (len(places), 1))
        repeats = len(listed) - len(rows)
        notes = (f"{repeats} rows repeat another, and were counted once.",) * bool(repeats)
        headings = [table.header[place] for place in places]
        found[region] = Reports(own.of(order), values[:, rows[order]], lines, headings, notes)
    return found


def _data_rows(table: Table, clock: Clock, places: Sequence[int]) -> Table:
    """Without a row of units, rules, a total, and notes below."""

    def is_data(time: Cell, values: list[Cell], cells: list[Cell]) -> bool:
        text = text_of(time)
        has_time = any(letter.isdigit() for letter in text[:24]) and len(text) < 36
        if not has_time and any(map(says_total, cells)):
            return False
        is_note = sum(cell != "" for cell in cells) == 1 and any(map(str.isspace, text))
        has_values = any(is_number(value) or isinstance(value, Formula) for value in values)
        return has_values or (has_time and not is_note)

    values = zip(*map(table.raw_cells, places), strict=True)
    times = table.raw_cells(clock.columns[0])
    rows = zip(times, values, table.rows, strict=True)
    kept = [is_data(time, list(own), row[1]) for time, own, row in rows]
    heading, header = plain(table.header[clock.columns[0]]), list(map(plain, table.header))
    for row in np.flatnonzero(~np.array(kept) & (np.cumsum(kept) > 0)).tolist():
        if (
            heading
            and plain(times[row]) == heading
            and list(map(plain, table.rows[row][1])) != header
        ):
            raise table.error(row, "a second table begins here.\nGive each its own file.")
    table = table.keeping(kept)
    if not table.rows:
        raise InputError(f"{table.name}: there are no rows of data.")
    return table


def _distinct(table: Table, rows: Rows, times: Times, values: Floats, used: set[int]) -> Rows:
    """A row that is repeated whole counts once, and any other time that comes again is an error."""
    ordered = rows[np.argsort(times.values[rows], kind="stable")]
    repeats = np.flatnonzero(np.diff(times.values[ordered]) == 0)
    for first, second in zip(ordered[repeats].tolist(), ordered[repeats + 1].tolist(), strict=True):
        differing = difference(table, first, second, used)
        if differing or not np.array_equal(values[:, first], values[:, second], equal_nan=True):
            fix = (
                advice_to_pick(table, *differing) if differing else "Keep one row, or add them up."
            )
            label = label_of(times.values[second], times.is_dated)
            raise table.error(
                second,
                f"{label} is also on line {table.rows[first][0]}.\n{fix} {line_list.ADVICE}",
            )
    return np.setdiff1d(rows, ordered[repeats + 1])
