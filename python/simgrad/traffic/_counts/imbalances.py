"""Checks the counts against the balances of the network, and finds which count is to blame."""

import itertools
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from simgrad.traffic._counts.balances import Balance, balances, is_fast
from simgrad.traffic._counts.observations import Contradiction, Count, Zone
from simgrad.traffic._counts.paths import RoadGraph
from simgrad.traffic._counts.readings import HOUR, some
from simgrad.traffic._counts.series import Paths, Series, hourly, noise, when
from simgrad.traffic._network.roads import Edges

# Without zones, this share of the traffic may end or start on a street between two sites, and
# these vehicles an hour besides. Less does so on a freeway, or between a road and its own turns.
_STREET_ENDS = (0.5, 300.0)
_FEW_ENDS = (0.15, 30.0)


class _Window(NamedTuple):
    begin: float
    end: float
    vehicles: dict[Edges, float]


class _Breach(NamedTuple):
    balance: Balance
    windows: list[_Window]

    def total(self, sites: frozenset[Edges]) -> float:
        return sum(window.vehicles[site] for window in self.windows for site in sites)

    def overlaps(self, other: "_Breach") -> bool:
        starts = {window.begin for window in self.windows}
        return any(window.begin in starts for window in other.windows)


class Imbalances:
    def __init__(
        self,
        counts: Sequence[Count],
        series: Mapping[Paths, Series],
        graph: RoadGraph,
        zones: Mapping[str, Zone] | None,
    ) -> None:
        self._counts, self._graph = counts, graph
        self._series = {paths[0]: own for paths, own in series.items() if len(paths) == 1}
        self._breaches: list[_Breach] = []
        self._breaches_at: dict[Edges, list[_Breach]] = defaultdict(list)
        self._kept_at: dict[Edges, list[_Breach]] = defaultdict(list)
        seen = set()
        for balance in balances(graph, series, zones):
            windows = list(self._windows(balance))
            broken = self._broken(balance, windows)
            if not windows or (broken and balance[:2] in seen):
                continue
            found = _Breach(balance, broken or windows)
            for site in balance.some | balance.all:
                (self._breaches_at if broken else self._kept_at)[site].append(found)
            if broken:
                seen.add(balance[:2])
                self._breaches.append(found)

    def contradictions(self) -> Iterator[Contradiction]:
        reported: dict[Edges, list[_Breach]] = defaultdict(list)
        for breach in sorted(
            self._breaches, key=lambda own: len(own.balance.some | own.balance.all)
        ):
            sites = breach.balance.some | breach.balance.all
            # A wider balance that holds a broken one only tells of the same fault again.
            near = (own for site in sites for own in reported[site])
            if any(_is_part(own.balance, breach.balance) and own.overlaps(breach) for own in near):
                continue
            reported[min(sites)].append(breach)
            suspect = self._suspect(breach)
            suspects = self._rows(breach, suspect) if suspect else []
            rows = sorted(row for site in sites for row in self._rows(breach, site))
            yield Contradiction(self._text(breach, suspect), tuple(rows), tuple(suspects))

    def _windows(self, balance: Balance) -> Iterator[_Window]:
        """Yield the shortest times for which every site of a balance has a count."""
        series = {site: self._series[site] for site in balance.some | balance.all}
        begins = set.intersection(*(own.begins() for own in series.values()))
        ends = set.intersection(*(own.ends() for own in series.values()))
        for begin, end in itertools.pairwise(sorted(begins | ends)):
            found = {site: own.vehicles(begin, end) for site, own in series.items()}
            vehicles = {site: value for site, value in found.items() if value is not None}
            if len(vehicles) == len(series):
                yield _Window(begin, end, vehicles)

    def _broken(self, balance: Balance, windows: list[_Window]) -> list[_Window]:
        """A small error in every interval shows only in their sum, where storage counts once."""
        if broken := [window for window in windows if self._excess(balance, [window]) > 0]:
            rest = [window for window in windows if self._excess(balance, [window]) <= 0]
            return windows if self._excess(balance, rest) > 0 else broken
        return windows if self._excess(balance, windows) > 0 else []

    def _excess(self, balance: Balance, windows: list[_Window]) -> float:
        own = _Breach(balance, windows)
        more, less = own.total(balance.some), own.total(balance.all)
        spells = 1 + sum(a.end != b.begin for a, b in itertools.pairwise(windows))
        allowed = noise(more) + spells * balance.storage
        if balance.open_edges:
            is_few = not balance.storage and all(len(site) == 2 for site in balance.all)
            is_few = (is_few and balance.is_forward) or all(
                is_fast(self._graph, edge) for edge in balance.open_edges
            )
            share, per_hour = _FEW_ENDS if is_few else _STREET_ENDS
            allowed += share * more + per_hour * sum(w.end - w.begin for w in windows) / HOUR
        return more - less - allowed

    def _suspect(self, breach: _Breach) -> Edges | None:
        """Return the one site that another balance accuses, or that alone has nothing for it."""
        balance = breach.balance
        gap = breach.total(balance.some) - breach.total(balance.all)
        able = [s for s in balance.some if breach.total(frozenset([s])) >= gap / 2] + [*balance.all]
        for test in (self._is_accused, self._jumps, self._is_unsupported):
            if len(found := [site for site in able if test(site, breach, gap)]) == 1:
                return found[0]
        return None

    def _is_accused(self, site: Edges, breach: _Breach, _: float) -> bool:
        """Return whether a balance with none of the same other sites finds it off the same way."""
        own = breach.balance
        return any(
            (site in other.balance.some) == (site in own.some)
            and (other.balance.some | other.balance.all) & (own.some | own.all) == {site}
            and other.overlaps(breach)
            for other in self._breaches_at[site]
        )

    def _jumps(self, site: Edges, breach: _Breach, gap: float) -> bool:
        """Return whether a site's step from its own usual flow makes up most of the gap."""
        series, rows = self._series[site], set(self._rows(breach, site))
        places = [i for i, row in enumerate(series.rows) if row in rows]
        near = {j for i in places for j in range(max(i - 2, 0), i + 3)}.difference(places)
        rates = [hourly(self._counts[series.rows[j]]) for j in near if j < len(series.rows)]
        if not rates:
            return False
        hours = sum(window.end - window.begin for window in breach.windows) / HOUR
        step = breach.total(frozenset([site])) - statistics.median(rates) * hours
        return (step if site in breach.balance.some else -step) >= 0.6 * gap

    def _is_unsupported(self, site: Edges, breach: _Breach, gap: float) -> bool:
        """Return whether no sound balance would break if this site alone closed the gap."""
        is_high = site in breach.balance.some
        sites = breach.balance.some | breach.balance.all
        step = -gap if is_high else gap
        times = {window.begin for window in breach.windows}
        for balance, windows in self._kept_at[site]:
            during = [window for window in windows if window.begin in times]
            if len(during) == len(times) and (balance.some | balance.all) & sites == {site}:
                changed = [
                    w._replace(
                        vehicles=w.vehicles | {site: max(w.vehicles[site] + step / len(during), 0)}
                    )
                    for w in during
                ]
                if self._excess(balance, changed) > 0:
                    return False
        return True

    def _rows(self, breach: _Breach, site: Edges) -> list[int]:
        series = self._series[site]
        return [row for window in breach.windows for row in series.covering(*window[:2])]

    def _text(self, breach: _Breach, suspect: Edges | None) -> str:
        def named(sites: frozenset[Edges]) -> str:
            firsts = (self._counts[self._rows(breach, site)[0]] for site in sorted(sites))
            return some(f"{count.site.name} ({count.where})" for count in firsts)

        balance, windows = breach
        time = when(windows[0].begin, windows[-1].end)
        if any(a.end != b.begin for a, b in itertools.pairwise(windows)):
            time = f"in {len(windows)} intervals {time}"
        way = "must go on over" if balance.is_forward else "must have come over"
        text = (
            f"{named(balance.some)}: {breach.total(balance.some):,.0f} vehicles {time}. They {way} "
            f"{named(balance.all)}, but only {breach.total(balance.all):,.0f} were counted there."
        )
        if balance.open_edges:
            text += f" The rest would have to {'end' if balance.is_forward else 'start'} between."
        if suspect:
            text += f" The other counts speak against {self._series[suspect].site.name}."
        return text


def _is_part(small: Balance, large: Balance) -> bool:
    return small.some <= large.some and small.all <= large.all
