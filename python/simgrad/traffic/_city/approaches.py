"""Volume, delay, stops and queue on each road that ends at a signal, and of each turn from it."""

import bisect
import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._network.classes import is_footpath
from simgrad.traffic._network.roads import Connection, Edge, Network

# The Highway Capacity Manual allows these delays at a signal, for the levels of service A to E.
_LEVELS = (10.0, 20.0, 35.0, 55.0, 80.0)
_REAL_PER_HOUR, _REAL_VEHICLES = 30.0, 10.0
_MIN_HEADWAYS = 10
_LONGEST_STORAGE = 2000.0
_COMPASS = ("east", "north", "west", "south")
_TURNS = {"s": "straight", "l": "left", "L": "half left", "r": "right", "R": "half right"}


class Survey(NamedTuple):
    """The core's sums as means over seeds: by edge, and by each movement's first connection."""

    approaches: dict[str, Any]
    movements: dict[str, Any]


@dataclass(frozen=True)
class Service:
    """These are means over seeds. `saturation_flow` is per lane and hour of green, if known."""

    volume_per_hour: float
    delay_s: float
    stops: float
    queue_95_m: float
    level_of_service: str
    saturation_flow: float | None


class _Compared:
    before: Service
    after: Service

    @property
    def worsening(self) -> float:
        return self.after.delay_s - self.before.delay_s


@dataclass(frozen=True)
class Approach(_Compared):
    signal: str
    edge: str
    street: str
    heading: str
    lanes: int
    storage_m: float
    has_real_traffic: bool
    before: Service
    after: Service


@dataclass(frozen=True)
class Movement(_Compared):
    """The traffic from one approach to one road. Its `lanes` may serve other movements too."""

    signal: str
    edge: str
    to_edge: str
    street: str
    heading: str
    turn: str
    links: str
    lanes: int
    has_real_traffic: bool
    before: Service
    after: Service


def turn_of(connection: Connection) -> str:
    return "U-turn" if connection.turn in ("t", "T") else _TURNS.get(connection.turn, "on")


def has_real_traffic(vehicles: Any, seconds: float) -> Any:
    return vehicles >= max(_REAL_VEHICLES, _REAL_PER_HOUR * seconds / 3600)


def heading_of(edge: Edge) -> str:
    (x, y), (to_x, to_y) = (edge.lanes[-1].shape * 2)[-2:]
    return f"{_COMPASS[round(math.atan2(to_y - y, to_x - x) / (math.pi / 2)) % 4]}bound"


def survey(city: City, plan: Plan, seeds: Sequence[int], threads: int) -> Survey:
    ready, x = city.prepared(plan)
    engine = ready.blueprint.engine()
    with ThreadPoolExecutor(threads) as pool:
        parts = map(np.stack, zip(*pool.map(partial(engine.survey, x), seeds), strict=True))
    return Survey(*({n: runs[n].mean(axis=0) for n in runs.dtype.names or ()} for runs in parts))


def movements_of(city: City, today: Survey, new: Survey) -> list[Movement]:
    edges, seconds = city.contents.network.edges, city.busy_seconds
    turns: dict[tuple[int, int], list[tuple[int, Connection]]] = defaultdict(list)
    for number, connection in enumerate(city.connections):
        turns[connection.origin.edge, connection.target.edge].append((number, connection))
    found = []
    for (origin, target), ways in turns.items():
        row, edge = ways[0][0], edges[origin]
        links = [link for _, link in ways if link.signal in city.running]
        if vehicles := max(own.movements["vehicles"][row] for own in (today, new)):
            lanes = len({link.origin for link in links})
            found.append(
                Movement(
                    signal=links[0].signal or "",
                    edge=edge.id,
                    to_edge=edges[target].id,
                    street=edge.name,
                    heading=heading_of(edge),
                    turn=turn_of(links[0]),
                    links=" ".join(map(str, sorted({link.link for link in links}))),
                    lanes=lanes,
                    has_real_traffic=bool(has_real_traffic(vehicles, seconds)),
                    before=_service(today.movements, row, lanes, seconds),
                    after=_service(new.movements, row, lanes, seconds),
                )
            )
    order = {signal: i for i, signal in enumerate(city.plan)}
    return sorted(found, key=lambda movement: order[movement.signal])


def approaches_of(city: City, today: Survey, new: Survey) -> list[Approach]:
    before, after = today.approaches, new.approaches
    network, seconds = city.contents.network, city.busy_seconds
    feeders: dict[int, set[int | None]] = defaultdict(set)
    signals = {}
    for link in network.connections:
        if link.signal is not None and link.signal in city.running:
            signals[link.origin.edge] = link.signal
        if link.turn not in "tT" and not is_footpath(link.classes):
            feeders[link.target.edge].add(None if link.signal else link.origin.edge)
    found = []
    for number, signal in signals.items():
        edge = network.edges[number]
        lanes = max(sum(not is_footpath(lane.classes) for lane in edge.lanes), 1)
        if vehicles := max(before["vehicles"][number], after["vehicles"][number]):
            services = (_service(own, number, lanes, seconds) for own in (before, after))
            place = signal, edge.id, edge.name, heading_of(edge), lanes
            is_real = bool(has_real_traffic(vehicles, seconds))
            found.append(Approach(*place, _storage(network, feeders, number), is_real, *services))
    order = {signal: i for i, signal in enumerate(city.plan)}
    return sorted(found, key=lambda approach: order[approach.signal])


def _storage(network: Network, feeders: dict[int, set[int | None]], edge: int) -> float:
    """Return the length back to the first junction at which a queue would block other traffic."""
    length, before = 0.0, {edge} | set[int | None]()
    while (
        len(before) == 1 and (last := next(iter(before))) is not None and length < _LONGEST_STORAGE
    ):
        length, before = length + network.edges[last].lanes[-1].length, feeders[last]
    return length


def _service(sums: dict[str, Any], row: int, lanes: int, seconds: float) -> Service:
    vehicles, headways = float(sums["vehicles"][row]), float(sums["headways"][row])
    delay, stops = (float(sums[name][row]) / (vehicles or 1.0) for name in ("delay", "stops"))
    time = float(sums["headway_time"][row])
    return Service(
        3600 * vehicles / seconds,
        delay,
        stops,
        float(sums["queue"][row]) / lanes,
        "ABCDEF"[bisect.bisect_left(_LEVELS, delay)],
        3600 * headways / time if headways >= _MIN_HEADWAYS and time else None,
    )
