"""The interval and the day of each row of a table."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from simgrad._io.data.dates import days_of, is_date
from simgrad._io.data.table import Table
from simgrad.traffic._counts.cells import numbers_in, texts_in
from simgrad.traffic._counts.clock import (
    Moment,
    clock_of,
    has_clocks,
    is_clock,
    moments_of,
    split_range,
)
from simgrad.traffic._counts.headings import Columns, time_unit
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.readings import HOUR, UNTIMED
from simgrad.traffic._sumo.xml import DAY

# Starts that lie further apart are those of separate periods, such as the two peak hours.
_WIDEST_SPACING = 3 * HOUR
_STATED_LENGTH = re.compile(r"\b([1-9]\d?)[- _]?min", re.I)


class Interval(NamedTuple):
    begin: float
    end: float
    day: str


def intervals_in(table: Table, sites: Sequence[Hashable], context: Context) -> list[Interval]:
    """Return each row's interval. `sites` tells the rows of one counter from those of another."""
    columns = Columns(table)
    days = [_day_in(text) for text in texts_in(table, columns.one("day"))]
    begin, end = _begin_column(table, columns), columns.one("end")
    if (timed := end if begin is None else begin) is None:
        return [Interval(*UNTIMED, day) for day in days]
    firsts, lasts = map(list, zip(*map(split_range, texts_in(table, timed)), strict=True))
    heading = table.header[timed]
    if (minute := columns.one("minute")) not in (None, timed) and time_unit(heading) == HOUR:
        firsts = [f"{h}:{m:0>2}" for h, m in zip(firsts, texts_in(table, minute), strict=True)]
    if begin is not None and end is not None:
        lasts = [split_range(text)[0] for text in texts_in(table, end)]
    rows: dict[str, int] = {}
    for row, (first, last) in enumerate(zip(firsts, lasts, strict=True)):
        rows.setdefault(first, row)
        rows.setdefault(last or first, row)
    if "qpkw" in map(str.casefold, table.header) and not time_unit(heading):
        heading += " (min)"  # That is the unit of dfrouter's tables.
    moments = moments_of(table, rows, heading, any(days), context)
    starts = [moments[text] for text in firsts]
    if all(lasts):
        lengths = _lengths_until(table, starts, [moments[text] for text in lasts])
    else:
        stated = [c for c in columns.all("duration") if c != timed]
        lengths = _lengths_from_spacing(table, starts, sites, stated, context)
        for row in itertools.compress(range(len(lasts)), lasts):
            own = table.with_rows([row])
            lengths[row] = _lengths_until(own, [starts[row]], [moments[lasts[row]]])[0]
    if begin is None and not any(lasts):
        starts = [_earlier(start, length) for start, length in zip(starts, lengths, strict=True)]
    starts = [s if s.day else s._replace(day=day) for s, day in zip(starts, days, strict=True)]
    placed = _on_scenario_clock(table, starts, context)
    return [Interval(s.seconds, s.seconds + n, s.day) for s, n in zip(placed, lengths, strict=True)]


def _day_in(text: str) -> str:
    moment = clock_of(text) if text else None
    return moment.day if moment else text


def _begin_column(table: Table, columns: Columns) -> int | None:
    if (column := columns.one("begin")) is not None:
        return column
    for column in columns.all("day"):
        if has_clocks(table, column):
            return column
    if "end" in columns:
        return None
    # Alone, a column such as "interval" says when, and not for how long, unless it never changes.
    for column in columns.all("duration", "minute"):
        texts = set(texts_in(table, column))
        if len(texts) > 1 or any(is_clock(text) or split_range(text)[1] for text in texts):
            return column
    return None


def _earlier(moment: Moment, length: float) -> Moment:
    seconds = moment.seconds - length
    return moment._replace(seconds=seconds % DAY if moment.is_clock else seconds)


def _lengths_until(table: Table, starts: list[Moment], ends: list[Moment]) -> list[float]:
    lengths = []
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        length = end.seconds - start.seconds
        if end.is_clock and length <= 0 and (length < -DAY / 2 or start.day != end.day != ""):
            length += DAY
        if length <= 0:
            raise table.error(row, "the interval does not end after it begins.\nCorrect its times.")
        # People end a quarter of an hour at 7:14, and databases at 7:14:59.
        is_inclusive = end.is_clock and start.seconds % 300 == 0 and length % 300 in (240, 299)
        lengths.append(length + (-length % 300 if is_inclusive else 0))
    return lengths


def _lengths_from_spacing(
    table: Table,
    starts: list[Moment],
    sites: Sequence[Hashable],
    stated: list[int],
    context: Context,
) -> list[float]:
    times = defaultdict(set)
    for site, start in zip(sites, starts, strict=True):
        times[site].add(start.seconds)
    gaps = {site: _gaps(own) for site, own in times.items()}
    spacings = Counter(min(own) for own in gaps.values() if own)
    usual = min(spacings, key=lambda gap: (-spacings[gap], gap), default=None)
    if stated and (lengths := _stated_lengths(table, stated[0], usual)):
        return lengths
    if usual is None:
        usual = _length_without_spacing(table, {start.seconds for start in starts}, context)
    # A wider spacing is a counter's own only if it is regular. Otherwise some rows are absent.
    own_spacing = {
        site: min(own)
        for site, own in gaps.items()
        if own and (min(own) < usual or (len(own) > 1 and len(set(own)) == 1))
    }
    return [own_spacing.get(site, usual) for site in sites]


def _gaps(times: set[float]) -> list[float]:
    return [b - a for a, b in itertools.pairwise(sorted(times)) if b - a <= _WIDEST_SPACING]


def _stated_lengths(table: Table, column: int, spacing: float | None) -> list[float] | None:
    texts = texts_in(table, column)
    if all(moments := [clock_of(text) for text in texts]):
        lengths = [moment.seconds for moment in moments if moment]
    elif all(text[:1].isdigit() and not split_range(text)[1] for text in texts):
        lengths = numbers_in(table, column).tolist()
        unit = time_unit(texts[0]) or time_unit(table.header[column])
        is_minutes = max(lengths) <= 60 and spacing != lengths[0]
        if unit is None and len(set(lengths)) > 1 and spacing:  # These number the intervals.
            return None
        lengths = [length * (unit or (60.0 if is_minutes else 1.0)) for length in lengths]
    else:
        return None
    is_possible = min(lengths) > 0 and (spacing is None or min(lengths) <= spacing)
    return lengths if is_possible else None


def _length_without_spacing(table: Table, starts: set[float], context: Context) -> float:
    if stated := _STATED_LENGTH.search(" ".join((table.title, *table.header))):
        return 60.0 * int(stated[1])
    length = HOUR
    if starts == {context.begin or 0.0} and context.end is not None:
        length = context.end - min(starts)
    context.notes.add(
        table.name,
        f"the rows have no end, so each was taken to last {length / 60:g} minutes. "
        'If they do not, add a column "end".',
    )
    return length


def _on_scenario_clock(table: Table, starts: list[Moment], context: Context) -> list[Moment]:
    """A scenario may run past midnight. In one of several days, the first date is its first day."""
    begin, end = context.begin or 0.0, context.end or 0.0
    if end <= DAY:
        return starts
    dates = [start.day for start in starts]
    if end - begin > DAY and all(map(is_date, set(dates))):
        days = days_of(dates, None, lambda row, text: table.error(row, _as_iso(text)))
        offsets = (DAY * (days - days.min() + begin // DAY)).tolist()
        return [Moment(s.seconds + offset) for s, offset in zip(starts, offsets, strict=True)]
    return [
        s._replace(seconds=s.seconds % DAY + DAY * (end // DAY - (s.seconds % DAY >= end % DAY)))
        if s.is_clock and s.seconds < begin
        else s
        for s in starts
    ]


def _as_iso(message: str) -> str:
    return message.partition("\n")[0] + "\nWrite dates as 2024-03-31."
