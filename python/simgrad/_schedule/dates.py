"""A table's dates, as working time from the project's start."""

import functools
import re
import statistics
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._io.data.dates import days_of, is_date
from simgrad._io.data.numbers import is_missing
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.units import Units

_ROLES = ("start", "finish", "actual start", "actual finish", "constraint date",
          "second constraint date")  # fmt: skip
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_EXCEL_EPOCH = np.datetime64("1899-12-30T00:00")
_SERIAL = re.compile(r"\d{5}(\.\d+)?")
# This is the day whose ordinal is 0.
_DAY_ZERO = np.datetime64("0000-12-31")
# Durations with no unit are days if they are within this factor of what their dates span.
_MAX_RATIO = 3


def date_text(text: str) -> str:
    """Drop Primavera's marks, "A" for actual and "*" for constrained, and spell a serial number."""
    text = re.sub(r"(?<=[\dM]) ?A$| ?\*$", "", text)
    if _SERIAL.fullmatch(text):
        return str(_EXCEL_EPOCH + round(float(text) * 1440))
    return "" if is_missing(text) else text


def is_marked_actual(text: str) -> bool:
    return re.search(r"\d(?: ?[AP]M)? ?A\*?$", text) is not None


@dataclass(eq=False)
class Dates:
    """The dates of a table, as moments: a day's ordinal plus the share of that day, or NaN.

    All columns are read together, as any may show the order of day and month. That is done only
    once a date is needed. The dates of `inactive` rows do not count. `lengths` has each task's
    whole duration, and NaN for other rows.
    """

    columns: TaskColumns
    inactive: Collection[int]
    lengths: Floats
    units: Units
    day_first: bool | None

    def has(self, role: str) -> NDArray[np.bool_]:
        return np.array([bool(text) for text in self._texts[role]])

    def require(self, role: str, rows: Iterable[int]) -> None:
        """Refuse a cell of these rows that holds something other than a date."""
        texts = self.columns.texts(role)
        for row in (row for row in rows if date_text(texts[row]) and not self._texts[role][row]):
            raise self.columns.cell_error(row, role, "is no date like 2020-03-31")

    @property
    def has_start(self) -> bool:
        return bool(self.has("start").any() or self.has("actual start").any())

    @functools.cached_property
    def first(self) -> float:
        """Return the moment at which the project starts."""
        return float(np.nanmin(self._current("start")))

    @property
    def first_day(self) -> str:
        return str(_DAY_ZERO + int(self.first))

    @property
    def is_week_assumed(self) -> bool:
        return not (self.units.states_week or self._named_week or self.days_per_week() == 7)

    def days_per_week(self) -> int | None:
        """Return the working days in a week, or None if that is unknown or not a whole number."""
        if self.units.unit.startswith("elapsed"):
            return 7
        if self._named_week and not self.units.states_week:
            return self._named_week
        week = self.units.days_per_week()
        return None if week is None or week % 1 else int(week)

    def working_days(self, moments: Floats, are_ends: Floats | bool, week: int) -> Floats:
        """Count from the first start. Where `are_ends` holds, a bare date means its evening."""
        known = np.append(np.nan_to_num(moments, nan=self.first), self.first)
        days = _DAY_ZERO + known.astype(np.int64)
        mask = self._working_week(week)
        shares = np.interp(known % 1 * 24, self._working_hours, [0, 0.5, 0.5, 1]).round(6)
        shares = np.where(known % 1 > 0, shares, np.append(np.ones(len(moments)) * are_ends, 0))
        counts = np.busday_count(days[-1], days, mask) + shares * np.is_busday(days, mask)
        return np.where(np.isnan(moments), np.nan, np.maximum(counts[:-1] - counts[-1], 0))

    def working_times(self, moments: Floats | Sequence[Floats], week: int) -> Floats:
        """Return `working_days` for a row of starts and a row of finishes."""
        starts = self.working_days(moments[0], False, week)
        return np.array([starts, self.working_days(moments[1], True, week)])

    def length_of_day(self, role: str, row: int, *, needs_evidence: bool = False) -> float:
        """Return a day's length in the project's unit, which becomes days if none was named."""
        units, columns = self.units, self.columns
        if not units.unit and not self._are_days(needs_evidence):
            raise columns.error(
                row,
                f'"{columns.header(role)}" places this task, but the durations have no unit.\n'
                'Name it in their heading, as in "Duration (days)".',
            )
        day = "elapsed days" if units.unit.startswith("elapsed") else "days"
        units.unit = units.unit or day
        return units.length_of(day, columns.alone(role, columns.peek(role)), row, True)

    def _are_days(self, needs_evidence: bool) -> bool:
        moments = [self._current("start"), self._current("finish")]
        starts, finishes = self.working_times(moments, self.days_per_week() or 5)
        spans = finishes - starts
        known = (spans > 0) & (self.lengths > 0)
        if not known.any():
            return not needs_evidence
        return bool(1 / _MAX_RATIO < np.median(self.lengths[known] / spans[known]) < _MAX_RATIO)

    def _current(self, end: str) -> Floats:
        """Return each row's actual start or finish, or else the planned one."""
        actual = self.moments[f"actual {end}"]
        return np.where(np.isnan(actual), self.moments[end], actual)

    @functools.cached_property
    def _named_week(self) -> int | None:
        """Return the working days of a calendar that is called "6 Day Workweek" or "7x24"."""
        names = " ".join(set(self.columns.peek("calendar")))
        weeks = set(re.findall(r"\b([4-7])(?:[ -]?day| ?x ?\d)", names, re.IGNORECASE))
        return int(weeks.pop()) if len(weeks) == 1 else None

    @functools.cached_property
    def _texts(self) -> dict[str, list[str]]:
        cells = {role: self.columns.peek(role) for role in _ROLES}
        cleaned = {text: date_text(text) for text in set().union(*cells.values())}
        dates = {text: own if is_date(own) else "" for text, own in cleaned.items()}
        return {
            role: ["" if row in self.inactive else dates[text] for row, text in enumerate(texts)]
            for role, texts in cells.items()
        }

    @functools.cached_property
    def moments(self) -> dict[str, Floats]:
        cells = [cell for texts in self._texts.values() for cell in enumerate(texts) if cell[1]]
        found = self._read(cells) if cells else np.empty(0)
        # A time of day that all dates share says nothing.
        if len(set((found % 1).round(5))) == 1:
            found = np.floor(found)
        moments = np.full((len(_ROLES), len(self.columns)), np.nan)
        moments[np.array([self.has(role) for role in _ROLES])] = found
        return dict(zip(_ROLES, moments, strict=True))

    def _read(self, cells: Sequence[tuple[int, str]]) -> Floats:
        table, texts = self.columns.table, [text for _, text in cells]
        named = [(at, text[:3].lower()) for at, text in enumerate(texts)]
        named = [(at, name) for at, name in named if name in _WEEKDAYS]

        def read(day_first: bool | None) -> Floats:
            return days_of(texts, day_first, lambda at, why: table.error(cells[at][0], why))

        if self.day_first is not None:
            return read(self.day_first)
        # MS Project writes the weekday, which often settles the order of day and month.
        fitting = []
        for day_first in (True, False) if named else ():
            try:
                days = read(day_first)
            except InputError:
                continue
            fitting += [days] * all(_WEEKDAYS[int(days[at] - 1) % 7] == name for at, name in named)
        return fitting[0] if len(fitting) == 1 else read(None)

    @functools.cached_property
    def _all(self) -> Floats:
        moments = np.concatenate(list(self.moments.values()))
        return np.asarray(moments[~np.isnan(moments)])

    @functools.cached_property
    def _working_hours(self) -> list[float]:
        """Return when work begins, pauses, resumes and ends. The default is MS Project's day."""
        hours = (self._all % 1 * 24).round(3)
        early, late = hours[(hours > 0) & (hours <= 9)].tolist(), hours[hours >= 16].tolist()
        return [statistics.mode(early or [8]), 12, 13, statistics.mode(late or [17])]

    def _working_week(self, week: int) -> list[bool]:
        """Return the working weekdays. They begin on Monday, unless a weekend day fits better."""
        weekdays = (self._all.astype(np.int64) - 1) % 7
        first = max((0, 6, 5), key=lambda day: np.count_nonzero((weekdays - day) % 7 < week))
        return [(day - first) % 7 < week for day in range(7)]
