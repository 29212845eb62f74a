"""Times in several units, and the working calendar that relates them."""

import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._io.data.cells import Cell
from simgrad._io.data.numbers import numbers_of
from simgrad._io.data.table import Table

# "m" is left out: it is minutes in MS Project, and months in Primavera.
_SPELLINGS = {
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "d|dys?|days?|wd",
    "weeks": "w|wks?|weeks?",
    "months": "mos?|mons?|mths?|months?",
    "years": "y|yrs?|years?",
}
_ELAPSED = "elapsed "
_ELAPSED_DAYS = {"minutes": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7, "months": 30}
_USUAL = {"hours_per_day": 8.0, "days_per_week": 5.0, "days_per_month": 20.0}
_MAX_SETTINGS = {"hours_per_day": 24, "days_per_week": 7, "days_per_month": 31}
_SETTING_OF = {"minutes": "hours_per_day", "hours": "hours_per_day", "weeks": "days_per_week",
               "months": "days_per_month"}  # fmt: skip
_TIME = re.compile(r"(.*\d\.?) ?([^\W\d_][^\d]*)")
_TWO_TIMES = re.compile(r"(\d+) ?([a-z]+) ?(\d[\d.,]*) ?([a-z]+)", re.IGNORECASE)


@functools.lru_cache(maxsize=1024)
def unit_named(text: str) -> str:
    """Return a unit such as "days" or "elapsed weeks", or "" if the text spells none."""
    for unit, spellings in _SPELLINGS.items():
        pattern = rf"(?:(e|elapsed ?|calendar ?)|(?:work|working|business) ?)?(?:{spellings})\.?"
        if found := re.fullmatch(pattern, text.strip(), re.IGNORECASE):
            return _ELAPSED * bool(found[1]) + unit
    return ""


@dataclass(frozen=True)
class WorkingCalendar:
    """The working time that the user has stated. What was not stated is None."""

    hours_per_day: float | None = None
    days_per_week: float | None = None
    days_per_month: float | None = None

    def __post_init__(self) -> None:
        for name, limit in _MAX_SETTINGS.items():
            if (value := getattr(self, name)) is not None and not 0 < value <= limit:
                raise InputError(f"{name} must be over 0, and {limit} at most, not {value}.")


class WrittenTimes(NamedTuple):
    """A column's times as they are written. A cell such as "2d 4h" has two terms.

    `terms` has a row for each, `rows` says which of the `length` cells it is from, and `units`
    holds what that cell names. `heading` is the unit that the column's heading names.
    """

    terms: Table
    length: int
    rows: list[int]
    values: Floats
    units: list[str]
    heading: str

    @property
    def named(self) -> set[str]:
        """Return the units that are used. Zeros do not count, as they are the same in any unit."""
        pairs = zip(self.units, self.values.tolist(), strict=True)
        return {unit or self.heading for unit, value in pairs if value > 0 or value < 0}


def times_of(
    column: Table, heading: str, decimal: str | None, units: Sequence[str] = ()
) -> WrittenTimes:
    """Parse a table of one column. `units` are those that another column gives its rows."""
    terms = [
        (row, line, number, unit or (units[row] if units else ""))
        for row, (line, (cell,)) in enumerate(column.rows)
        if cell != ""
        for number, unit in _terms(cell)
    ]
    table = replace(column, rows=[(line, [number]) for _, line, number, _ in terms])
    rows, named = [term[0] for term in terms], [term[3] for term in terms]
    values = numbers_of(table, 0, decimal)
    return WrittenTimes(table, len(column.rows), rows, values, named, heading)


def check_not_negative(column: Table, values: Floats) -> None:
    for row in np.flatnonzero(values < 0)[:1]:
        what = f'"{column.header[0]}" is {values[row]:g}'
        raise column.error(row, f"{what}, and must not be negative.")


def _terms(cell: Cell) -> list[tuple[Cell, str]]:
    if not isinstance(cell, str) or cell.isdigit():
        return [(cell, "")]
    # MS Project marks an estimate with "?", and Primavera a calculated duration with "*".
    text = " ".join(cell.split()).rstrip("?* ") or cell
    if (two := _TWO_TIMES.fullmatch(text)) and unit_named(two[2]) and unit_named(two[4]):
        return [(two[1], unit_named(two[2])), (two[3], unit_named(two[4]))]
    if not (found := _TIME.fullmatch(text)):
        return [(text, "")]
    # The parser of numbers deals with a word that is no known unit, such as the "k" of "5k".
    return [(found[1], unit) if (unit := unit_named(found[2])) else (text, found[2].lower())]


class Units:
    """Converts times to the one `unit` of a project, which is "" if nothing names it.

    The usual calendar of MS Project and Primavera is assumed only for units in cells, and only if
    `may_assume` says that the table could be theirs.
    """

    def __init__(
        self, durations: Sequence[WrittenTimes], calendar: WorkingCalendar, may_assume: bool
    ) -> None:
        self._calendar, self._may_assume = calendar, may_assume
        self._assumed: dict[str, float] = {}
        self._has_shared_out = False
        named = set().union(*(times.named for times in durations)) - {""}
        heading = next((times.heading for times in durations if times.named - {""}), "")
        self.unit = heading or _common_unit(named)

    def durations(self, times: WrittenTimes) -> Floats:
        """Convert a column of durations, with NaN for an empty cell."""
        check_not_negative(times.terms, times.values)
        if "" in (named := times.named) and (others := named - {"", "days"}):
            term = next(t for t, unit in enumerate(times.units) if not unit and times.values[t] > 0)
            raise times.terms.error(
                term,
                f"{times.values[term]:g} has no unit, and other times are in {min(others)}.\n"
                f'Write it, or name one unit for all such: "{times.terms.header[0]} (days)".',
            )
        self.unit = self.unit or _common_unit(named - {""})
        return self._converted(times)

    def lags(self, times: WrittenTimes) -> Floats:
        """Convert a column of lags, with 0 for an empty cell."""
        if not self.unit and "days" in times.named:
            self.unit = "days"
        return np.nan_to_num(self._converted(times))

    def length_of(self, unit: str, table: Table, row: int, is_in_cell: bool) -> float:
        """Return the length of a unit that this row names, in the project's unit."""
        if unit in ("", self.unit):
            return 1.0
        if not self.unit:
            raise table.error(
                row,
                f'"{table.header[0]}" has a time in {unit}, but the durations have no unit.\n'
                'Name theirs in the heading, as in "Duration (days)".',
            )
        own, target = unit.removeprefix(_ELAPSED), self.unit.removeprefix(_ELAPSED)
        both = f"times are in both {unit} and {self.unit}"
        if own not in _ELAPSED_DAYS or target not in _ELAPSED_DAYS:
            raise table.error(row, f"{both}.\nGive all in one unit, or in hours, days and weeks.")
        length = 1.0
        if own != unit and target != self.unit:
            return _ELAPSED_DAYS[own] / _ELAPSED_DAYS[target]
        # An elapsed week is a working week, whatever the calendar.
        if own != unit:
            length, own = _ELAPSED_DAYS[own] / 7, "weeks"
        if target != self.unit:
            length, target = 7 / _ELAPSED_DAYS[target], "weeks"
        if own == target or {own, target} == {"minutes", "hours"}:
            return length * _ELAPSED_DAYS[own] / _ELAPSED_DAYS[target]
        needed = [_SETTING_OF[name] for name in (own, target) if name != "days"]
        unknown = [name for name in needed if getattr(self._calendar, name) is None]
        if unknown and not (is_in_cell and self._may_assume):
            flags = " and ".join("--" + name.replace("_", "-") for name in unknown)
            raise table.error(
                row, f"{both}, whose ratio depends on the calendar.\n"
                f"Give all in one unit, or state the calendar with {flags}.",
            )  # fmt: skip
        return length * self._days_in(own) / self._days_in(target)

    @property
    def states_week(self) -> bool:
        return self._calendar.days_per_week is not None

    def days_per_week(self) -> float | None:
        """Return the working days in a week, or None if they are neither stated nor assumed."""
        is_known = self._may_assume or self._calendar.days_per_week
        return self._days_in("weeks") if is_known else None

    def notes(self) -> Iterator[str]:
        if self._assumed:
            values = (f"{n:g} {name.replace('_per_', ' a ')}" for name, n in self._assumed.items())
            flags = ", ".join("--" + name.replace("_", "-") for name in self._assumed)
            yield (
                f"The file has no calendar, so the default one of MS Project and Primavera is "
                f"assumed: {', '.join(values)}. State another with {flags}."
            )
        if self._has_shared_out:
            days = self._calendar.days_per_week
            yield f"Elapsed time counts as {days:g}/7 as much working time, on any weekday."

    def _days_in(self, unit: str) -> float:
        if unit == "days":
            return 1.0
        name = _SETTING_OF[unit]
        value: float = getattr(self._calendar, name) or self._assumed.setdefault(name, _USUAL[name])
        return {"minutes": 1 / (60 * value), "hours": 1 / value}.get(unit, value)

    def _converted(self, times: WrittenTimes) -> Floats:
        values = times.values.copy()
        for term, (own, value) in enumerate(zip(times.units, values.tolist(), strict=True)):
            unit = own or times.heading
            if unit not in ("", self.unit) and abs(value) > 0:
                self._check_weekdays(times.terms, term, value, unit)
                values[term] *= self.length_of(unit, times.terms, term, bool(own))
        sums = np.full(times.length, np.nan)
        sums[times.rows] = 0.0
        np.add.at(sums, times.rows, values)
        return sums

    def _check_weekdays(self, table: Table, row: int, value: float, unit: str) -> None:
        """Refuse part of an elapsed week with no calendar, as it may or may not hold a weekend."""
        if not self.unit or unit.startswith(_ELAPSED) == self.unit.startswith(_ELAPSED):
            return
        days = value * _ELAPSED_DAYS.get(unit.removeprefix(_ELAPSED), 7)
        if unit.startswith(_ELAPSED) and abs(days / 7 - round(days / 7)) < 1e-9:
            return
        if self._calendar.days_per_week is None:
            raise table.error(
                row,
                f"how long {value:g} {unit} are in {self.unit} depends on the day of the week.\n"
                "Give all in one unit, or state --days-per-week to take the mean over the week.",
            )
        self._has_shared_out |= self._calendar.days_per_week < 7


def _common_unit(named: set[str]) -> str:
    if len(named) < 2:
        return next(iter(named), "")
    if named == {"minutes", "hours"}:
        return "hours"
    return _ELAPSED * all(unit.startswith(_ELAPSED) for unit in named) + "days"
