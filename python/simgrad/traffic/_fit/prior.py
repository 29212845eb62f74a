"""What is expected of the flows before any count is seen, and how far they may stray from that."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._fit import candidates, gravity
from simgrad.traffic._fit.candidates import Candidates
from simgrad.traffic._fit.gauges import windows_of
from simgrad.traffic._fit.misfit import count_variances
from simgrad.traffic._fit.paths import PathFinder, Ways
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.schedule import assignment
from simgrad.traffic._network.roads import Edges


class Spread(NamedTuple):
    """Standard deviations of the logs of the factors that routes, or their periods, share."""

    everything: float
    traits: float
    """A factor on the deviations of the gravity model."""
    place: float
    """The trips from a place and those back to it share this one."""
    end: float
    pair: float
    route: float
    period: float
    end_and_period: float
    turn: float
    inside: float
    cost: float
    usual_surge: float
    """The share of a period's vehicles that is expected to come in one surge."""


FROM_NOTHING = Spread(2.0, 0.15, 1.2, 0.6, 0.6, 0.3, 0.4, 0.25, 0.5, 0.4, 0.16, 0.12)
FROM_MATRIX = Spread(0.2, 0.0, 0.1, 0.2, 0.3, 0.4, 0.3, 0.15, 0.0, 1.0, 0.0, 0.12)
FROM_VEHICLES = Spread(0.1, 0.0, 0.1, 0.15, 0.2, 0.2, 0.1, 0.1, 0.0, 1.0, 0.0, 0.004)

# Beside a given demand, routes that it lacks get this share of the traffic.
_UNLISTED = 0.005
_TRACE = 1e-3


@dataclass(frozen=True, eq=False)
class Prior:
    """Each array has a row per route."""

    routes: list[Edges]
    mean: Floats
    """Vehicles, with a column per period."""
    origin: Ints
    destination: Ints
    """These are places: an edge that leaves the map is one place with that which enters it."""
    traits: Floats
    is_given: Floats
    """Whether the scenario's own vehicles take it."""
    inner_ends: Floats
    costs: Floats
    turns: sparse.csr_array
    spread: Spread

    def of_routes(self, kept: Ints, stand_for: Floats) -> "Prior":
        rows = {
            n: getattr(self, n)[kept]
            for n in ("origin", "destination", "traits", "is_given", "inner_ends", "costs", "turns")
        }
        mean = self.mean[kept] * stand_for[:, None]
        return replace(self, routes=[self.routes[i] for i in kept], mean=mean, **rows)

    def factors(self) -> sparse.csr_array:
        """Return what each standard normal factor adds to the log of each route's flow."""
        own, size = self.spread, len(self.routes)
        places = max(self.origin.max(), self.destination.max()) + 1
        starts, ends = indicators(self.origin, places), indicators(self.destination, places)
        starts, ends = (
            sparse.diags_array(np.where(inner, own.inside, 1.0)) @ at
            for inner, at in zip(self.inner_ends.T, (starts, ends))
        )
        pairs = np.unique(self.origin * places + self.destination, return_inverse=True)[1]
        blocks = [
            sparse.csr_array(np.full((size, 1), own.everything)),
            sparse.csr_array(self.traits * own.traits * gravity.DEVIATIONS),
            own.place * (starts + ends),
            own.end * starts,
            own.end * ends,
            own.pair * indicators(pairs, pairs.max() + 1),
            own.turn * self.turns,
            own.route * sparse.eye_array(size),
        ]
        return sparse.csr_array(sparse.hstack(blocks))


def indicators(groups: Ints, count: int) -> sparse.csr_array:
    size = len(groups)
    return sparse.csr_array((np.ones(size), groups, np.arange(size + 1)), shape=(size, count))


def prior_of(
    graph: RoadGraph,
    observations: Observations,
    given: Demand,
    periods: Floats,
    rng: np.random.Generator,
) -> Prior:
    """The means come from the scenario's vehicles and the matrix, or else from the map."""
    paths = list(dict.fromkeys(p for own in observations.counts for p in own.site.paths))
    found = _candidates(graph, observations, paths, rng)
    ways = Ways.of(found.routes)
    counted = ways.way[PathFinder(paths, graph.size).find(ways)[0]]
    traits = gravity.route_traits(graph, ways, np.bincount(counted, minlength=len(found.routes)))
    if observations.zones:
        # Zones say where trips start, so of the map only the length of a trip still matters.
        traits[:, ~np.isin(np.arange(traits.shape[1]), gravity.BETWEEN_ZONES)] = 0.0
    weights = found.weight * np.exp(traits @ gravity.COEFFICIENTS)
    mean = np.outer(weights, np.diff(periods))
    seen = assignment(graph, found.routes, periods, windows_of(observations)) @ mean.ravel()
    mean *= max(sum(own.vehicles for own in observations.counts), 1.0) / (seen.sum() or mean.sum())
    routes, origin, destination = found.routes, found.origin, found.destination

    spread, is_given = FROM_NOTHING, np.zeros(len(routes), bool)
    has_matrix = any(own.vehicles for own in observations.matrix)
    if has_matrix:
        spread = FROM_MATRIX
        mean = _UNLISTED * mean + _from_matrix(graph, found, observations, periods)
    if len(given.route):
        used, route = np.unique(given.route, return_inverse=True)
        own = [given.routes[i] for i in used]
        vehicles = np.zeros((len(own), len(periods) - 1))
        np.add.at(vehicles, (route, period_of(given.depart, periods)), 1.0)
        vehicles += _TRACE * vehicles.mean(axis=1, keepdims=True)
        mean = np.vstack([mean / 2, vehicles / 2] if has_matrix else [_UNLISTED * mean, vehicles])
        routes, spread = [*routes, *own], spread if has_matrix else FROM_VEHICLES
        origin = np.append(origin, [way[0] for way in own])
        destination = np.append(destination, [way[-1] for way in own])
        traits = np.pad(traits, ((0, len(own)), (0, 0)))
        is_given = np.append(is_given, np.ones(len(own), bool))
    places = np.unique([origin, _entrances(graph, destination)], return_inverse=True)[1]
    centred = traits - np.average(traits, axis=0, weights=mean.sum(axis=1))
    inner = np.array([(not graph.enters[way[0]], not graph.exits[way[-1]]) for way in routes])
    inner &= not observations.zones
    by_site = defaultdict(float)
    for own in observations.counts:
        by_site[own.site.paths] += own.vehicles
    costs = spread.cost * (inner.sum(axis=1) + bool(observations.zones)) / np.sqrt(count_variances(np.array(list(by_site.values()))).mean())
    ways = Ways.of(routes)
    turn = graph.turns_along(ways)
    has = np.append(graph.turn_has_signal, False)[turn]
    turns = sparse.csr_array(
        (np.ones(has.sum()), (ways.way[has], turn[has])), shape=(len(routes), len(graph.turn_from))
    )
    return Prior(routes, mean, *places.reshape(2, -1), centred, is_given, inner, costs, turns, spread)


def period_of(times: Floats, periods: Floats) -> Ints:
    return np.searchsorted(periods[1:-1], times, side="right")


def _candidates(
    graph: RoadGraph, observations: Observations, paths: list[Edges], rng: np.random.Generator
) -> Candidates:
    ends = None
    if observations.zones:
        found = candidates.between_zones(graph, observations, rng)
        ends = np.zeros(graph.size), np.zeros(graph.size)
        for zone in observations.zones.values():
            for weights, edges in zip(ends, zone, strict=True):
                weights[list(edges)] = list(edges.values())
    else:
        found = candidates.between_roads(graph, rng)
    return Candidates.of(
        [*found.rows(), *candidates.through(graph, found, paths, ends, rng).rows()]
    )


def _from_matrix(
    graph: RoadGraph, found: Candidates, observations: Observations, periods: Floats
) -> Floats:
    number = {name: graph.size + i for i, name in enumerate(observations.zones)}
    trips: dict[tuple[int, int], Floats] = defaultdict(lambda: np.zeros(len(periods) - 1))
    covered = np.zeros(len(periods) - 1)
    for begin, end in {(own.begin, own.end) for own in observations.matrix}:
        covered += np.diff(periods.clip(begin, end))
    for own in observations.matrix:
        shares = np.diff(periods.clip(own.begin, own.end)) / (own.end - own.begin)
        trips[number[own.origin], number[own.destination]] += own.vehicles * shares
    pairs = zip(found.origin.tolist(), found.destination.tolist(), strict=True)
    mean = np.array([trips[pair] for pair in pairs]) * found.weight[:, None]
    # Where the matrix says nothing of a time, its mean rate stands in.
    silent = (np.diff(periods) - covered).clip(0)
    return np.asarray(mean + np.outer(mean.sum(axis=1), silent / covered.sum()))


def _entrances(graph: RoadGraph, destinations: Ints) -> Ints:
    """Return for each destination the edge on which trips come back from it, or else itself."""
    edges = graph.network.edges
    opposite = {(edge.end, edge.start): edge.number for edge in edges if graph.lanes[edge.number]}
    back = np.array([opposite.get((edge.start, edge.end), edge.number) for edge in edges])
    return np.where(
        destinations < graph.size, back[destinations.clip(max=graph.size - 1)], destinations
    )
