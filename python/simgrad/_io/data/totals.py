"""Recognising running totals, and turning them into a count for each report."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._io.data.table import Refusal, words_of

_CUMULATIVE = ("cumul", "kumul", "acumul", "accumul", "累计", "累計", "累積", "누적")
_CUMULATIVE_WORDS = {"cum", "cumsum", "cumcases", "cumdeaths", "ytd", "todate", "runningtotal"}
_TOTAL_WORDS = {"total", "totals", "totale", "totali", "totales", "tot", "gesamt"}
_PERIOD_WORDS = {
    *("daily", "weekly", "monthly", "perday", "perweek", "incidence", "incident", "increase"),
    *("newly", "nuovi", "nouveaux", "nouvelles", "neue", "nuevos", "novos", "nieuwe"),
}
_SPAN_WORDS = {"day", "today", "week", "month", "h", "hours"}
_EVENTS = (
    *("case", "death", "infect", "admi", "hosp", "posit", "confirm", "test", "recover", "report"),
    *("ill", "count", "diagnos", "decease", "patient", "covid", "icu", "onset"),
)
_PLACES = {
    *("york", "jersey", "mexico", "hampshire", "england", "orleans", "haven", "zealand", "south"),
    *("brunswick", "caledonia", "guinea", "delhi", "taipei", "castle"),
}
# A correction takes back less than this share of a total. A smaller total may lose a few cases.
_LARGEST_CORRECTION = 0.25
_FEW_CASES = 3


def named_total(heading: str) -> bool | None:
    """Return True if a heading names a running total, False if it names a count, or else None."""
    words = words_of(heading)
    terms = {*words, *map("".join, itertools.pairwise(words))}
    if terms & _CUMULATIVE_WORDS or any(word.startswith(_CUMULATIVE) for word in words):
        return not terms & {"non", "not"}
    for stem in ("new", "daily", "weekly", "total"):  # As in "newcases".
        if any(w.startswith(stem) and w.removeprefix(stem).startswith(_EVENTS) for w in words):
            terms.add("daily" if stem == "new" else stem)
    is_period = bool(terms & _PERIOD_WORDS) or _says_new(heading, words)
    # A "daily total" may be the day's count, or the total as of each day.
    if terms & _TOTAL_WORDS and terms & _SPAN_WORDS:
        return None
    return None if is_period == bool(terms & _TOTAL_WORDS) else not is_period


def _says_new(heading: str, words: list[str]) -> bool:
    """Return whether "new" means new cases, and is not part of a name such as New Zealand."""
    if "new" not in words:
        return False
    after = "".join(words[words.index("new") + 1 :][:1])
    is_name = after in _PLACES or (after and f"New {after.title()}" in heading)
    return not is_name or after.startswith(_EVENTS)


def stated_totals(headings: Sequence[str], given: bool | None) -> list[bool | None]:
    """Return which columns are totals. `given` decides the unclear headings, or else all."""
    named = list(map(named_total, headings))
    if given is None:
        return named
    # "Total" may also mean a sum over ages or wards.
    return [
        given if None not in named or own is None or _TOTAL_WORDS & set(words_of(heading)) else own
        for heading, own in zip(headings, named, strict=True)
    ]


def could_be_total(values: Floats) -> bool:
    """Return whether the values never fall, but for small corrections or a few faulty reports."""
    # Some publishers write 0 for a day with no report.
    reported = values[values != 0]
    rises = int(np.sum(np.diff(reported) > 0))
    return _mostly_rises(values) or (rises > 3 and _mostly_rises(reported))


def _mostly_rises(values: Floats) -> bool:
    steps = np.diff(values)
    falls = steps < 0
    if -steps[falls].sum() <= 0.1 * steps[~falls].sum():
        return True
    are_few = falls.sum() <= max(1, np.sum(~falls & (values[1:] > 0)) / 4)
    # After its peak a count falls again and again, and stays low.
    are_lone = not np.any(falls[1:] & falls[:-1])
    return bool(are_few and (are_lone or values[-1] >= (1 - _LARGEST_CORRECTION) * values.max()))


def check_total(column: str, values: Floats, first: int, is_named: bool, refuse: Refusal) -> None:
    """Refuse a fall, at `first` or later, that no correction explains."""
    values, skipped = values[max(first - 1, 0) :], max(first - 1, 0)
    peaks = np.maximum.accumulate(np.maximum(values, 0))
    slack = max(_FEW_CASES * (not np.any(values % 1)), 0.01 * peaks[-1])
    wrong = (peaks - values > np.maximum(_LARGEST_CORRECTION * peaks, slack)) | (values < 0)
    if is_named and not wrong.any() and not could_be_total(values):
        wrong = values < peaks
    if wrong.any():
        at = int(np.argmax(wrong))
        raise refuse(
            skipped + at,
            f'"{column}" falls from {peaks[at]:g} to {values[at]:g}, which a total cannot.\n'
            "Pass --no-totals if it is a count for each row. Otherwise correct or empty the wrong "
            "cell, name its value with --missing, or cut the series with --since or --until.",
        )


def dips(totals: Floats) -> NDArray[np.bool_]:
    """Return which totals lie below the two before them, though the next is back above those."""
    found = np.zeros(len(totals), bool)
    before, last, own, after = totals[:-3], totals[1:-2], totals[2:-1], totals[3:]
    found[2:-1] = (own < before) & (before <= last) & (last <= after)
    return found


def increments(totals: Floats) -> Floats:
    """Return the rise at each report. A downward correction is taken off the latest rises."""
    return np.diff(np.maximum(np.minimum.accumulate(totals[::-1])[::-1], 0), prepend=0)
