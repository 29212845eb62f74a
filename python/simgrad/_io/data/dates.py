"""Dates as people spell them. A dated time is a day's ordinal, plus the share of that day."""

import datetime
import functools
import re
from collections.abc import Sequence

import numpy as np
from dateutil import parser

from simgrad._base.arrays import Floats
from simgrad._io.data.table import Refusal

SECONDS_IN_A_DAY = 86_400

_MAX_LENGTH = 80
_CACHED_TEXTS = SECONDS_IN_A_DAY
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAY, _YEAR = r"\d\d?(?:st|nd|rd|th)?", r"\d\d(?:\d\d)?"
_NUMERIC = r"(\d{1,4})(?:[-/._年년] ?| )(\d\d?)(?:[-/._月월] ?| )(\d{1,4})[.日일]?"
_FORMS = (
    _NUMERIC,
    r"(?:1[89]|20)\d\d[01]\d[0-3]\d",
    rf"(?:{_DAY}(?: of)?|\d{{4}})\W*{_MONTH}\W*(?:{_YEAR}|\d)",
    rf"{_MONTH}\W*{_DAY}\W+{_YEAR}",
    r"\d{4}-W\d\d-[1-7]",
)
# dateutil fills in the parts that a text lacks, and takes those that are left over for a zone.
_WHOLE_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|X)?"  # R puts an X before a heading's digit.
    rf"(?P<date>{'|'.join(_FORMS)})(?:\.0)?"
    r"(?:(?:[T ,:]+|\ at\ )(?P<clock>(?:\d\d?:\d\d|\d\d?\ ?[ap]m|(?<=T)\d{4}).*?))?[*†]*",
    re.I,
)
_RANGE = re.compile(r"/| ?[-\u2013] ?| to ")


class _Spelling(parser.parserinfo):
    JUMP = [*parser.parserinfo.JUMP, *"年月日년월일"]  # noqa: RUF012

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """Follow POSIX, because dateutil's own rule moves with the year in which it runs."""
        return year if century_specified or year > 99 else year + (1900 if year > 68 else 2000)


_PARSER = parser.parser(_Spelling())


def is_date(text: str) -> bool:
    """Return whether a text has a year, a month and a day. The 30th of February passes."""
    return _parts(text) is not None


def _parts(text: str) -> re.Match[str] | None:
    """Match a date. A range of two whole dates counts by its last, as a week does."""
    if len(text) > _MAX_LENGTH:
        return None
    if found := _WHOLE_DATE.fullmatch(text):
        return found
    ranges = ((text[: cut.start()], text[cut.end() :]) for cut in _RANGE.finditer(text))
    return next((_WHOLE_DATE.fullmatch(b) for a, b in ranges if _WHOLE_DATE.fullmatch(a)), None)


def days_of(texts: Sequence[str], day_first: bool | None, refuse: Refusal) -> Floats:
    """Parse dates. The order of day and month must be given, unless only one fits them all."""
    distinct = list(dict.fromkeys(texts))
    orders = [day_first]
    if day_first is None and any(map(_short_parts, distinct)):
        orders = [True, False]
    readings = [[_moment(text, bool(order)) for text in distinct] for order in orders]
    whole = [[m for m in moments if m] for moments in readings if None not in moments]
    if not whole:
        text = distinct[max(moments.index(None) for moments in readings)]
        raise refuse(texts.index(text), f'"{text[:40]}" is not a date.\nWrite it as 2020-03-31.')
    if _has_year_first(distinct, whole):
        raise refuse(0, f'is the year in "{texts[0]}" first, or last?\nWrite it with four digits.')
    if (swapped := _first_swapped(distinct, whole[0])) is not None:
        raise refuse(
            texts.index(swapped),
            f'a spreadsheet seems to have swapped the day and the month in "{swapped[:10]}", and '
            "left other dates as text.\nImport the file again, with the right order of the two.",
        )
    for text, one, other in zip(distinct, whole[0], whole[-1], strict=True):
        if one != other:
            raise refuse(
                texts.index(text),
                f'is the date "{text}" day first, or month first?\n'
                "Say which with --dates dmy or --dates mdy.",
            )
    days = dict(zip(distinct, _in_one_zone(whole[0]), strict=True))
    return np.array([days[text] for text in texts])


def day_of(moment: datetime.datetime) -> float:
    """Return a moment's day ordinal plus the share of that day, in local time."""
    midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    return moment.toordinal() + (moment - midnight).total_seconds() / SECONDS_IN_A_DAY


def _short_parts(text: str) -> list[int]:
    """Return the numbers of a date that has no month's name and no leading four-digit year."""
    found = re.fullmatch(_NUMERIC, parts["date"]) if (parts := _parts(text)) else None
    return list(map(int, found.groups())) if found and len(found[1]) < 3 else []


def _moment(text: str, day_first: bool) -> datetime.datetime | None:
    if (found := _parts(text)) is None:
        return None
    try:
        date, clock = _date(found["date"], day_first), _clock(found["clock"] or "00:00")
    except (ValueError, OverflowError):
        return None
    return datetime.datetime.combine(date, clock) if date else None


# dateutil is slow, and a list of cases has far fewer days and times of day than rows.
@functools.lru_cache(_CACHED_TEXTS)
def _date(text: str, day_first: bool) -> datetime.date | None:
    if "-W" in text.upper():
        return parser.isoparse(text.upper()).date()
    parts = _short_parts(text)
    date = _PARSER.parse(text.replace("_", "-"), dayfirst=day_first and bool(parts)).date()
    # To dateutil the order is a wish, which it drops for a date that does not fit it.
    wanted = [date.day, date.month] if day_first else [date.month, date.day]
    return date if parts[:2] in ([], wanted) and 1000 < date.year < 9999 else None


@functools.lru_cache(_CACHED_TEXTS)
def _clock(text: str) -> datetime.time:
    """Parse a time of day. A zone that is only named is ignored, as such names are ambiguous."""
    moment = _PARSER.parse(f"2000-01-01 {text}", tzinfos=lambda _, offset: offset or 0)
    moment.utcoffset()  # This refuses an offset of a day or more.
    return moment.timetz()


def _has_year_first(texts: list[str], readings: list[list[datetime.datetime]]) -> bool:
    """Return whether dates such as 20-03-15 lie far closer together with the year first."""
    try:
        dates = [datetime.date(2000 + y, m, d) for y, m, d in map(_short_parts, texts)]
    except ValueError:
        return False
    span = min(max(moments) - min(moments) for moments in readings)
    return len(dates) > 2 and 10 * (max(dates) - min(dates)) < span


def _first_swapped(texts: list[str], moments: list[datetime.datetime]) -> str | None:
    """Find a date that a spreadsheet read in the wrong order, as it can up to each 12th."""
    kept = [m.date() for t, m in zip(texts, moments, strict=True) if _short_parts(t)]
    converted = {t: m.date() for t, m in zip(texts, moments, strict=True) if not _short_parts(t)}
    if not kept or not converted or any(date.day > 12 for date in converted.values()):
        return None
    swapped = [date.replace(month=date.day, day=date.month) for date in converted.values()]
    now, then = (max(own) - min(own) for own in ([*kept, *converted.values()], kept + swapped))
    return next(iter(converted)) if then < now else None


def _in_one_zone(moments: list[datetime.datetime]) -> list[float]:
    """Convert times within days to one zone, so that gaps hold. Daily reports keep their dates."""
    if len({moment.date() for moment in moments}) == len(set(moments)):
        return list(map(day_of, moments))
    zone = min(moments).tzinfo
    return [day_of(moment.astimezone(zone)) for moment in moments]
