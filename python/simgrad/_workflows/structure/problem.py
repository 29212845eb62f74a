"""What a user states: a graph with choices to make, and how a design is judged."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.event.model import EventModel
from simgrad._backends.traced.model import Param
from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError, check_whole
from simgrad._base.mistakes import Mistake, explained
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import Parameter, by_name
from simgrad._protocol.problem import Problem, scales_at
from simgrad._workflows.structure.space import Codes, Flags, Space

Edge = tuple[Hashable, Hashable]
Scores = tuple[Floats, Floats]

_MAX_DECISIONS = 5000
_SIMULATORS_KEPT = 256


@dataclass(frozen=True, eq=False)
class Design:
    """`edges` are the fixed ones and the optional ones that are kept. `choices` has each choice's
    option, and each permutation's items in their order.

    A parameter has a value for each node, or for each edge of the problem, kept or not.
    """

    edges: tuple[Edge, ...]
    dropped: tuple[Edge, ...]
    choices: Mapping[str, Any]
    parameters: Mapping[str, Any]


class HybridProblem:
    """Minimise the mean objective of `simulator(design)`, plus `cost(design)`.

    `simulator` gives a `Problem` to minimise, whose parameters are the node parameters and then the
    edge parameters. It and `feasible` see no `design.parameters`. `cost` does, and is
    differentiated like an event model. A permutation with an item for each node places them.

    Features are fixed numbers that a metamodel may need. `positions` are for the drawing.
    """

    def __init__(
        self,
        nodes: Sequence[Hashable],
        simulator: Callable[[Design], Problem],
        *,
        edges: Sequence[Edge] = (),
        optional_edges: Sequence[Edge] = (),
        directed: bool = True,
        choices: Mapping[str, Sequence[Any]] | None = None,
        permutations: Mapping[str, Sequence[Any]] | None = None,
        node_parameters: Mapping[str, Param] | None = None,
        edge_parameters: Mapping[str, Param] | None = None,
        feasible: Callable[[Design], bool] | None = None,
        cost: Callable[[Design], Any] | None = None,
        node_features: Mapping[str, ArrayLike] | None = None,
        edge_features: Mapping[str, ArrayLike] | None = None,
        positions: ArrayLike | None = None,
        replications: int = 32,
    ) -> None:
        check_whole("replications", replications, 1, 1_000_000)
        self._nodes, self._directed, self._replications = tuple(nodes), directed, replications
        self._edges, self._fixed = _pairs([*edges, *optional_edges], self._nodes), len(edges)
        places = {node: place for place, node in enumerate(self._nodes)}
        self._ends = np.array(
            [[places[n] for n in edge] for edge in self._edges], np.int32
        ).reshape(-1, 2)
        self._choices = {name: tuple(own) for name, own in (choices or {}).items()}
        self._permutations = {name: tuple(own) for name, own in (permutations or {}).items()}
        sizes = [list(map(len, own.values())) for own in (self._choices, self._permutations)]
        if 0 in sizes[0] + sizes[1] or self._choices.keys() & self._permutations.keys():
            raise InputError("each choice and permutation needs options, and a name of its own.")
        self._space = Space(len(optional_edges), sizes[0], sizes[1], self._are_feasible)
        if not 1 <= len(self._space) <= _MAX_DECISIONS:
            raise InputError(
                f"there must be 1 to {_MAX_DECISIONS:,} optional edges, choices and items.\n"
                "With none, use sg.optimize."
            )
        counts = len(self._nodes), len(self._edges)
        self._on_nodes = _parameters(node_parameters or {}, counts[0], "node")
        self._on_edges = _parameters(edge_parameters or {}, counts[1], "edge")
        self._parameters = (*self._on_nodes, *self._on_edges)
        if len({parameter.name for parameter in self._parameters}) < len(self._parameters):
            raise InputError("each parameter needs a name of its own.")
        self._start, self._low, self._high = (
            concatenated(getattr(p, field) for p in self._parameters)
            for field in ("start", "low", "high")
        )
        stated = concatenated(
            p.high - p.low if p.scale is None else p.scale for p in self._parameters
        )
        self._scale = scales_at(stated, self._start)
        self._node_features = {
            k: _each(k, v, counts[0], "node") for k, v in (node_features or {}).items()
        }
        self._edge_features = {
            k: _each(k, v, counts[1], "edge") for k, v in (edge_features or {}).items()
        }
        self._positions = None if positions is None else np.array(positions, float)
        if self._positions is not None and self._positions.shape != (counts[0], 2):
            raise InputError("positions needs an x and a y for each node.")
        self._simulator, self._feasible, self._cost = simulator, feasible, cost
        self._built = functools.lru_cache(_SIMULATORS_KEPT)(self._build)

    def _kept(self, codes: Codes) -> Flags:
        """Of all edges."""
        return np.hstack(
            [np.ones((len(codes), self._fixed), bool), codes[:, : self._space.edges] > 0]
        )

    def _design(self, code: Sequence[int], x: Floats | None = None) -> Design:
        flags, rest = (
            [1] * self._fixed + list(code[: self._space.edges]),
            iter(code[self._space.edges :]),
        )
        chosen = {name: options[next(rest)] for name, options in self._choices.items()}
        for name, items in self._permutations.items():
            chosen[name] = tuple(items[next(rest)] for _ in items)
        kept, dropped = (
            tuple(e for e, flag in zip(self._edges, flags, strict=True) if flag == k)
            for k in (1, 0)
        )
        return Design(kept, dropped, chosen, {} if x is None else by_name(self._parameters, x))

    def _are_feasible(self, codes: Codes) -> Flags:
        if self._feasible is None:
            return np.ones(len(codes), bool)
        with explained(self._feasible):
            return np.array([bool(self._feasible(self._design(code))) for code in codes.tolist()])

    def _build(self, code: tuple[int, ...]) -> tuple[Problem, EventModel | None]:
        design, cost = self._design(code), self._cost
        with explained(self._simulator):
            problem = self._simulator(design)
            if not isinstance(problem, Problem) or problem.sense != "minimize":
                raise Mistake("a simulator must give an sg.Problem that is minimised.")
            if len(self._start) not in (0, len(problem.start)):
                raise Mistake(
                    f"this Problem has {len(problem.start)} parameters, not {len(self._start)}.\n"
                    "Give it those of the nodes, and then those of all edges."
                )
        if cost is None or not len(self._start):
            return problem, None
        starts = {parameter.name: parameter.start for parameter in self._parameters}
        return problem, EventModel(lambda p, _: cost(replace(design, parameters=vars(p))), starts)

    def _simulated(self, codes: Codes, x: Floats, seeds: range, differentiates: bool) -> Scores:
        """Each design's mean and its gradient. Without that, it is the exact model's."""
        values, slopes = np.empty(len(codes)), np.zeros_like(x)
        for i, code in enumerate(codes.tolist()):
            problem = self._built(tuple(code))[0]
            if differentiates and len(self._start):
                found = problem.value_and_grad(x[i], seeds)
                values[i], slopes[i] = found.value, found.grad
            else:
                point = x[i] if len(self._start) else problem.start
                values[i] = problem.with_mode(exact).value(point, seeds).value
        return values, slopes

    def _costs(self, codes: Codes, x: Floats) -> Scores:
        values, slopes = np.zeros(len(codes)), np.zeros_like(x)
        for i, code in enumerate(codes.tolist() if self._cost else ()):
            if len(self._start) and (model := self._built(tuple(code))[1]):
                found = model.jacobian(x[i], [0])
                values[i], slopes[i] = (own["value"][0] for own in found)
            elif self._cost:
                with explained(self._cost):
                    values[i] = self._cost(self._design(code))
        return values, slopes


def _pairs(edges: Sequence[Edge], nodes: tuple[Hashable, ...]) -> tuple[Edge, ...]:
    known = set(nodes)
    if not nodes or len(known) < len(nodes):
        raise InputError("give one or more nodes, each once.")
    for edge in edges:
        if not isinstance(edge, tuple | list) or len(edge) != 2 or not known.issuperset(edge):
            raise InputError(f"the edge {edge!r} is no pair of nodes.\nMend it, or add its nodes.")
    return tuple((tail, head) for tail, head in edges)


def _each(name: str, values: ArrayLike, count: int, kind: str) -> Floats:
    if np.shape(values) not in ((), (count,)):
        raise InputError(f'"{name}" needs one value, or one for each {kind}: {count}.')
    return np.broadcast_to(np.asarray(values, float), count)


def _parameters(given: Mapping[str, Param], count: int, kind: str) -> list[Parameter]:
    found = []
    for name, param in given.items():
        own = (param if isinstance(param, Param) else Param(param)).named("")
        found.append(
            Parameter(name, _each(name, own.start, count, kind), own.low, own.high, scale=own.scale)
        )
    return found
