"""Numbered weeks, by ISO 8601 or by the CDC's MMWR."""

import re

import numpy as np
from epiweeks import Week

from simgrad._base.arrays import Floats
from simgrad._io.data.table import Refusal, words_of

YEAR_AND_WEEK = re.compile(r"(\d{4})[-/_ ]?((?:K?W|week|S) ?)?(\d\d?)", re.I)

_SYSTEMS = {"iso": "ISO", "kw": "ISO", "kalenderwoche": "ISO", "mmwr": "MMWR", "cdc": "MMWR"}
_NAMED_IN_TEXT = re.compile(r"\b(ISO|MMWR)[- ]?(?:8601 )?week", re.I)
_LAST_DAYS = {"ISO": "Sunday", "MMWR": "Saturday"}


def system_in(headings: str, title: str) -> str | None:
    """Return "ISO" or "MMWR" if the headings of the time's columns, or else the title, say so."""
    words = [word.removesuffix("week").removesuffix("year") for word in words_of(headings)]
    named = {_SYSTEMS[word] for word in words if word in _SYSTEMS} or {
        name.upper() for name in _NAMED_IN_TEXT.findall(title)
    }
    return named.pop() if len(named) == 1 else None


def week_ends(
    years: Floats, weeks: Floats, systems: list[str], refuse: Refusal
) -> tuple[Floats, tuple[str, ...]]:
    """Return the last day of each week, and a note if there was a choice among `systems`.

    They differ in which years have a week 53. The first that leaves the fewest gaps is taken.
    """
    valid = (years > 1000) & (years < 9999) & (weeks >= 1) & (weeks <= 53)
    if not (valid := valid & (years % 1 == 0) & (weeks % 1 == 0)).all():
        raise refuse(int(np.argmin(valid)), "this is not a year and a week from 1 to 53.")
    keys, same = np.unique(100 * years.astype(int) + weeks.astype(int), return_inverse=True)
    readings = {
        system: np.array([_last_day(*divmod(int(key), 100), system) for key in keys])
        for system in systems
    }
    whole = [system for system, ends in readings.items() if not np.isnan(ends).any()]
    if not whole:
        row = int(np.argmax(np.isnan(readings[systems[0]][same])))
        raise refuse(
            row,
            f"{years[row]:.0f} has no week 53 by {systems[0]}.\n"
            "Correct the year or the week, or use dates.",
        )
    system = min(whole, key=lambda system: np.sum(np.diff(readings[system]) > 7))
    note = f"Weeks were read as {system} weeks, which end on a {_LAST_DAYS[system]}."
    return readings[system][same], (note,) * (len(systems) > 1)


def _last_day(year: int, week: int, system: str) -> float:
    try:
        return Week(year, week, "iso" if system == "ISO" else "cdc").enddate().toordinal()
    except ValueError:
        return np.nan
