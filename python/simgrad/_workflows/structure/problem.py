"""What a user states: a graph with choices to make, and how a design is evaluated."""

import functools
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError, check_whole
from simgrad._base.mistakes import Mistake, explained
from simgrad._optim.cluster import distribute
from simgrad._protocol.adapter import (
    AnyModel,
    PathwiseFunction,
    as_simulation,
    is_function,
    is_model,
)
from simgrad._protocol.modes import exact
from simgrad._protocol.objective import Objective
from simgrad._protocol.parameters import (
    Declaration,
    Parameter,
    by_name,
    declared,
    labels_of,
    whole_entries,
)
from simgrad._protocol.problem import Problem, as_problem, for_a_search, has_objective, scales_at
from simgrad._protocol.simulation import twin_of
from simgrad._workflows.structure.space import Codes, DesignSpace, Flags

NodePair = tuple[Hashable, Hashable]
Scores = tuple[Floats, Floats]

_MAX_DECISIONS = 5000
_SIMULATORS_KEPT = 256


@dataclass(frozen=True, eq=False)
class Design:
    """One candidate of a `HybridProblem`.

    Attributes:
        edges: The fixed edges, and the optional ones that are kept.
        dropped: The optional edges that are not kept.
        choices: Each choice's option, and each permutation's items in their order, by name.
        parameters: By name, a value for each node, or for each edge of the problem, kept or not.
    """

    edges: tuple[NodePair, ...]
    dropped: tuple[NodePair, ...]
    choices: Mapping[str, Any]
    parameters: Mapping[str, Any]


class HybridProblem:
    """Minimise the mean objective of `simulator(design)`, plus `cost(design)`.

    Args:
        nodes: The graph's nodes, which may be any hashable values.
        simulator: Builds any kind of model from a `Design`. The model's parameters are the node
            parameters and then the edge parameters, so the design has none of its own.
        edges: The pairs of nodes that every design has.
        optional_edges: Those that a design may keep or drop.
        directed: Whether an edge leads from its first node to its second only.
        choices: The options of each choice, by its name.
        permutations: Items to order, by name. With an item for each node, it places them.
        node_parameters: By name, an `sg.Param` with one value, or one for each node.
        edge_parameters: The same for all edges, the fixed ones first.
        feasible: Says whether a design is allowed. It sees no parameters.
        cost: Gives a design's cost. It sees the parameters, and is differentiated in them.
        node_features: By name, fixed numbers on the nodes that a metamodel may need.
        edge_features: The same on the edges.
        positions: An x and a y for each node, for the drawing.
        replications: The number of common seeds on which designs are compared.
        minimize: An output's name or a function of the outputs. The default is the model's own
            objective, or else its output "value".
    """

    def __init__(
        self,
        nodes: Sequence[Hashable],
        simulator: Callable[[Design], AnyModel],
        *,
        edges: Sequence[NodePair] = (),
        optional_edges: Sequence[NodePair] = (),
        directed: bool = True,
        choices: Mapping[str, Sequence[Any]] | None = None,
        permutations: Mapping[str, Sequence[Any]] | None = None,
        node_parameters: Mapping[str, Declaration | ArrayLike] | None = None,
        edge_parameters: Mapping[str, Declaration | ArrayLike] | None = None,
        feasible: Callable[[Design], bool] | None = None,
        cost: Callable[[Design], Any] | None = None,
        node_features: Mapping[str, ArrayLike] | None = None,
        edge_features: Mapping[str, ArrayLike] | None = None,
        positions: ArrayLike | None = None,
        replications: int = 32,
        minimize: str | Objective | None = None,
    ) -> None:
        check_whole("replications", replications, 1, 1_000_000)
        self.nodes, self.directed, self.replications = tuple(nodes), directed, replications
        self.edges = _pairs([*edges, *optional_edges], self.nodes)
        places = {node: place for place, node in enumerate(self.nodes)}
        ends = [places[node] for edge in self.edges for node in edge]
        self.ends = np.array(ends, np.int32).reshape(-1, 2)
        self.choices = {name: tuple(own) for name, own in (choices or {}).items()}
        self.permutations = {name: tuple(own) for name, own in (permutations or {}).items()}
        options, items = (list(map(len, own.values())) for own in (self.choices, self.permutations))
        if 0 in options + items or self.choices.keys() & self.permutations.keys():
            raise InputError("each choice and permutation needs options, and a name of its own.")
        self.space = DesignSpace(len(optional_edges), options, items, self.are_feasible, len(edges))
        if not 1 <= len(self.space) <= _MAX_DECISIONS:
            raise InputError(
                f"there must be 1 to {_MAX_DECISIONS:,} optional edges, choices and items.\n"
                "With none, use sg.optimize."
            )
        counts = len(self.nodes), len(self.edges)
        self.node_parameters = _parameters(node_parameters or {}, counts[0], "node")
        self.edge_parameters = _parameters(edge_parameters or {}, counts[1], "edge")
        self.parameters = (*self.node_parameters, *self.edge_parameters)
        if len({parameter.name for parameter in self.parameters}) < len(self.parameters):
            raise InputError("each parameter needs a name of its own.")
        self.start, self.low, self.high = (
            concatenated(getattr(p, field) for p in self.parameters)
            for field in ("start", "low", "high")
        )
        self.whole = whole_entries(self.parameters)
        stated = (p.high - p.low if p.scale is None else p.scale for p in self.parameters)
        self.scale = scales_at(concatenated(stated), self.start)
        self.node_features = _features(node_features, counts[0], "node")
        self.edge_features = _features(edge_features, counts[1], "edge")
        self.positions = None if positions is None else np.array(positions, float)
        if self.positions is not None and self.positions.shape != (counts[0], 2):
            raise InputError("positions needs an x and a y for each node.")
        self._simulator, self._feasible, self._cost = simulator, feasible, cost
        self._minimize = minimize
        self.threads: int | None = None
        self._built = functools.lru_cache(_SIMULATORS_KEPT)(self._build)

    def design(self, code: Sequence[int], x: Floats | None = None) -> Design:
        """Return the design that the search's numbers stand for.

        Args:
            code: A flag for each optional edge, an option for each choice, and each permutation.
            x: The node and edge parameters in one vector, if the design is to have them.
        """
        flags, rest = self.space.kept(np.array([code]))[0], iter(code[self.space.edges :])
        chosen = {name: options[next(rest)] for name, options in self.choices.items()}
        for name, items in self.permutations.items():
            chosen[name] = tuple(items[next(rest)] for _ in items)
        kept, dropped = (tuple(itertools.compress(self.edges, own)) for own in (flags, ~flags))
        named: dict[str, Any] = {} if x is None else by_name(self.parameters, x)
        named |= {p.name: named[p.name].astype(int) for p in self.parameters if p.integer and named}
        return Design(kept, dropped, chosen, named)

    def are_feasible(self, codes: Codes) -> Flags:
        """Return whether each of many designs is allowed.

        Args:
            codes: A row for each, as in `design`.
        """
        if self._feasible is None:
            return np.ones(len(codes), bool)
        with explained(self._feasible):
            return np.array([bool(self._feasible(self.design(code))) for code in codes.tolist()])

    def simulate(self, codes: Codes, x: Floats, seeds: range, differentiates: bool) -> Scores:
        """Return the mean objective of each of many designs, and its gradient.

        Args:
            codes: A row for each, as in `design`.
            x: A row of parameters for each.
            seeds: One for each replication.
            differentiates: If false, the means are the exact model's, and the gradients are 0.
        """
        values, derivatives = np.empty(len(codes)), np.zeros_like(x)
        needs_gradient = differentiates and len(self.start)
        for i, code in enumerate(codes.tolist()):
            problem = self._built(tuple(code), self.threads)[0]
            problem = problem if needs_gradient else problem.with_mode(exact)
            problem = for_a_search(problem, distribute.over(problem.simulation))
            if needs_gradient:
                found = problem.value_and_grad(x[i], seeds)
                values[i], derivatives[i] = found.value, found.grad
            else:
                values[i] = problem.value(x[i] if len(self.start) else problem.start, seeds).value
        return values, derivatives

    def costs(self, codes: Codes, x: Floats) -> Scores:
        """Return the cost of each of many designs, and its gradient.

        Args:
            codes: A row for each, as in `design`.
            x: A row of parameters for each.
        """
        values, derivatives = np.zeros(len(codes)), np.zeros_like(x)
        for i, code in enumerate(codes.tolist() if self._cost else ()):
            if len(self.start) and (model := self._built(tuple(code), self.threads)[1]):
                found = model.jacobian(x[i], [0])
                values[i], derivatives[i] = (own["value"][0] for own in found)
                if self.whole.any():
                    derivatives[i, self.whole] = self._between_neighbours(model, x[i])
            elif self._cost:
                with explained(self._cost):
                    values[i] = self._cost(self.design(code))
        return values, derivatives

    def _between_neighbours(self, cost: Any, x: Floats) -> Floats:
        """Return the cost's change for each whole entry, which is one-sided at a bound."""
        moves = np.eye(len(x))[self.whole]
        points = np.clip(np.vstack([x + moves, x - moves]), self.low, self.high)
        up, down = np.split(cost.run(points, [0] * len(points))["value"], 2)
        widths = np.subtract(*np.split(points, 2)).sum(axis=1)
        return np.asarray((up - down) / np.maximum(widths, 1))

    def _build(self, code: tuple[int, ...], threads: int | None) -> tuple[Problem, Any]:
        design, cost, width = self.design(code), self._cost, len(self.start)
        with explained(self._simulator):
            if not (is_model(model := self._simulator(design)) or is_function(model)):
                raise Mistake("a simulator must give a model, such as an sg.Problem.")
            start: Any = 0.0
            if width:
                start = Parameter("x", self.start, self.low, self.high, integer=all(self.whole))
            if is_function(model) and self.whole.any():  # Its one vector may hold both kinds.
                model = twin_of(as_simulation(model, start=start), parameters=self.parameters)
            minimize = self._minimize or (None if has_objective(model) else "value")
            problem = as_problem(model, start, minimize=minimize, threads=threads)
            if problem.sense != "minimize":
                raise Mistake("a simulator must give a model whose objective is minimised.")
            if width not in (0, len(problem.start)):
                raise Mistake(
                    f"this model has {len(problem.start)} parameters, not {width}.\n"
                    "Give it those of the nodes, and then those of all edges."
                )
            theirs = whole_entries(problem.simulation.parameters)
            for place in np.flatnonzero(theirs != self.whole)[:1] if width else ():
                raise Mistake(
                    f"{labels_of(self.parameters)[place]} is a whole number in only one of this "
                    "model and the problem.\nGive it integer=True in both."
                )
        if cost is None or not width:
            return problem, None
        starts = {parameter.name: parameter for parameter in self.parameters}
        priced = PathwiseFunction(lambda p, _: cost(replace(design, parameters=vars(p))))
        return problem, as_simulation(priced, start=starts)


def _pairs(edges: Sequence[NodePair], nodes: tuple[Hashable, ...]) -> tuple[NodePair, ...]:
    known = set(nodes)
    if not nodes or len(known) < len(nodes):
        raise InputError("give one or more nodes, each once.")
    for edge in edges:
        if not isinstance(edge, tuple | list) or len(edge) != 2 or not known.issuperset(edge):
            raise InputError(f"the edge {edge!r} is no pair of nodes.\nFix it, or add its nodes.")
    return tuple((tail, head) for tail, head in edges)


def _each(name: str, values: ArrayLike, count: int, kind: str) -> Floats:
    if np.shape(values) not in ((), (count,)):
        raise InputError(f'"{name}" needs one value, or one for each {kind}: {count}.')
    return np.broadcast_to(np.asarray(values, float), count)


def _features(given: Mapping[str, ArrayLike] | None, count: int, kind: str) -> dict[str, Floats]:
    return {name: _each(name, values, count, kind) for name, values in (given or {}).items()}


def _parameters(given: Mapping[str, Any], count: int, kind: str) -> list[Parameter]:
    return [p.starting_at(_each(p.name, p.start, count, kind)) for p in declared(given)]
