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

_TURNS, _ORIGINS = 12, 6
_TIMED = 10
_LEAST_VEHICLES = 1.0
# A queue reaches back about this far. Turns before a road, and those of others, matter less.
_REACH, _MOST_EDGES, _UPSTREAM, _BESIDE = 250.0, 12, 0.3, 0.4


class Influences(NamedTuple):
    turns: list[Edges]
    sources: Ints
    """For each measurement, numbers of `turns`, or counted on from those, of the model's origins."""
    strengths: Floats
    """How much each of them is expected to matter, from 0 to 1."""
    of_origins: object = None


def influences_on(
    graph: RoadGraph, model: FlowModel, flows: Floats, roads: Sequence[Edges]
) -> Influences:
    """Each measurement is made on some `roads`."""
    totals = flows.reshape(-1, model.periods).sum(axis=1)
    ways = Ways.of(model.prior.routes)
    leaving, carried = np.append(graph.turns_along(ways)[1:], -1), totals[ways.way]
    volumes = np.bincount(leaving + 1, carried, len(graph.turn_from) + 1)[1:]
    is_junction = (graph.ways_out[graph.turn_from] > 1) | (graph.ways_in[graph.turn_to] > 1)
    is_kept = (is_junction | graph.turn_has_signal) & (volumes >= _LEAST_VEHICLES * model.periods)
    kept = np.flatnonzero(is_kept)
    turn = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)[leaving]

    places, metres = np.flatnonzero(turn >= 0), np.cumsum(graph.length[ways.edge])
    near = sparse.csr_array((graph.size, len(kept)))
    for back in range(-_MOST_EDGES // 3, _MOST_EDGES):
        own = places[(places >= back) & (places - back < len(turn))]
        own = own[ways.way[own - back] == ways.way[own]]
        weights = carried[own] * np.exp(-abs(metres[own] - metres[own - back]) / _REACH)
        weights *= _UPSTREAM if back < 0 else 1.0
        near += sparse.csr_array((weights, (ways.edge[own - back], turn[own])), shape=near.shape)

    network = graph.network
    turns = list(zip(graph.turn_from[kept].tolist(), graph.turn_to[kept].tolist(), strict=True))
    names = [network.turns[own][0].signal or network.edges[own[0]].end for own in turns]
    junctions = np.unique(names, return_inverse=True)[1]
    at = indicators(junctions, junctions.max(initial=-1) + 1)
    shares = volumes[kept] / (at @ (at.T @ volumes[kept]))
    on = Ways.of(roads)
    near = sparse.csr_array((np.ones(len(on.way)), on), shape=(len(roads), graph.size)) @ near
    near = near + _BESIDE * near @ at @ at.T @ sparse.diags_array(np.sqrt(shares))
    origin = model.start[:: model.periods][ways.way[places]] // model.periods
    fed = (carried[places] / volumes[kept][turn[places]], (turn[places], origin))
    by_origin = near @ sparse.csr_array(fed, shape=(len(kept), model.origins))
    (first, first_strengths), (second, second_strengths) = (
        _strongest(near, _TURNS),
        _strongest(by_origin, _ORIGINS),
    )
    sources = np.hstack([first, len(kept) + second])
    return Influences(list(turns), sources, np.hstack([first_strengths, second_strengths]), Influences([], *_strongest(by_origin, _TIMED)))


def _strongest(table: sparse.csr_array, count: int) -> tuple[Ints, Floats]:
    """Return the columns of each row's largest values, and those as shares of the largest."""
    cells = table.tocoo()
    order = np.lexsort((-cells.data, cells.row))
    row, column, value = cells.row[order], cells.col[order], cells.data[order]
    first = np.searchsorted(row, row)
    rank = np.arange(len(row)) - first
    columns, shares = np.zeros((table.shape[0], count), np.int64), np.zeros((table.shape[0], count))
    own = (rank < count) & (value > 0)
    columns[row[own], rank[own]], shares[row[own], rank[own]] = (
        column[own],
        value[own] / value[first[own]],
    )
    return columns, shares
