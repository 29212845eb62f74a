"""A table's times: dates, numbers, or years and weeks."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._io.data.dates import SECONDS_IN_A_DAY, day_of, days_of, is_date
from simgrad._io.data.numbers import is_number, numbers_of
from simgrad._io.data.table import Table, plain, text_of, words_of
from simgrad._io.data.weeks import YEAR_AND_WEEK, system_in, week_ends

_NAMES = ("date", "time", "day", "t", "week", "epiweek", "step", "timestamp", "datum", "days")
_YEAR = re.compile(r"(mmwr|iso|epi|cdc|)(?:year|yr|jahr)")
_WEEK = re.compile(
    r"(mmwr|iso|epi|cdc|)(?:week|wk|kw|(?:kalender)?woche|semaine|semana)(?:number|num|no\.?)?"
)
_LABEL = re.compile(r"^(?:k?w|wk|week|(day))[ _]?(?=\d+$)", re.I)
_STARTS = {"start", "starting", "begin", "beginning", "commencing", "from", "weekstartdate"}
_EXCEL_EPOCH = datetime.date(1899, 12, 30).toordinal()
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row. A week counts by its last day, or by its number if it has no year.

    `weeks` are the rows' week numbers, if they have them. With `are_starts`, a time is the start
    of the period that its row reports, and not the end.
    """

    values: Floats
    is_dated: bool
    weeks: Floats | None = None
    are_starts: bool = False
    notes: tuple[str, ...] = ()

    def of(self, rows: Any) -> "Times":
        weeks = None if self.weeks is None else self.weeks[rows]
        return replace(self, values=self.values[rows], weeks=weeks)


@dataclass(frozen=True)
class TimeColumns:
    """The columns that hold the time: one, a year and a week, or a year, a month and a day."""

    columns: tuple[int, ...]
    day_first: bool | None = None

    @classmethod
    def of(
        cls, table: Table, name: str | None, taken: set[int], day_first: bool | None
    ) -> "TimeColumns":
        free = {
            plain(own): i for i, own in reversed(list(enumerate(table.header))) if i not in taken
        }
        years = {found[1]: i for key, i in free.items() if (found := _YEAR.fullmatch(key))}
        # A file may have both kinds of week, each with its own year.
        weeks = {
            i: years.get(found[1], years.get("", min(years.values(), default=None)))
            for key, i in free.items()
            if (found := _WEEK.fullmatch(key))
        }
        pairs = {
            week: (year, week)
            for week, year in sorted(weeks.items())
            if year is not None and not has_times(table.sample(week), table.header[week])
        }
        if name is not None:
            parts = [name] if table.has(name) else name.split(",")
            if len(parts) > 3:
                raise InputError("--time takes a column, YEAR,WEEK or YEAR,MONTH,DAY.")
            columns = tuple(map(table.column, parts))
            return cls(pairs.get(columns[0], columns) if len(parts) == 1 else columns, day_first)
        if "date" not in free and pairs:
            return cls(min(pairs.values()))
        named = [free[key] for key in _NAMES if key in free] + sorted(weeks)
        dated = [i for i in sorted(free.values()) if has_times(table.sample(i), table.header[i])]
        if not dated and {"year", "month", "day"} <= free.keys():
            return cls((free["year"], free["month"], free["day"]))
        likely = [i for i in named if i in dated] or dated or named
        if not likely or (len(dated) > 1 and likely[0] not in named):
            listed = ", ".join(table.header)[:300]
            raise InputError(
                f"{table.name}: which column has the time? There are {listed}.\n"
                "Name it with --time."
            )
        return cls((likely[0],), day_first)

    def read(self, table: Table) -> Times:
        headings = " ".join(table.header[column] for column in self.columns)
        system = system_in(headings, table.title)
        if len(self.columns) == 3:
            parts = np.transpose([_numbers(table, column) for column in self.columns])
            texts = [f"{year:g}-{month:g}-{day:g}" for year, month, day in parts.tolist()]
            return Times(days_of(texts, self.day_first, table.error), True)
        if len(self.columns) == 2:
            years, weeks = (_numbers(table, column) for column in self.columns)
            name = table.header[self.columns[1]]
            if not _names_weeks(name) and not 31 < weeks.max() <= 53:
                raise InputError(
                    f'{table.name}: does "{name}" hold weeks?\n'
                    'If so, call it "week". Otherwise give a column of dates.'
                )
            return _weeks(table, years, weeks, [system] if system else ["MMWR", "ISO"])
        texts = list(map(text_of, table.cells(self.columns[0])))
        if _is_week(texts[0], headings):
            found = [YEAR_AND_WEEK.fullmatch(text) for text in texts]
            if None in found:
                row = found.index(None)
                raise table.error(row, f'"{texts[row][:40]}" is not a week.\nWrite it as 2020-W09.')
            years, weeks = np.array([one.group(1, 3) for one in found if one], float).T
            # 2020-W09 is ISO's notation.
            is_iso = re.search("[ws]", texts[0], re.I) and "epi" not in headings.lower()
            likely = ["ISO", "MMWR"] if is_iso else ["MMWR", "ISO"]
            return _weeks(table, years, weeks, [system] if system else likely)
        are_starts = not _STARTS.isdisjoint(words_of(headings))
        sample = [_LABEL.sub("", text) for text in table.sample(self.columns[0])]
        if has_times(sample) or not any(map(is_number, sample)):
            return Times(days_of(texts, self.day_first, table.error), True, None, are_starts)
        values = _numbers(table, self.columns[0])
        if values.min() > 1e8:
            seconds = values / (1 if values.min() < 1e11 else 1000)
            if seconds.max() > 1e11:
                raise table.error(int(np.argmax(values)), "this is not a time.\nUse dates.")
            return Times(_UNIX_EPOCH + seconds / SECONDS_IN_A_DAY, True, None, are_starts)
        if "dat" in headings.lower() and 15_000 < values.min() <= values.max() < 80_000:
            return Times(values + _EXCEL_EPOCH, True, None, are_starts)
        _check_not_coded(table, values, headings)
        are_weeks = _names_weeks(headings) or ((label := _LABEL.match(texts[0])) and not label[1])
        return Times(values, False, values if are_weeks else None)


def names_time(heading: str) -> bool:
    return plain(heading) in _NAMES


def is_labelled_time(text: str) -> bool:
    """Return whether a text has the form of "Week 3" or "day_12"."""
    return re.fullmatch(r"(week|day)[ _]?\d+", text, re.I) is not None


def has_times(texts: list[str], heading: str = "") -> bool:
    """Return whether most of these texts are dates, or weeks with their years."""
    return 2 * sum(is_date(text) or _is_week(text, heading) for text in texts) > len(texts)


def _check_not_coded(table: Table, values: Floats, heading: str) -> None:
    """Refuse dates that are written as numbers, such as 30.03 or 202052, which sort wrongly."""
    gaps = np.diff(np.unique(values))
    is_named = re.search("dat|month", heading, re.I) or _names_weeks(heading)
    has_fractions = np.any(values % 1) and np.allclose(100 * values, np.rint(100 * values))
    is_long = values.min() >= 10_000 and (is_named or np.all((values - 1) % 100 < 53))
    if ((is_named and has_fractions) or is_long) and not np.allclose(gaps, gaps[:1]):
        raise table.error(
            0,
            f'is "{text_of(values[0])}" a date or a week, written as a number?\n'
            'Write it as 2020-03-31 or 2020-W09. For plain numbers, count from 0 under "time".',
        )


def label_of(time: float, is_dated: bool) -> str:
    if not is_dated:
        return f"{time:.10g}"
    seconds = round((time - 1) * SECONDS_IN_A_DAY)
    moment = datetime.datetime.min + datetime.timedelta(seconds=seconds)
    return moment.isoformat(" ").removesuffix(":00").removesuffix(" 00:00")


def span_of(text: str, is_dated: bool) -> tuple[float, float]:
    """Return the first and the last time that an option means. A date means its whole day."""
    try:
        if not is_dated:
            return float(text), float(text)
        first = day_of(datetime.datetime.fromisoformat(text))
    except ValueError:
        wanted = "a date such as 2020-03-31" if is_dated else "a number"
        raise InputError(f'the data\'s times call for {wanted}, not "{text}".') from None
    days = 7 if YEAR_AND_WEEK.fullmatch(text) else ":" not in text
    return first, first + max(days - 0.5 / SECONDS_IN_A_DAY, 0)


def _names_weeks(heading: str) -> bool:
    return bool(_WEEK.fullmatch(plain(heading)) or re.search("(?<!bi)week", heading, re.I))


def _is_week(text: str, heading: str) -> bool:
    found = YEAR_AND_WEEK.fullmatch(text)
    return found is not None and bool(found[2] or (_names_weeks(heading) and len(text) > 5))


def _weeks(table: Table, years: Floats, weeks: Floats, systems: list[str]) -> Times:
    ends, notes = week_ends(years, weeks, systems, table.error)
    return Times(ends, True, weeks, notes=notes)


def _numbers(table: Table, column: int) -> Floats:
    cells = [_LABEL.sub("", c) if isinstance(c, str) else c for c in table.cells(column)]
    values = numbers_of(table.with_column(table.header[column], cells), 0)
    if len(empty := np.flatnonzero(np.isnan(values))):
        raise table.error(int(empty[0]), "this row has no time.\nGive it one, or delete it.")
    return values
