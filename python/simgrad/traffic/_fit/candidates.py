"""The routes that a fit may put traffic on."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._counts.observations import Observations, Trips, Zone
from simgrad.traffic._fit import gravity
from simgrad.traffic._fit.paths import PathFinder, Ways
from simgrad.traffic._fit.road_graph import RoadGraph, fastest, trees
from simgrad.traffic._network.roads import Edges

_MAX_ORIGINS, _MAX_PAIRS = 600, 6000
_MAX_ZONE_PAIRS, _MAX_LEGS, _NO_TRIPS = 20_000, 40_000, 0.01
# So many drivers each see the times in their own way, unless that would visit too many edges.
_DRIVERS, _FASTEST_WEIGHT, _MAX_VISITS = 4, 4.0, 40_000_000
# Pairs are drawn by this power of their expected flow, as the counts may well prove that wrong.
_HEDGE = 0.6
_ROUTES_PER_SITE, _DETOUR_SHARE = 6, 0.05
# A zone's trips take a slower source or sink less often, by a factor of e for this share of time.
_SLOWER = 0.15


class Candidates(NamedTuple):
    """Each field has a value per route. A route may be there twice, for two pairs of zones."""

    routes: list[Edges]
    origin: Ints
    destination: Ints
    """These are edges, or zones by their order, counted on from the last edge."""
    weight: Floats
    """How many pairs it stands for, times its share of its pair's trips."""

    @classmethod
    def of(cls, rows: Iterable[tuple[tuple[Edges, int, int], float]]) -> "Candidates":
        total: dict[tuple[Edges, int, int], float] = defaultdict(float)
        for key, weight in rows:
            if key[0]:
                total[key] += weight
        ends = np.array([key[1:] for key in total], np.int64).reshape(-1, 2).T
        return cls([key[0] for key in total], ends[0], ends[1], np.array(list(total.values())))

    def rows(self) -> Iterable[tuple[tuple[Edges, int, int], float]]:
        keys = zip(self.routes, self.origin.tolist(), self.destination.tolist(), strict=True)
        return zip(keys, self.weight.tolist(), strict=True)


def sample(sizes: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """Draw up to `count` systematically, by size. Return them, and how many each stands for."""
    chances = (sizes > 0).astype(float)
    if chances.sum() > count:
        falling = np.sort(sizes)[::-1]
        thresholds = np.cumsum(falling[::-1])[::-1][:count] / np.arange(count, 0, -1)
        chances = np.minimum(sizes / thresholds.min(), 1.0)
    marks = np.floor(np.append(0.0, np.cumsum(chances)) + rng.random())
    picked = np.flatnonzero((np.diff(marks) > 0) | (chances == 1))
    return picked, 1 / chances[picked]


def _choices(
    graph: RoadGraph, pairs: tuple[Ints, Ints], rng: np.random.Generator
) -> Iterable[tuple[int, Edges, float]]:
    """Yield the number of a pair of edges, a route, and the share of its drivers who take that."""
    drivers = min(_DRIVERS, _MAX_VISITS // (len(np.unique(pairs[0])) * graph.size or 1))
    for driver in range(drivers + 1):
        share = (1.0 if driver else _FASTEST_WEIGHT) / (drivers + _FASTEST_WEIGHT)
        for pair, route in enumerate(fastest(graph.costs(rng if driver else None), *pairs)):
            yield pair, route, share


def _end_weights(graph: RoadGraph, *, of_origins: bool) -> Floats:
    traits = gravity.end_traits(graph, of_origins=of_origins)
    return np.asarray(np.exp(traits @ gravity.COEFFICIENTS[: traits.shape[1]]) * (graph.lanes > 0))


def between_roads(graph: RoadGraph, rng: np.random.Generator) -> Candidates:
    """Trips may start and end on any road."""
    starts, ends = _end_weights(graph, of_origins=True), _end_weights(graph, of_origins=False)
    origins, origins_stand_for = sample(starts, _MAX_ORIGINS, rng)
    coefficients = gravity.COEFFICIENTS[len(gravity.END_TRAITS) :]
    parts = []
    for part, times, _ in trees(graph.costs(), origins):
        rows, targets = np.nonzero(np.isfinite(times))
        seconds, roots = times[rows, targets], origins[part][rows]
        beeline = np.linalg.norm(graph.end[targets] - graph.start[roots], axis=1)
        # The length is not known yet. It is guessed at half the usual speed, and so counts half.
        time, detour = gravity.trip_traits(seconds, seconds * np.median(graph.speed) / 2, beeline)
        flows = origins_stand_for[part][rows] * starts[roots] * ends[targets] * (roots != targets)
        sizes = (flows * np.exp(coefficients[0] * time + coefficients[1] / 2 * detour)) ** _HEDGE
        kept, stand_for = sample(sizes, 4 * _MAX_PAIRS, rng)
        weights = stand_for * origins_stand_for[part][rows[kept]]
        parts.append((roots[kept], targets[kept], weights, sizes[kept] * stand_for))
    if not parts:
        return Candidates.of(())
    roots, targets, weights, sizes = map(np.concatenate, zip(*parts, strict=True))
    kept, stand_for = sample(sizes, _MAX_PAIRS, rng)
    weights = weights[kept] * stand_for
    return Candidates.of(
        ((route, route[0], route[-1]), share * weights[pair])
        for pair, route, share in _choices(graph, (roots[kept], targets[kept]), rng)
    )


def between_zones(
    graph: RoadGraph, observations: Observations, rng: np.random.Generator
) -> Candidates:
    """Return the routes of the matrix's pairs, or with no matrix those of all pairs."""
    zones, number = observations.zones, zone_numbers(graph, observations)
    trips: dict[tuple[str, str], float] = defaultdict(float)
    for own in observations.matrix:
        trips[own.origin, own.destination] += own.vehicles
    pairs = list(trips) or [(a, b) for a in zones for b in zones if a != b]
    sizes = np.array([trips[pair] + _NO_TRIPS for pair in pairs])
    kept, stand_for = sample(sizes, _MAX_ZONE_PAIRS, rng)
    pairs = [pairs[i] for i in kept]
    legs = [
        (pair, *leg)
        for pair, (a, b) in enumerate(pairs)
        for leg in _legs(graph, zones[a], zones[b], max(_MAX_LEGS // len(pairs), 2), rng)
    ]
    table = np.array(legs).reshape(-1, 4).T
    of_pair, sources, sinks = table[:3].astype(np.int64)
    found = [row for row in _choices(graph, (sources, sinks), rng) if row[1]]
    if not found:
        return Candidates.of(())
    leg, shares = np.array([row[0] for row in found]), np.array([row[2] for row in found])
    routes = [row[1] for row in found]
    ways, pair = Ways.of(routes), of_pair[leg]
    seconds = graph.seconds_along(ways)[np.cumsum([len(route) for route in routes]) - 1]
    least = np.full(len(pairs), np.inf)
    np.minimum.at(least, pair, seconds)
    shares *= table[3][leg] * np.exp(-np.minimum((seconds / least[pair] - 1) / _SLOWER, 5.0))
    shares *= stand_for[pair] / np.bincount(pair, shares)[pair]
    return Candidates.of(
        ((route, number[pairs[own][0]], number[pairs[own][1]]), share)
        for route, own, share in zip(routes, pair.tolist(), shares.tolist(), strict=True)
    )


def unroutable(graph: RoadGraph, observations: Observations, found: Candidates) -> list[Trips]:
    """Return the cells of a matrix that got no route. Of one that was sampled, none is known."""
    if len({own[:2] for own in observations.matrix}) > _MAX_ZONE_PAIRS:
        return []
    number = zone_numbers(graph, observations)
    routed = set(zip(found.origin.tolist(), found.destination.tolist(), strict=True))
    cells = (own for own in observations.matrix if own.vehicles)
    return [own for own in cells if (number[own.origin], number[own.destination]) not in routed]


def zone_numbers(graph: RoadGraph, observations: Observations) -> dict[str, int]:
    return {name: graph.size + i for i, name in enumerate(observations.zones)}


def _legs(
    graph: RoadGraph, origin: Zone, destination: Zone, most: int, rng: np.random.Generator
) -> list[tuple[int, int, float]]:
    """Return sources and sinks with their weights: all pairs, or `most` drawn at random."""
    starts, ends = (
        {edge: weight for edge, weight in own.items() if weight > 0 and graph.lanes[edge]}
        for own in (origin.sources, destination.sinks)
    )
    if len(starts) * len(ends) <= most:
        return [(a, b, starts[a] * ends[b]) for a in starts for b in ends]
    drawn = (
        rng.choice(list(own), most, p=np.divide(list(own.values()), sum(own.values()))).tolist()
        for own in (starts, ends)
    )
    return [(a, b, 1.0) for a, b in zip(*drawn, strict=True)]


def through(
    graph: RoadGraph,
    known: Candidates,
    paths: Sequence[Edges],
    ends: tuple[Floats, Floats] | None,
    rng: np.random.Generator,
) -> Candidates:
    """Return routes over those paths which few known routes pass, such as a U-turn.

    They start and end on edges by the weights in `ends`, or else on any road.
    """
    passing = Counter(PathFinder(paths, graph.size).find(Ways.of(known.routes))[1].tolist())
    closed = set(graph.closed(paths))
    needy = [
        path
        for i, path in enumerate(paths)
        if passing[i] < (1 if ends else _ROUTES_PER_SITE) and path not in closed
    ]
    ends = ends or (_end_weights(graph, of_origins=True), _end_weights(graph, of_origins=False))
    costs = graph.costs()
    heads = _spurs(costs.T.tocsr(), [path[0] for path in needy], ends[0], rng)
    tails = _spurs(costs, [path[-1] for path in needy], ends[1], rng)
    routes = [
        head[:0:-1] + path + tail[1:]
        for path, before, after in zip(needy, heads, tails, strict=True)
        for head, tail in zip(before, after, strict=False)
    ]
    return Candidates.of(((route, route[0], route[-1]), _DETOUR_SHARE) for route in routes)


def _spurs(
    costs: sparse.csr_array, roots: Sequence[int], weights: Floats, rng: np.random.Generator
) -> list[list[Edges]]:
    """Return some routes from each root, to edges that are near and have much weight."""
    found: list[list[Edges]] = []
    for _, times, previous in trees(costs, np.array(roots, np.int64)):
        for own, before in zip(times, previous, strict=True):
            chances = weights / (1 + own / 60) ** 2
            total, spurs = chances.sum(), []
            for end in rng.choice(len(own), _ROUTES_PER_SITE, p=chances / total) if total else ():
                backwards = [int(end)]
                while (edge := int(before[backwards[-1]])) >= 0:
                    backwards.append(edge)
                spurs.append(tuple(reversed(backwards)))
            found.append(spurs)
    return found
