"""The stochastic activity network: nodes that wait for each other, some of which take time."""

import graphlib
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

from simgrad import _core
from simgrad._backends.native.blocks import BlockSimulation
from simgrad._base.errors import InputError, check_positive
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import Parameter

DistributionName = Literal["exponential", "lognormal", "triangular", "fixed"]
Vertex = TypeVar("Vertex", bound=Hashable)

MAX_ACTIVITIES = 20_000
_MAX_TRIANGULAR_SPREAD = 1 / math.sqrt(6)


class Spread(NamedTuple):
    """The distribution of a duration divided by its mean, as `Spread` in the core defines it."""

    law: str
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0


class CycleError(InputError):
    """The `nodes` form a cycle: each comes before the next, and the last is the first again."""

    def __init__(self, nodes: Sequence[Any]) -> None:
        super().__init__("the network has a cycle.")
        self.nodes = nodes


def spread_of(distribution: str, spread: float) -> Spread:
    """Return a distribution by name. `spread` is its coefficient of variation, if that is free."""
    if not 0 <= spread <= 10:
        raise InputError(f"spread must be from 0 to 10, not {spread}.")
    if distribution == "lognormal":
        return Spread(distribution, math.sqrt(math.log1p(spread**2)))
    if distribution == "triangular":
        if spread > _MAX_TRIANGULAR_SPREAD:
            raise InputError("a triangular's spread must be 0.4 or less, to stay above 0.")
        reach = spread / _MAX_TRIANGULAR_SPREAD
        return Spread(distribution, 1 - reach, 1.0, 1 + reach)
    if distribution not in ("exponential", "fixed"):
        raise InputError(
            f'distribution is exponential, lognormal, triangular or fixed, not "{distribution}".'
        )
    return Spread(distribution)


def laws_of(spreads: Iterable[Spread]) -> list[tuple[_core.Law, float, float, float]]:
    return [(getattr(_core.Law, own.law), own.a, own.b, own.c) for own in spreads]


def in_order(before: Mapping[Vertex, Iterable[Vertex]]) -> list[Vertex]:
    try:
        return list(graphlib.TopologicalSorter(before).static_order())
    except graphlib.CycleError as error:
        raise CycleError(error.args[1]) from None


def network(
    before: Mapping[Vertex, Sequence[Vertex]],
    means: Parameter,
    spreads: Sequence[Spread],
    prices: Sequence[float],
    *,
    deadline: float | None,
    mode: Mode,
    threads: int | None,
) -> BlockSimulation:
    """Build the simulation. Nodes 0, 1, ... are the activities, and other nodes take no time."""
    if not 1 <= len(spreads) <= MAX_ACTIVITIES:
        raise InputError(f"a network needs from 1 to {MAX_ACTIVITIES:,} activities.")
    if deadline is not None:
        check_positive("deadline", deadline)
    nodes = in_order(before)
    places = {node: place for place, node in enumerate(nodes)}
    lists = [[places[other] for other in before.get(node, ())] for node in nodes]
    lists.append(sorted(set(places.values()).difference(*lists)))
    first = [0, *itertools.accumulate(map(len, lists))]
    links = list(itertools.chain.from_iterable(lists))
    activities = [*(node if isinstance(node, int) else -1 for node in nodes), -1]

    def build() -> _core.BlockModel:
        return _core.activity_network(first, links, activities, laws_of(spreads), prices, deadline)

    return BlockSimulation(build, [means], mode, threads)
