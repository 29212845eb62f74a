"""The models of Ford, Henderson and Eckman, "Automatic Differentiation for Gradient Estimators in
Simulation", section 6, and a queue."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from simgrad import _core
from simgrad._backends.native.blocks import BlockSimulation
from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._protocol.estimator import Gradient
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import Problem
from simgrad.events._network import CycleError, DistributionName, network, spread_of

# This is the network of SimOpt's problem SAN-1.
SIMOPT_ARCS = (
    (1, 2), (1, 3), (2, 3), (2, 4), (2, 6), (3, 6), (4, 5), (4, 7), (5, 6), (5, 8), (6, 9), (7, 8),
    (8, 9),
)  # fmt: skip

_MIN_MEAN = 0.01
_MAX_EVENTS = 2_000_000
_MAX_UNITS = 1000


def check_price(name: str, price: float) -> None:
    if not 0 <= price < math.inf:
        raise InputError(f"{name} must be 0 or more, not {price}.")


def activity_network(
    arcs: Sequence[tuple[Hashable, Hashable]] | None = None,
    *,
    start: float = 8.0,
    price: float = 1.0,
    distribution: DistributionName = "exponential",
    spread: float = 0.3,
    deadline: float | None = None,
    mode: Mode = exact,
    threads: int | None = None,
) -> Problem:
    """Arcs take random times. Choose their means, for a short project at a low price.

    Args:
        arcs: The pairs of nodes of an acyclic graph. The default is SimOpt's 13 arcs.
        start: The starting value of each mean.
        price: An arc costs this divided by its mean.
        distribution: The distribution of each arc's duration.
        spread: Its standard deviation over its mean, if it is lognormal or triangular.
        deadline: If given, the output "on_time" says whether the project ends by then.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
    """
    if not (_MIN_MEAN <= start < math.inf and 0 <= price < math.inf):
        raise InputError(f"start must be {_MIN_MEAN} or more, and price 0 or more.")
    before: dict[Hashable, list[Hashable]] = {}
    try:
        pairs = [(tail, head) for tail, head in (SIMOPT_ARCS if arcs is None else arcs)]
        for number, (tail, head) in enumerate(pairs):
            before[number] = [("node", tail)]
            before.setdefault(("node", head), []).append(number)
    except (TypeError, ValueError):
        raise InputError("arcs must be pairs of nodes, as in [(1, 2), (2, 3)].") from None
    means = Parameter("means", np.full(len(pairs), start), _MIN_MEAN)
    spreads, prices = [spread_of(distribution, spread)] * len(pairs), [price] * len(pairs)
    try:
        made = network(
            before, means, spreads, prices, deadline=deadline, mode=mode, threads=threads
        )
    except CycleError as error:
        nodes = [str(node[1]) for node in error.nodes[:-1] if isinstance(node, tuple)]
        raise InputError(
            f"the arcs form a cycle: {' -> '.join([*nodes, nodes[0]])}.\nRemove one of them."
        ) from None
    return Problem(made, minimize="cost")


def ambulances(
    *,
    bases: int = 2,
    horizon: float = 100.0,
    gap: float = 2.5,
    scene: float = 10.0,
    side: float = 20.0,
    limit: float = 8.0,
    mode: Mode = exact,
    threads: int | None = None,
    gradient: Gradient = "auto",
) -> Problem:
    """The nearest free ambulance answers each call. Place their bases, for quick responses.

    Args:
        bases: The number of bases, each with one ambulance. They start on the square's diagonal.
        horizon: The length of a run.
        gap: The mean time between calls.
        scene: The mean time spent at the scene of a call.
        side: The time that it takes to drive along one side of the square.
        limit: The response time that "share_in_time" counts as in time.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
        gradient: The estimator. A small move may send another ambulance, which "pathwise" misses,
            so the default takes finite differences.
    """
    check_whole("bases", bases, 1, _MAX_UNITS)
    settings = {"horizon": horizon, "gap": gap, "scene": scene, "side": side, "limit": limit}
    for name, setting in settings.items():
        check_positive(name, setting)
    if horizon / gap > _MAX_EVENTS:
        raise InputError(f"a run may have {_MAX_EVENTS:,} calls.\nShorten the horizon.")
    along = side * (np.arange(bases)[::-1] + 0.5) / bases
    simulation = BlockSimulation(
        lambda: _core.ambulances(bases, horizon, gap, scene, side, limit),
        [Parameter("bases", np.column_stack([along, along]), 0.0, side)],
        mode,
        threads,
        gradient,
        jumps=True,
    )
    return Problem(simulation, minimize="total_response")


def queue(
    *,
    servers: int = 1,
    customers: int = 1000,
    warmup: int = 200,
    batches: int = 20,
    gap: float = 1.0,
    price: float = 1.0,
    limit: float = 1.0,
    mode: Mode = exact,
    threads: int | None = None,
) -> Problem:
    """An M/M/c queue. Choose the mean time of a service, for short waits at a low price.

    Args:
        servers: The number of servers.
        customers: The number of customers whose waits are counted.
        warmup: The number of earlier customers, who are not counted.
        batches: The number of batch means in the output "wait_batches".
        gap: The mean time between arrivals.
        price: The cost is the mean wait, plus this divided by the mean service time.
        limit: The wait that "share_in_time" counts as in time.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("servers", servers, 1, _MAX_UNITS)
    check_whole("batches", batches, 2, _MAX_UNITS)
    check_whole("customers", customers, 1, _MAX_EVENTS)
    check_whole("warmup", warmup, 0, _MAX_EVENTS)
    check_positive("gap", gap)
    check_positive("limit", limit)
    check_price("price", price)
    full, parts = servers * gap, min(batches, customers)
    simulation = BlockSimulation(
        lambda: _core.queue(servers, customers, warmup, parts, gap, price, limit),
        [Parameter("service", 0.7 * full, 0.01 * full, full)],
        mode,
        threads,
    )
    return Problem(simulation, minimize="cost")
