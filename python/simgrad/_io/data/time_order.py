"""Checks on the order of a table's rows, which find faults that sorting would hide."""

from dataclasses import replace

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.table import Table
from simgrad._io.data.times import Times, label_of

# The last weekday, month, hour, day of a month and day of a year.
_LAST_OF_A_CYCLE = (7, 12, 23, 24, 28, 29, 30, 31, 365, 366)


def unwrapped(table: Table, times: Times) -> Times:
    """Let a season's weeks count on past the new year, and refuse other times that start again.

    The times belong to one series, are all different, and follow the order of the table's rows.
    """
    values, weeks = times.values, times.weeks
    if times.is_dated:
        if weeks is not None:
            _check_years(table, values, weeks)
        _check_strays(table, values)
        return times
    ordered = np.sort(values)
    turn = _turn(values)
    if weeks is not None and ordered[0] >= 1 and 26 < ordered[-1] <= 53:
        if turn is not None and ordered[-1] - ordered[0] > 26:
            year = max(52, ordered[-1])
            note = f"Week 1 of the new year is counted as week {year + 1:g}."
            later = values + year * (values < turn)
            return replace(times, values=later, notes=(*times.notes, note))
        is_in_order = abs(np.sign(np.diff(values)).sum()) == len(values) - 1
        # Weeks 1 and 52 are neighbours in a season, and far apart in a year that has a gap.
        inner, outer = np.diff(ordered).max(initial=0), ordered[0] + 52 - ordered[-1]
        if inner > max(outer, 4) and (not is_in_order or inner > 26):
            early = int(np.argmin(values))
            raise table.error(
                early,
                f"does week {values[early]:g} come before week {ordered[-1]:g}, or after it?\n"
                "Add a column of years, or put a season's rows in their order.",
            )
    elif turn is not None and ordered[0] in (0, 1) and ordered[-1] in _LAST_OF_A_CYCLE:
        raise table.error(
            int(np.argmin(values)),
            f"the time goes from {ordered[-1]:g} back to {ordered[0]:g}.\n"
            "Give dates if it starts again there, and else sort the rows.",
        )
    return times


def _turn(values: Floats) -> float | None:
    """Return the first of times that run as 51, 52, 1, 2 do, from the top or from the bottom."""
    runs = [run for run in (values, values[::-1]) if np.sum(np.diff(run) < 0) == 1]
    return next((float(run[0]) for run in runs if len(run) > 2 and run[-1] < run[0]), None)


def _check_years(table: Table, ends: Floats, weeks: Floats) -> None:
    """Refuse weeks that carry their season's year, which puts some a year from their place."""
    steps, gaps = np.diff(weeks), np.diff(ends)
    is_forward = np.sum(gaps > 0) >= np.sum(gaps < 0)
    wrong = (np.abs(steps) > 45) & (gaps == 7 * steps) & ((gaps < 0) == is_forward)
    # In rows that are in no order, such neighbours say nothing.
    if wrong.any() and np.mean((gaps > 0) == is_forward) > 0.6 and np.median(np.abs(gaps)) == 7:
        row = int(np.argmax(wrong)) + 1
        raise table.error(
            row,
            f"week {weeks[row]:g} follows week {weeks[row - 1]:g}, but in the same year.\n"
            "Give each week its own year, and not its season's.",
        )


def _check_strays(table: Table, days: Floats) -> None:
    """Refuse a mistyped year among rows that are otherwise in order."""
    gaps = np.abs(np.diff(days))
    strays = (np.minimum(gaps[:-1], gaps[1:]) > 300) & (np.abs(days[2:] - days[:-2]) < 70)
    if strays.any() and np.sum(gaps > 300) == 2 * strays.sum() < len(gaps):
        row = int(np.argmax(strays)) + 1
        raise table.error(
            row,
            f"{label_of(days[row], True)} is far from the rows around it.\n"
            "Correct its year, or sort the rows.",
        )
