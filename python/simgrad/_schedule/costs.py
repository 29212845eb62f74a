"""What it costs to save a unit of time on each task."""

import re

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.cells import Cell
from simgrad._io.data.numbers import numbers_of
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.units import Units, check_not_negative, unit_named

_RATE = re.compile(r"(.*)(?:/| per ) ?([^\d/]+)")


def costs_of(columns: TaskColumns, savings: Floats, units: Units) -> Floats:
    """Return each row's cost per unit saved, or NaN. `savings` are the most that each can save."""
    if "slope" in columns:
        return _amounts(columns, "slope", units)
    if "crash cost" in columns and "cost" in columns:
        extra = _amounts(columns, "crash cost", units) - _amounts(columns, "cost", units)
        for row in np.flatnonzero((extra < 0) | (extra > 0) & np.isnan(savings))[:1]:
            raise columns.error(
                row, "a crash cost needs a crash duration, and must not be under the normal cost."
            )
        return np.asarray(extra / np.where(savings > 0, savings, np.nan))
    role = "crash cost" if "crash cost" in columns else "cost"
    # In an export, "Cost" is that of the whole task.
    if role not in columns or (role == "cost" and columns.is_export):
        return np.full(len(columns), np.nan)
    columns.notes.append(
        f'"{columns.header(role)}" is taken as the cost of saving one unit of time.'
    )
    return _amounts(columns, role, units)


def _amounts(columns: TaskColumns, role: str, units: Units) -> Floats:
    """Parse a column of money, whose cells may have a currency sign and a unit of time."""
    cells, named = zip(*map(_amount_and_unit, columns.cells(role)), strict=True)
    table = columns.alone(role, cells)
    values = numbers_of(table, 0, columns.decimal)
    check_not_negative(table, values)
    rates = {row: named[row] or columns.unit(role) for row in np.flatnonzero(values > 0).tolist()}
    if not units.unit and len(set(rates.values())) == 1:
        return values
    for row, unit in rates.items():
        # Beside durations in calendar days, a cost per day is for those days.
        if unit != units.unit.removeprefix("elapsed "):
            values[row] /= units.length_of(unit, table, row, False)
    return values


def _amount_and_unit(cell: Cell) -> tuple[Cell, str]:
    if not isinstance(cell, str):
        return cell, ""
    rate = _RATE.fullmatch(cell)
    unit = unit_named(rate[2]) if rate else ""
    return (rate[1] if rate and unit else cell).strip("$€£¥ "), unit
