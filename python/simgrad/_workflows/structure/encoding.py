"""Designs as a metamodel sees them: numbers on nodes and on edges."""

import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._protocol.parameters import by_name
from simgrad._workflows.structure.problem import HybridProblem
from simgrad._workflows.structure.space import Codes


@dataclass(frozen=True)
class Graphs:
    """Arrays whose axes are the design, the node or edge, and the feature. Parameters lead."""

    nodes: Floats
    edges: Floats
    kept: Floats
    ends: NDArray[np.int32]
    directed: bool
    parameters: tuple[int, int]
    features: tuple[list[str], list[str]]


def graphs_of(problem: HybridProblem, codes: Codes, x: Floats) -> Graphs:
    """A choice, or a permutation that is not one of the nodes, is a feature of every node."""
    values, space = by_name(problem.parameters, x), problem.space
    on_nodes = {p.name: values[p.name] for p in problem.node_parameters} | problem.node_features
    on_edges = {p.name: values[p.name] for p in problem.edge_parameters} | problem.edge_features
    for place, (name, options) in enumerate(problem.choices.items(), space.edges):
        on_nodes |= {f"{name} is {k}": 1.0 * (codes[:, [place]] == k) for k in range(len(options))}
    first = space.first_permuted
    for name, items in problem.permutations.items():
        order, first = codes[:, first : first + len(items)], first + len(items)
        if len(items) != len(problem.nodes):
            places = order.argsort(axis=1)
            on_nodes |= {f"{name} place of {k}": 1.0 * places[:, [k]] for k in range(len(items))}
        elif all(isinstance(item, numbers.Real) for item in items):
            on_nodes[name] = np.array(items, float)[order]
        else:
            on_nodes |= {f"{name} is {k}": 1.0 * (order == k) for k in range(len(items))}
    return Graphs(
        _stacked(on_nodes, len(codes), len(problem.nodes)),
        _stacked(on_edges, len(codes), len(problem.edges)),
        problem.space.kept(codes).astype(float),
        problem.ends,
        problem.directed,
        (len(problem.node_parameters), len(problem.edge_parameters)),
        (list(on_nodes), list(on_edges)),
    )


def _stacked(features: dict[str, Floats], designs: int, count: int) -> Floats:
    """The last feature is always 1."""
    columns = [*features.values(), np.ones(1)]
    return np.stack([np.broadcast_to(column, (designs, count)) for column in columns], -1)
