"""Times as people write them: seconds, times of day, dates with times, and ranges of these."""

import functools
import itertools
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from simgrad._io.data.dates import is_date
from simgrad._io.data.table import Table
from simgrad.traffic._counts.cells import numbers_in
from simgrad.traffic._counts.headings import spaced, time_unit
from simgrad.traffic._counts.ids import unprotected
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.readings import HOUR
from simgrad.traffic._sumo.xml import DAY

_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,3})(?::(?=\d+:\d+:)| days?, ))?(?P<hours>\d\d?)"
    r"(?:[:h.](?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?(?:m\.?)?|(?P<word>uhr))?",
    re.I,
)
_DATED = re.compile(r"(?P<day>.*?\w)[T ,]+(?P<clock>\d\d?(?::\d\d| ?[ap]m).*)", re.I)
_ZONE = re.compile(r" ?(Z|UTC|GMT|[A-Z]{1,3}[SDE]T)$|(?<=:\d\d:\d\d)(\.\d+)? ?[-+]\d\d(:?\d\d)?$")
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?", re.I)
_TO = re.compile(r"(?<=[\w.]) ?(?:[-_\u2013\u2014]|to|bis) ?(?=\d)")
_NUMBER = re.compile(r"-?\d[\d.,' ]*(e[-+]?\d+)? ?(s|sec|min|h)?", re.I)
_SHORTEST_INTERVAL = 20.0
_LATEST = 366 * DAY
# A spreadsheet's numbers for the days from 1982 to 2119.
_SERIAL_DAYS = (30_000, 80_000)


class Moment(NamedTuple):
    seconds: float
    day: str = ""
    is_clock: bool = True
    """Whether it is a time of day, and so comes round again after midnight."""


def is_day(text: str) -> bool:
    return is_date(text) or bool(_WEEKDAY.fullmatch(text))


@functools.lru_cache(4096)
def split_range(text: str) -> tuple[str, str]:
    """Return the two ends of a range such as "7:00-7:15". A single time has no second."""
    text = unprotected(text)
    if clock_of(text) is None:
        for cut in _TO.finditer(text[:100]):
            first, last = text[: cut.start()], text[cut.end() :]
            if _is_one_time(first) and _is_one_time(last):
                return _with_half_of(first, last), last
    return text, ""


def is_time(text: str) -> bool:
    return _is_one_time(split_range(text)[0])


def is_clock(text: str) -> bool:
    return clock_of(split_range(text)[0]) is not None


def has_clocks(table: Table, column: int) -> bool:
    """Return whether a column holds times of day, and not only dates."""
    moments = (clock_of(split_range(text)[0]) for text in table.sample(column))
    return any(moment and moment.seconds for moment in moments)


def _is_one_time(text: str) -> bool:
    return clock_of(text) is not None or bool(_NUMBER.fullmatch(text))


def _with_half_of(first: str, last: str) -> str:
    """In "4:00-4:15 PM" both are after noon, but in "11:45-12:00 PM" only the second is."""
    own, other = _CLOCK.fullmatch(first), _CLOCK.fullmatch(last)
    if not own or not other or own["half"] or not other["half"]:
        return first
    is_same = int(own["hours"]) % 12 <= int(other["hours"]) % 12
    return first + (" pm" if (other["half"] in "pP") == is_same else " am")


@functools.lru_cache(4096)
def clock_of(text: str) -> Moment | None:
    """Read a time of day, which may follow a date. It is taken as written, in whatever zone."""
    day = ""
    if len(text) > 80:
        return None
    if (dated := _DATED.fullmatch(text)) and is_day(dated["day"]):
        day, text = dated["day"], _ZONE.sub("", dated["clock"])
    elif is_date(text) and ":" not in text and not text.isdigit():
        return Moment(0.0, text)
    found = _CLOCK.fullmatch(text)
    if not found or not (found["half"] or found["word"] or re.search(r"[:h]", text)):
        return None
    hours = int(found["hours"])
    if found["half"] and hours <= 12:
        hours = hours % 12 + 12 * (found["half"] in "pP")
    minutes, seconds, days = (float(found[part] or 0) for part in ("minutes", "seconds", "days"))
    # A spreadsheet gives a time without a date one of its first days.
    day = "" if day.startswith(("1899-", "1900-")) else day
    return Moment(days * DAY + hours * HOUR + minutes * 60 + seconds, day)


def moments_of(
    table: Table, rows: Mapping[str, int], heading: str, is_dated: bool, context: Context
) -> dict[str, Moment]:
    """Read the distinct times of a table. `rows` has the first row in which each is found."""
    found, numeric = {}, []
    for text, row in rows.items():
        if moment := clock_of(text):
            found[text] = moment
        elif _NUMBER.fullmatch(text):
            numeric.append(text)
        else:
            problem = f'"{text[:40]}" is not a time' if text else "a time is missing"
            raise table.error(row, f"{problem}.\nWrite seconds, or a time of day such as 7:15.")
    if not numeric:
        return found
    if all(re.fullmatch(r"[012]?\d[.,](00|15|30|45)", text) for text in numeric) and any(
        not text.endswith("00") for text in numeric
    ):
        return found | {t: Moment(_from_hhmm(float(re.sub("[.,]", "", t)))) for t in numeric}
    own = table.with_column(heading, numeric, (table.rows[rows[text]][0] for text in numeric))
    values = numbers_in(own, 0).tolist()
    moments = _numbers_as_times(own, numeric, values, is_dated, context)
    for row, moment in enumerate(moments):
        if not 0 <= moment.seconds <= _LATEST:
            raise own.error(
                row,
                f'"{numeric[row]}" is not a time on the scenario\'s clock.\n'
                "Write seconds from 0, or the local time, as in 2024-03-05 07:15.",
            )
    return found | dict(zip(numeric, moments, strict=True))


def _numbers_as_times(
    table: Table, texts: list[str], values: list[float], is_dated: bool, context: Context
) -> list[Moment]:
    heading, ordered = table.header[0], sorted(set(values))
    gap = min((b - a for a, b in itertools.pairwise(ordered)), default=math.inf)
    unit = time_unit(texts[0]) or time_unit(re.sub(r"\d+\W?min\w*", "", heading, flags=re.I))
    could_be_hhmm = all(v % 1 == 0 and v % 100 < 60 and 0 <= v <= 2400 for v in values)
    is_marked = "hhmm" in spaced(heading) or any(re.fullmatch(r"0\d{3}", t) for t in texts)
    if could_be_hhmm and (is_marked or (unit == HOUR and ordered[-1] >= 100)):
        return [Moment(_from_hhmm(value)) for value in values]
    if unit:
        return [Moment(value * unit, is_clock=unit == HOUR) for value in values]
    if could_be_hhmm and ordered[-1] >= 100 and _suits_hhmm(ordered, gap, is_dated, context):
        context.notes.add(table.name, f"times such as {ordered[-1]:g} were read as times of day.")
        return [Moment(_from_hhmm(value)) for value in values]
    if gap < 0.05 and (ordered[-1] <= 1 or _SERIAL_DAYS[0] < ordered[0] < _SERIAL_DAYS[1]):
        parts = (divmod(round(value * DAY / 60) * 60, DAY) for value in values)
        return [Moment(seconds, f"day {day:g}" * (day > 1)) for day, seconds in parts]
    if gap < _SHORTEST_INTERVAL:
        raise table.error(
            0,
            f"the times are only {gap:g} apart. Are they seconds, minutes or hours?\n"
            f'Name the unit in the heading, as in "{heading} (min)", or write times such as 7:15.',
        )
    return [Moment(value, is_clock=False) for value in values]


def _from_hhmm(value: float) -> float:
    return value // 100 * HOUR + value % 100 * 60


def _suits_hhmm(ordered: list[float], gap: float, is_dated: bool, context: Context) -> bool:
    """Tell 700, 715, 730 from seconds. Seconds come in whole minutes, or from the start."""
    first, last = ordered[0], ordered[-1]
    if first == (context.begin or 0):
        return first == 0 and (gap in (5, 10, 15, 30) or (gap == 100 and last >= 2300))
    if is_dated or (gap < math.inf and gap % 60 != 0):
        return True
    return context.begin is not None and last < context.begin <= _from_hhmm(last)
