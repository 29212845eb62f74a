"""Which flows and surges can bear on each measurement: those of the junctions near it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._fit.flow_model import FlowModel
from simgrad.traffic._fit.paths import Ways
from simgrad.traffic._fit.prior import indicators
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._network.roads import Edges

_TURNS, _SURGES, _TIMES = 12, 6, 10
_LEAST_VEHICLES = 1.0
# A queue reaches back about this far. Turns before a road, and those of others, matter less.
_REACH, _MOST_EDGES, _UPSTREAM, _BESIDE = 250.0, 12, 0.3, 0.4


class Sources(NamedTuple):
    """Each has a row per measurement."""

    numbers: Ints
    strengths: Floats
    """How much each is expected to matter, from 0 to 1."""


class Influences(NamedTuple):
    turns: list[Edges]
    on_flows: Sources
    """Numbers of `turns`, or counted on from those, of the model's origins."""
    on_times: Sources
    """Numbers of the model's origins."""


def influences_on(
    graph: RoadGraph, model: FlowModel, flows: Floats, roads: Sequence[Edges]
) -> Influences:
    """Each measurement is made on some `roads`."""
    ways = Ways.of(model.prior.routes)
    carried = model.by_route(flows)[ways.way]
    leaving = np.append(graph.turns_along(ways)[1:], -1)
    volumes = np.bincount(leaving + 1, carried, len(graph.turn_from) + 1)[1:]
    is_junction = (graph.ways_out[graph.turn_from] > 1) | (graph.ways_in[graph.turn_to] > 1)
    is_junction |= graph.lanes[graph.turn_to] < graph.lanes[graph.turn_from]
    is_kept = (is_junction | graph.turn_has_signal) & (volumes >= _LEAST_VEHICLES * model.periods)
    turn = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)[leaving]
    turns: list[Edges] = [own for own, kept in zip(graph.turns(), is_kept, strict=True) if kept]
    volumes, places, on = volumes[is_kept], np.flatnonzero(turn >= 0), Ways.of(roads)

    measured = sparse.csr_array((np.ones(len(on.way)), on), shape=(len(roads), graph.size))
    near = measured @ _along_routes(graph, ways, carried, turn, len(turns))
    near = near + _BESIDE * near @ _at_one_junction(graph, turns, volumes)
    origin = model.start[:: model.periods][ways.way] // model.periods
    fed = carried[places] / volumes[turn[places]], (turn[places], origin[places])
    by_origin = near @ sparse.csr_array(fed, shape=(len(turns), model.origins))

    of_turns, of_surges = _strongest(near, _TURNS), _strongest(by_origin, _SURGES)
    numbers = np.hstack([of_turns.numbers, len(turns) + of_surges.numbers])
    on_flows = Sources(numbers, np.hstack([of_turns.strengths, of_surges.strengths]))
    return Influences(turns, on_flows, _strongest(by_origin, _TIMES))


def _along_routes(
    graph: RoadGraph, ways: Ways, carried: Floats, turn: Ints, turns: int
) -> sparse.csr_array:
    """Return how many of each edge's vehicles take each turn nearby. Far ones count less."""
    places, metres = np.flatnonzero(turn >= 0), np.cumsum(graph.length[ways.edge])
    near = sparse.csr_array((graph.size, turns))
    for back in range(-_MOST_EDGES // 3, _MOST_EDGES):
        own = places[(places >= back) & (places - back < len(turn))]
        own = own[ways.way[own - back] == ways.way[own]]
        weights = carried[own] * np.exp(-abs(metres[own] - metres[own - back]) / _REACH)
        weights *= _UPSTREAM if back < 0 else 1.0
        near += sparse.csr_array((weights, (ways.edge[own - back], turn[own])), shape=near.shape)
    return near


def _at_one_junction(graph: RoadGraph, turns: Sequence[Edges], volumes: Floats) -> sparse.csr_array:
    """Return for each turn the others that it may have to wait for, by their volumes."""
    network = graph.network
    names = [network.turns[a, b][0].signal or network.edges[a].end for a, b in turns]
    junctions = np.unique(names, return_inverse=True)[1]
    at = indicators(junctions)
    return at @ at.T @ sparse.diags_array(np.sqrt(volumes / (at @ (at.T @ volumes))))


def _strongest(table: sparse.csr_array, count: int) -> Sources:
    """Return the columns of each row's largest values, and those as shares of the largest."""
    cells = table.tocoo()
    order = np.lexsort((-cells.data, cells.row))
    row, column, value = cells.row[order], cells.col[order], cells.data[order]
    first = np.searchsorted(row, row)
    rank, shape = np.arange(len(row)) - first, (table.shape[0], count)
    found, own = Sources(np.zeros(shape, np.int64), np.zeros(shape)), (rank < count) & (value > 0)
    found.numbers[row[own], rank[own]] = column[own]
    found.strengths[row[own], rank[own]] = value[own] / value[first[own]]
    return found
