"""Makes the prior: from the scenario's vehicles and the matrix, or else from the map."""

from collections import defaultdict

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats, Ints
from simgrad._base.errors import InputError
from simgrad.traffic._fit import candidates, gravity
from simgrad.traffic._fit.candidates import Candidates
from simgrad.traffic._fit.misfit import count_variances
from simgrad.traffic._fit.paths import Ways
from simgrad.traffic._fit.periods import period_of
from simgrad.traffic._fit.prior import FROM_MAP, FROM_MATRIX, FROM_VEHICLES, Prior, numbered
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.task import Task
from simgrad.traffic._network.roads import Edges

# Beside a given demand, routes that it lacks get this share of the traffic, and its other periods
# that share of a route's.
_UNLISTED, _TRACE, _UNLISTED_FREEDOM = 0.005, 1e-3, 4.0
# A flow that is far below its count has next to no gradient. So routes start with at least this
# share of each count: from the map, and beside a given demand.
_LEAST_SHARE = 0.03, 0.2
# Counts can always be met by ending trips before a junction and starting others after it. So an
# end inside the map has less freedom, and costs this much for each deviation of a count.
_INNER_FREEDOM, _INNER_COST = 0.4, 0.16


def prior_of(task: Task, rng: np.random.Generator) -> Prior:
    graph, zones, (given, vehicles) = task.graph, task.observations.zones, _given(task)
    found, of_buses = _candidates(task, rng)
    routes = [*found.routes, *given]
    if not routes:
        raise InputError(
            f"{task.setting.city.contents.config.network}: no car can drive "
            f"{'from one zone to another' if zones else 'on any road'}.\n"
            f"Check the lanes' permissions{', and the edges of the zones' if zones else ''}."
        )
    ways, passing = Ways.of(routes), task.passing(routes)
    is_given, is_counted = np.arange(len(routes)) >= len(found.routes), passing.sum(axis=0) > 0
    traits = gravity.route_traits(graph, ways, is_counted, has_zones=bool(zones))
    weights = np.pad(found.weight, (0, len(given))) * np.exp(traits @ gravity.COEFFICIENTS)
    weights *= bool(zones) or np.bincount(ways.way, task.is_near_data[ways.edge]) > 0
    level = max(task.totals.sum(), 1.0) / ((passing @ weights).sum() or weights.sum() or 1.0)
    mean = np.outer(level * weights, task.busy_seconds / task.busy_seconds.sum())

    known, belief = [], FROM_MAP
    if given:
        known, belief = [np.pad(vehicles, ((len(found.routes), 0), (0, 0)))], FROM_VEHICLES
    if any(own.vehicles for own in task.observations.matrix):
        known.append(np.pad(_from_matrix(task, found), ((0, len(given)), (0, 0))))
        belief = FROM_MATRIX
    if not task.observations.speeds:  # Nothing would take back a surge that is too large.
        belief = belief._replace(usual_surge=belief.usual_surge / 2)
    listed = np.mean(known or [0 * mean], axis=0)
    lacking = task.totals * _LEAST_SHARE[bool(known)] - passing @ listed.sum(axis=1)
    mean = listed + _lifted(mean * (_UNLISTED if known else 1.0), passing, lacking)
    is_unlisted = bool(known) & ~listed.any(axis=1)

    edges = np.array([(way[0], way[-1]) for way in routes])
    is_inner = ~np.column_stack([graph.enters[edges[:, 0]], graph.exits[edges[:, 1]]])
    is_inner &= not (zones or known)
    # Between zones, it is the trips that no count needs that must not pile up.
    costs = is_inner.sum(axis=1) + (bool(zones) and not known)
    origins = np.append(found.origin, edges[is_given, 0])
    destinations = _entrances(graph, np.append(found.destination, edges[is_given, 1]))
    centre = np.average(traits, axis=0, weights=mean.sum(axis=1))
    return Prior(
        belief=belief,
        unroutable=candidates.unroutable(graph, task.observations, found),
        routes=routes,
        mean=mean,
        ends=numbered(np.column_stack([origins, destinations])),
        freedom=np.column_stack(
            [np.where(is_inner, _INNER_FREEDOM, 1.0), np.where(is_unlisted, _UNLISTED_FREEDOM, 1.0)]
        ),
        traits=(traits - centre) * gravity.DEVIATIONS,
        turns=_signal_turns(graph, ways),
        follows_level=(is_counted | (not known)).astype(float),
        costs=_INNER_COST * costs / np.sqrt(count_variances(task.totals).mean()),
        is_bus=np.array([way in of_buses for way in found.routes] + [False] * len(given)),
        is_given=is_given,
    )


def _lifted(mean: Floats, passing: sparse.csr_array, least: Floats) -> Floats:
    """Return the means, raised on the routes through sites that have less than their `least`."""
    ratios = least / (passing @ mean.sum(axis=1)).clip(1e-300)
    factors = (sparse.diags_array(ratios.clip(1)) @ passing.sign()).max(axis=0).toarray().ravel()
    return np.asarray(mean * factors.clip(1)[:, None])


def _given(task: Task) -> tuple[list[Edges], Floats]:
    """Return the routes of the scenario's own vehicles, and their numbers by period."""
    prior = task.setting.prior
    used, route = np.unique(prior.route, return_inverse=True)
    vehicles = np.zeros((len(used), len(task.periods) - 1))
    np.add.at(vehicles, (route, period_of(prior.depart, task.periods)), 1.0)
    trace = _TRACE * np.outer(vehicles.mean(axis=1), task.busy_seconds > 0)
    return [prior.routes[i] for i in used], np.where(vehicles > 0, vehicles, trace)


def _candidates(task: Task, rng: np.random.Generator) -> tuple[Candidates, set[Edges]]:
    """Return them, and those of their routes that only buses can drive."""
    graph, observations, ends = task.graph, task.observations, None
    if observations.zones:
        found = candidates.between_zones(graph, observations, rng)
        ends = np.zeros(graph.size), np.zeros(graph.size)
        for zone in observations.zones.values():
            for weights, edges in zip(ends, zone, strict=True):
                weights[list(edges)] = list(edges.values())
    else:
        found = candidates.between_roads(graph, rng)
    paths = list(dict.fromkeys(path for own in task.counts for path in own.site.paths))
    more = candidates.through(graph, found, paths, ends, rng)
    buses, closed = Candidates.of(()), graph.closed(paths)
    if (bus := task.setting.bus) is not None and closed:
        ways = RoadGraph(graph.network, task.setting.kinds[bus])
        buses = candidates.through(ways, buses, closed, None, rng)
    return Candidates.of([*found.rows(), *more.rows(), *buses.rows()]), set(buses.routes)


def _from_matrix(task: Task, found: Candidates) -> Floats:
    matrix, periods = task.observations.matrix, task.periods
    number = candidates.zone_numbers(task.graph, task.observations)
    overlaps = {span: np.diff(periods.clip(*span)) for span in {own[2:4] for own in matrix}}
    trips: dict[tuple[int, int], Floats] = defaultdict(lambda: np.zeros(len(periods) - 1))
    for origin, destination, begin, end, vehicles, _ in matrix:
        share = overlaps[begin, end] / (end - begin)
        trips[number[origin], number[destination]] += vehicles * share
    pairs = zip(found.origin.tolist(), found.destination.tolist(), strict=True)
    mean = np.reshape([trips[pair] for pair in pairs], (-1, len(periods) - 1))
    mean *= found.weight[:, None]
    # At times that were counted and of which the matrix says nothing, its mean rate stands in.
    covered = np.sum(list(overlaps.values()), axis=0)
    silent = (task.busy_seconds - covered).clip(0)
    return np.asarray(mean + np.outer(mean.sum(axis=1), silent / covered.sum()))


def _signal_turns(graph: RoadGraph, ways: Ways) -> sparse.csr_array:
    turn = graph.turns_along(ways)
    taken = np.append(graph.turn_has_signal, False)[turn]
    shape = ways.way[-1] + 1, len(graph.turn_from)
    return sparse.csr_array((np.ones(taken.sum()), (ways.way[taken], turn[taken])), shape=shape)


def _entrances(graph: RoadGraph, destinations: Ints) -> Ints:
    """Return for each destination the edge on which trips come back from it, or else itself."""
    edges = graph.network.edges
    opposite = {(edge.end, edge.start): edge.number for edge in edges if graph.lanes[edge.number]}
    back = {edge.number: opposite.get((edge.start, edge.end), edge.number) for edge in edges}
    return np.array([back.get(own, own) for own in destinations.tolist()])
