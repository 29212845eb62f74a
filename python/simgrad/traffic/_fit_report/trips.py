"""Where the fitted vehicles start, drive and end. Only those that depart in a period count."""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._network.roads import Edges, Network

Period = tuple[float, float]
Ends = tuple[str | None, str | None]


@dataclass(frozen=True)
class TripCount:
    """The vehicles from an origin to a destination. None stands for anywhere."""

    origin: str | None
    destination: str | None
    vehicles: int
    low: int
    """The fewest over the demands, as `high` is the most."""
    high: int
    before: float | None
    """In the given matrix, or else in the scenario's own demand."""


def _by_route(demand: Demand, period: Period) -> Counter[Edges]:
    departs = (period[0] <= demand.depart) & (demand.depart < period[1])
    found = Counter[Edges]()
    for route, vehicles in zip(*np.unique(demand.route[departs], return_counts=True), strict=True):
        found[demand.routes[route]] += int(vehicles)
    return found


def volumes(routes: Counter[Edges], period: Period) -> dict[Edges, float]:
    """Return the vehicles an hour whose routes use each road, and each turn."""
    found = Counter[Edges]()
    for route, vehicles in routes.items():
        for way in (*zip(route), *itertools.pairwise(route)):
            found[way] += vehicles
    return {way: vehicles * 3600 / (period[1] - period[0]) for way, vehicles in found.items()}


class TripTable:
    """Holds the vehicles on each route, for each demand and for the scenario's own."""

    def __init__(self, demands: Sequence[Demand], prior: Demand, period: Period) -> None:
        self.demands = [_by_route(demand, period) for demand in demands]
        self._prior, self._period = _by_route(prior, period), period

    def origins(self, network: Network) -> list[TripCount]:
        return self._grouped(lambda route: (network.edges[route[0]].id, None))

    def destinations(self, network: Network) -> list[TripCount]:
        return self._grouped(lambda route: (None, network.edges[route[-1]].id))

    def zone_pairs(self, observations: Observations) -> list[TripCount]:
        """Trips that start or end outside the zones are not among them."""
        zones = observations.zones
        starts = _zone_of_edges({name: zone.sources for name, zone in zones.items()})
        ends = _zone_of_edges({name: zone.sinks for name, zone in zones.items()})
        given: dict[Ends, float] = {}
        for cell in filter(lambda own: own.vehicles, observations.matrix):
            pair = cell.origin, cell.destination
            within = min(cell.end, self._period[1]) - max(cell.begin, self._period[0])
            share = max(within, 0.0) / (cell.end - cell.begin)
            given[pair] = given.get(pair, 0.0) + share * cell.vehicles
        rows = self._grouped(lambda route: (starts.get(route[0]), ends.get(route[-1])), given)
        return [row for row in rows if row.origin is not None and row.destination is not None]

    def _grouped(
        self, ends_of: Callable[[Edges], Ends], given: Mapping[Ends, float] | None = None
    ) -> list[TripCount]:
        """Return the busiest first."""
        prior, *demands = tables = [Counter[Ends]() for _ in range(len(self.demands) + 1)]
        for table, routes in zip(tables, (self._prior, *self.demands), strict=True):
            for route, vehicles in routes.items():
                table[ends_of(route)] += vehicles
        before, rows = given or prior, []
        for ends in dict.fromkeys(ends for table in (*demands, before) for ends in table):
            each = [table[ends] for table in demands]
            earlier = float(before.get(ends, 0)) if before else None
            rows.append(TripCount(*ends, each[0], min(each), max(each), earlier))
        return sorted(rows, key=lambda row: -row.vehicles)


def _zone_of_edges(weights: Mapping[str, Mapping[int, float]]) -> dict[int, str]:
    """An edge that several zones share goes to the one that has most of its trips there."""
    shares = [
        (weight / (total or 1.0), edge, zone)
        for zone, own in weights.items()
        for total in [sum(own.values())]
        for edge, weight in own.items()
    ]
    return {edge: zone for _, edge, zone in sorted(shares)}
