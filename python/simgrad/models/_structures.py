"""The problems of Cen and Haas, "Efficient Hybrid Simulation Optimization via Graph Neural Network
Metamodeling". The paper only draws its graphs, so these are our own, of the same size."""

import math
import os
from collections.abc import Hashable, Sequence
from typing import NoReturn

import numpy as np

from simgrad import _core
from simgrad._backends.traced.model import Param
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.threads import thread_count
from simgrad._schedule.reader import read_project
from simgrad._workflows.structure.problem import Design, HybridProblem, NodePair, Scores
from simgrad._workflows.structure.space import Codes, Flags
from simgrad.events._network import CycleError, DistributionName, in_order, laws_of, spread_of
from simgrad.models._events import check_price

_EDGES = (
    (1, 2), (1, 3), (1, 4), (2, 3), (2, 5), (2, 6), (3, 4), (3, 5), (3, 7), (4, 5), (4, 7), (4, 8),
    (5, 6), (5, 8), (6, 7), (6, 8), (7, 8),
)  # fmt: skip
_LANE_LENGTH = 10.0
_REPLICATIONS = 1024


def _in_batches(design: Design) -> NoReturn:
    raise AssertionError("a built-in problem simulates many designs in one call")


def activities(
    edges: Sequence[NodePair] | None = None,
    *,
    schedule: str | os.PathLike[str] | None = None,
    edge_cost: float = 1.0,
    rate_cost: float = 6.0,
    least_rate: float = 0.25,
    most_rate: float = 1.0,
    distribution: DistributionName = "exponential",
    spread: float = 0.3,
    threads: int | None = None,
) -> HybridProblem:
    """Pay to remove dependencies between activities, and pay for their rates, to finish early.

    An activity's mean time is 1 over its rate. One that has successors must keep at least one.

    Args:
        edges: The dependencies, as pairs of activities. By default there are 17 among 8.
        schedule: A project file to take the dependencies from. Its durations are those at rate 1.
        edge_cost: The cost of removing one dependency.
        rate_cost: The cost of one unit of an activity's rate.
        least_rate: The lower bound of each rate.
        most_rate: The upper bound of each rate.
        distribution: The distribution of each activity's duration.
        spread: Its standard deviation over its mean, if it is lognormal or triangular.
        threads: The number of threads. By default all cores are used.
    """
    check_price("edge_cost", edge_cost)
    check_price("rate_cost", rate_cost)
    check_positive("least_rate", least_rate)
    if not least_rate <= most_rate < math.inf:
        raise InputError(f"most_rate must be least_rate or more, not {most_rate}.")
    work: dict[Hashable, float] = {}
    if schedule is not None:
        if edges is not None:
            raise InputError("give edges or a schedule, not both.")
        tasks = read_project(schedule).tasks
        edges = [(tasks[other].id, task.id) for task in tasks for other in task.before]
        work = {task.id: task.mean for task in tasks}
    before: dict[Hashable, list[Hashable]] = {node: [] for node in work}
    try:
        for tail, head in _EDGES if edges is None else edges:
            before.setdefault(head, []).append(tail)
        nodes = in_order(before)
    except CycleError as error:
        chain = " -> ".join(map(str, error.nodes))
        raise InputError(f"the edges form a cycle: {chain}.\nRemove one of them.") from None
    except (TypeError, ValueError):
        raise InputError("edges must be pairs of nodes, as in [(1, 2), (2, 3)].") from None
    problem = _Activities(
        nodes,
        _in_batches,
        optional_edges=[(tail, head) for head in nodes for tail in before.get(head, ())],
        node_parameters={"rates": Param((least_rate + most_rate) / 2, (least_rate, most_rate))},
        node_features={"work": [work.get(node, 1.0) for node in nodes]},
        replications=_REPLICATIONS,
    )
    [problem.law] = laws_of([spread_of(distribution, spread)])
    problem.edge_cost, problem.rate_cost = edge_cost, rate_cost
    problem.threads = thread_count(threads)
    return problem


class _Activities(HybridProblem):
    law: tuple[_core.Law, float, float, float]
    edge_cost: float
    rate_cost: float
    threads: int

    def are_feasible(self, codes: Codes) -> Flags:
        rows, edges = np.nonzero(codes)
        has_successor = np.zeros((len(codes), len(self.nodes)), bool)
        has_successor[rows, self.ends[edges, 0]] = True
        return np.asarray(has_successor[:, self.ends[:, 0]].all(axis=1))

    def simulate(self, codes: Codes, x: Floats, seeds: range, differentiates: bool) -> Scores:
        means, sample = self.node_features["work"] / x, (seeds.start, len(seeds), self.threads)
        rows = _core.mean_makespans(
            self.ends, codes > 0, means, self.law, *sample, differentiates
        ).reshape(len(x), -1)
        return rows[:, 0], -rows[:, 1:] * means / x

    def costs(self, codes: Codes, x: Floats) -> Scores:
        prices = self.rate_cost * (self.node_features["work"] > 0)
        removed = (codes == 0).sum(axis=1)
        return self.edge_cost * removed + x @ prices, np.broadcast_to(prices, x.shape)


def warehouse(
    *, rows: int = 4, columns: int = 4, lane_cost: float = 4.0, threads: int | None = None
) -> HybridProblem:
    """Choose the lanes between bins, and each item's bin, for quick orders at a low price.

    Items weigh from 1 to 2. Every bin must be in reach of the base, which is beside the first.

    Args:
        rows: The number of rows of bins.
        columns: The number of bins in a row.
        lane_cost: The cost of building one lane.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("rows", rows, 1, 20)
    check_whole("columns", columns, math.ceil(4 / rows), 20)
    check_price("lane_cost", lane_cost)
    bins = np.arange(1, rows * columns + 1).reshape(rows, columns)
    tails, heads = np.append(bins[:, :-1], bins[:-1]), np.append(bins[:, 1:], bins[1:])
    down, across = np.indices(bins.shape).reshape(2, -1)
    problem = _Warehouse(
        bins.ravel().tolist(),
        _in_batches,
        optional_edges=list(zip(tails.tolist(), heads.tolist(), strict=True)),
        directed=False,
        permutations={"weights": np.linspace(1, 2, bins.size).tolist()},
        node_features={"row": down, "column": across, "first": bins.ravel() == 1},
        positions=np.column_stack([across, -down]),
        replications=_REPLICATIONS,
    )
    problem.lane_cost, problem.threads = lane_cost, thread_count(threads)
    return problem


class _Warehouse(HybridProblem):
    lane_cost: float
    threads: int

    def are_feasible(self, codes: Codes) -> Flags:
        nothing = np.empty((len(codes), len(self.nodes)))
        return _core.are_connected(self.ends, codes[:, : len(self.edges)] > 0, nothing) > 0

    def simulate(self, codes: Codes, x: Floats, seeds: range, differentiates: bool) -> Scores:
        weights = np.array(self.permutations["weights"])[codes[:, len(self.edges) :]]
        lanes = self.ends, self.space.kept(codes), weights, [_LANE_LENGTH] * len(self.edges)
        return _core.mean_order_times(
            *lanes, _LANE_LENGTH, seeds.start, len(seeds), self.threads
        ), x

    def costs(self, codes: Codes, x: Floats) -> Scores:
        return self.lane_cost * self.space.kept(codes).sum(axis=1), x
