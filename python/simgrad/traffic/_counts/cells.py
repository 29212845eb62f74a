"""The texts and numbers in a table's columns."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.numbers import numbers_of
from simgrad._io.data.table import Table, text_of
from simgrad.traffic._counts.readings import Notes

_NO_DATA = -1


def texts_in(table: Table, column: int | None) -> list[str]:
    """Return a column's cells as text. A column that is not there is empty."""
    return [""] * len(table.rows) if column is None else list(map(text_of, table.cells(column)))


def wheres_in(table: Table) -> list[str]:
    return [f"{table.name}, line {line}" for line in table.lines]


def numbers_in(table: Table, column: int) -> Floats:
    """Return a column's numbers, with NaN for each gap. Signal controllers write * for one."""
    return numbers_of(
        table,
        column,
        missing=("*",),
        fix="Correct it, or leave the cell empty if the value is unknown.",
        fix_mark="Write the column with no mark for thousands, and with at most two decimals.",
    )


def amounts_in(table: Table, column: int, notes: Notes) -> Floats:
    """Return a column's numbers, none of which may be negative."""
    values = numbers_in(table, column)
    for row in np.flatnonzero(values < 0).tolist():
        if values[row] != _NO_DATA:
            problem = f'{values[row]:g} in column "{table.header[column]}" is negative.'
            raise table.error(row, f"{problem}\nCorrect it, or leave the cell empty.")
        notes.add(f"{table.name}, line {table.rows[row][0]}", "-1 was taken to mean unknown.")
        values[row] = np.nan
    return values
