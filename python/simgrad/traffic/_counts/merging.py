"""Puts classes, lanes and days together, and keeps what lies in the scenario's time."""

import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

from simgrad._base.errors import InputError
from simgrad.traffic._counts.observations import Site
from simgrad.traffic._counts.paths import car_lanes
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.readings import (
    ALL_CLASSES,
    HOUR,
    UNTIMED,
    Counted,
    Notes,
    P,
    Reading,
    Spot,
    some,
    span_text,
)

Span = tuple[float, float]
T = TypeVar("T")

# A count with a digit too many is ten times its true value, but its neighbours vary.
SPIKE = 5.0
SPIKE_VEHICLES = 50.0

# Loops within this many metres of each other lie side by side.
_SECTION = 25.0
# Within this many metres of the stop line, drivers are in the lanes of their turns.
_SORTED = 30.0
# A day with no vehicle is a detector's fault where the other days have this many.
_SURELY_SOME = 20


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups: dict[Hashable, list[T]] = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _site_and_time(reading: Reading[P]) -> Hashable:
    place = reading.place
    return place.paths if isinstance(place, Site) else place, reading.begin, reading.end


def sum_classes(readings: Sequence[Reading[P]]) -> list[Reading[P]]:
    """Add up the classes of one file. A total stands for them all, and a repeat stays one."""
    found = []
    for group in grouped(readings, lambda own: (_site_and_time(own), own.day)):
        if totals := [reading for reading in group if reading.part == ALL_CLASSES]:
            found += totals
            continue
        by_class = grouped(group, lambda own: own.part)
        for repeat in range(max(map(len, by_class))):
            parts = [own[min(repeat, len(own) - 1)] for own in by_class]
            latest = next(own[repeat] for own in by_class if repeat < len(own))
            found.append(latest._replace(value=sum(part.value for part in parts)))
    return found


def timed_over(readings: Iterable[Reading[P]], span: Span) -> list[Reading[P]]:
    """Give the rows that have no times this span, and turn rates into numbers of vehicles."""
    found = []
    for reading in readings:
        if (reading.begin, reading.end) == UNTIMED:
            reading = reading._replace(begin=span[0], end=span[1])
        if reading.is_hourly:
            vehicles = reading.value * (reading.end - reading.begin) / HOUR
            reading = reading._replace(value=vehicles, is_hourly=False)
        found.append(reading)
    return found


def within(
    readings: Sequence[Reading[P]], span: Span, what: str, notes: Notes, *, prorates: bool = True
) -> list[Reading[P]]:
    """Cut rows to the span. One that has less than half of itself and of the span in it goes."""
    found = []
    for reading in readings:
        begin, end = max(reading.begin, span[0]), min(reading.end, span[1])
        length = reading.end - reading.begin
        if end - begin == length:
            found.append(reading)
        elif end - begin >= min(length, span[1] - span[0]) / 2:
            value = reading.value * (end - begin) / length if prorates else reading.value
            found.append(reading._replace(begin=begin, end=end, value=value))
            done = "were prorated, as if their flow were even" if prorates else "were cut to it"
            notes.add(reading.where, f"{what} that reach beyond the scenario's time {done}.")
        else:
            notes.add(reading.where, f"{what} outside the scenario's time were left out.")
    if readings and not found:
        own = min(r.begin for r in readings), max(r.end for r in readings)
        wanted = f"{span[0]:.10g} s on" if span[1] == UNTIMED[1] else span_text(*span)
        raise InputError(
            f"{readings[0].where}: the {what} are from {span_text(*own)}, but the scenario is from "
            f"{wanted}.\nSet the scenario's time with --begin and --end, or correct theirs."
        )
    return found


def sum_lanes(readings: Sequence[Counted], context: Context) -> list[Reading[Site]]:
    """Add up the lanes of each road. Some of its lanes never pass for the whole."""
    sites: list[Reading[Site]] = []
    spots: list[Reading[Spot]] = []
    for reading in readings:
        if isinstance(place := reading.place, Spot):
            spots.append(Reading(place, *reading[1:]))
        else:
            sites.append(Reading(place, *reading[1:]))
    labels = defaultdict(set)
    for spot in spots:
        labels[spot.place.edge].add(spot.place.lane)
    for group in grouped(spots, lambda own: (own.place.edge, own.begin, own.end, own.day)):
        edge = group[0].place.edge
        options = [(_seen_by(own, len(labels[edge]), context), own) for own in _sections(group)]
        # Loops further up the road count the same vehicles again.
        options.sort(key=lambda own: own[0] != context.places.road(edge))
        site, section = next(((s, own) for s, own in options if s), options[0])
        if site is None:
            where = f'{group[0].where} ("{context.places.road(edge).name}")'
            context.notes.add(where, "counts that cover only some lanes of a road were left out.")
            continue
        lanes = grouped(section, lambda own: own.place.lane)
        vehicles = sum(statistics.fmean(own.value for own in lane) for lane in lanes)
        _, begin, end, _, where, day, *_ = section[0]
        sites.append(Reading(site, begin, end, vehicles, where, day))
    return sites


def _sections(spots: list[Reading[Spot]]) -> Iterator[list[Reading[Spot]]]:
    """Yield the spots that lie side by side, from the end of the road. Last come all together."""
    ordered = sorted(spots, key=lambda own: own.place.to_end)
    section = [ordered[0]]
    for before, spot in itertools.pairwise(ordered):
        if spot.place.to_end - before.place.to_end > _SECTION:
            yield section
            section = []
        section.append(spot)
    yield section
    yield ordered


def _seen_by(section: list[Reading[Spot]], labels: int, context: Context) -> Site | None:
    """Return the road that some lanes make up, or the turns that only they lead to."""
    places = context.places
    edge = places.network.edges[section[0].place.edge]
    seen, needed = {own.place.lane for own in section}, car_lanes(edge)
    if any(isinstance(lane, str) for lane in seen):
        return places.road(edge.number) if len(seen) >= max(labels, len(needed)) else None
    unseen = [lane for lane in needed if edge.lanes.index(lane) not in seen]
    if not unseen:
        return places.road(edge.number)
    if max(own.place.to_end for own in section) > _SORTED:
        return None
    turns = []
    for onward in places.graph.after[edge.number]:
        origins = {c.origin for c in places.network.turns[edge.number, onward]}
        if any(edge.lanes.index(lane) in seen for lane in origins):
            if not origins.isdisjoint(unseen):
                return None
            turns.append((edge.number, onward))
    targets = " or ".join(places.network.edges[onward].id for _, onward in turns)
    return Site(tuple(sorted(turns)), f"{edge.id} to {targets}") if turns else None


def average_days(readings: Sequence[Reading[P]], notes: Notes) -> list[Reading[P]]:
    """Average the days at each site and time. Rows of one day stay apart, to be compared."""
    found: list[Reading[P]] = []
    days: Counter[str] = Counter()
    for group in grouped(readings, _site_and_time):
        by_day = grouped(group, lambda own: own.day) if len(group) > 1 else [group]
        if len(by_day) == 1:
            found += group
            continue
        days.update(own[0].day or "one with no date" for own in by_day)
        values = [statistics.fmean(reading.value for reading in own) for own in by_day]
        odd = _odd_days(values)
        for day in odd:
            text = "a day's count was left out, as it is 0 or many times that of the other days."
            notes.add(by_day[day][0].where, text)
        mean = statistics.fmean(value for day, value in enumerate(values) if day not in odd)
        found.append(group[0]._replace(value=mean, day=""))
    if days:
        notes.add(some(days, 7), f"the counts of these {len(days)} days were averaged.")
    return found


def _odd_days(values: list[float]) -> list[int]:
    busy = sorted(filter(None, values))
    most = max(SPIKE * busy[-2], busy[-2] + SPIKE_VEHICLES) if len(busy) > 2 else math.inf
    is_dead = bool(busy) and busy[0] >= _SURELY_SOME
    return [day for day, value in enumerate(values) if value >= most or (is_dead and not value)]


def counts_from_shares(
    shares: Sequence[Reading[Site]], counts: Sequence[Reading[Site]], notes: Notes
) -> list[Reading[Site]]:
    """A turn's share makes a count where the road that it comes from has one."""
    roads = {own[0].place.paths: own for own in grouped(counts, lambda own: own.place.paths)}
    found = []
    for share in shares:
        site = share.place
        own = roads.get((site.paths[0][:1],), [])
        if not (own := [c for c in own if share.begin <= (c.begin + c.end) / 2 < share.end]):
            notes.add(share.where, "shares of turns whose road has no count were left out.")
        found += [
            c._replace(place=site, value=c.value * share.value, where=share.where) for c in own
        ]
    return found


def mean_speeds(readings: Sequence[Reading[P]]) -> list[Reading[P]]:
    """Join lanes, classes and days by the harmonic mean, which keeps the time that was spent."""
    return [
        own[0]._replace(value=sum(r.weight for r in own) / sum(r.weight / r.value for r in own))
        if len(own) > 1
        else own[0]
        for own in grouped(readings, _site_and_time)
    ]
