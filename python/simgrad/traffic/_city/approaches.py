"""Volume, delay, stops and queue on each road that ends at a signal, and of each turn from it."""

import bisect
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from simgrad import _core
from simgrad._protocol.simulation import Outputs
from simgrad.traffic._city.capacity import capacities_of
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._network.classes import is_footpath
from simgrad.traffic._network.roads import Connection, Edge, Network

# The Highway Capacity Manual allows these delays at a signal, for the levels of service A to E.
_LEVELS = (10.0, 20.0, 35.0, 55.0, 80.0)
_REAL_PER_HOUR, _REAL_VEHICLES = 30.0, 10.0
_LONGEST_STORAGE = 2000.0
_COMPASS = ("east", "north", "west", "south")
_TURNS = {"s": "straight", "l": "left", "L": "half left", "r": "right", "R": "half right"}


class Survey(NamedTuple):
    """The core's sums as means over seeds: by edge, and by each movement's first connection."""

    approaches: dict[str, Any]
    movements: dict[str, Any]
    greens: dict[str, Any]
    """These are by connection."""
    outputs: Outputs
    """What the same runs give as a simulation, with a row per seed."""
    parts: Mapping[int, "Survey"] = MappingProxyType({})
    """With several demands, this has the runs of each alone."""

    def of_demand(self, demand: int) -> "Survey":
        return self.parts[demand] if self.parts else self


@dataclass(frozen=True)
class Service:
    """These are means over seeds."""

    volume_per_hour: float
    """Those that passed the line, or were queueing for it at the end."""
    delay_s: float
    """The control delay: braking, queueing, waiting in the junction, and gathering speed again."""
    stops: float
    queue_95_m: float
    level_of_service: str
    saturation_flow: float | None
    """Per lane and hour of effective green, with the right of way."""
    demand_per_hour: float
    """All that were due and whose route leads here, even if they were held up further back."""
    served_per_hour: float
    """Those that passed the line while traffic was still departing."""
    green_share: float
    """The effective green, g / C, as it was shown."""
    capacity_per_hour: float
    volume_to_capacity: float | None
    """Demand over capacity, if it ever had a green. An approach has its worst movement's."""


class _Supply(NamedTuple):
    """What the signal offers a movement or an approach. Flows are per hour."""

    saturation_flow: float
    green_share: float
    capacity: float
    ratio: float | None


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


def level_of_service(delay: float, volume_to_capacity: float | None = None) -> str:
    """A movement that is over its capacity has level F, whatever its delay."""
    return "F" if (volume_to_capacity or 0.0) > 1 else "ABCDEF"[bisect.bisect_left(_LEVELS, delay)]


def has_real_traffic(vehicles: Any, seconds: float) -> Any:
    return vehicles >= max(_REAL_VEHICLES, _REAL_PER_HOUR * seconds / 3600)


def heading_of(edge: Edge) -> str:
    (x, y), (to_x, to_y) = (edge.lanes[-1].shape * 2)[-2:]
    return f"{_COMPASS[round(math.atan2(to_y - y, to_x - x) / (math.pi / 2)) % 4]}bound"


def survey(city: City, plan: Plan, seeds: Sequence[int], threads: int) -> Survey:
    ready, x = city.prepared(plan)
    engine = ready.blueprint.engine()
    with ThreadPoolExecutor(threads) as pool:
        runs = list(pool.map(partial(engine.survey, x), seeds))
    by_demand = defaultdict(list)
    for seed, run in zip(seeds, runs, strict=True) if city.parts else ():
        by_demand[city.rota.demand_of(seed)].append(run)
    parts = {demand: _pooled(engine, own) for demand, own in by_demand.items()}
    return _pooled(engine, runs)._replace(parts=parts)


def _pooled(engine: _core.CityEngine, surveyed: Sequence[Any]) -> Survey:
    *parts, flat = map(np.stack, zip(*surveyed, strict=True))
    means = [{n: runs[n].mean(axis=0) for n in runs.dtype.names or ()} for runs in parts]
    ends = np.cumsum([math.prod(own.shape) for own in engine.outputs])
    pairs = zip(engine.outputs, np.split(flat, ends[:-1], axis=1), strict=True)
    outputs = {own.name: values.reshape(len(surveyed), *own.shape) for own, values in pairs}
    return Survey(means[0], means[1], means[2], outputs)


def _supplies(city: City, found: Survey) -> list[_Supply]:
    """Return one for each connection. A movement's is that of its first."""
    demand = found.movements["demand"] / city.busy_seconds
    columns = (own.tolist() for own in (*capacities_of(city, found.greens, demand), demand))
    return [
        _Supply(3600 * flow, green, 3600 * capacity, wanted / capacity if capacity else None)
        for flow, green, capacity, wanted in zip(*columns, strict=True)
    ]


def _approach_supplies(city: City, found: Survey) -> dict[int, _Supply]:
    """The flows and greens of an approach's movements are weighted by their demand."""
    by_edge = defaultdict(list)
    rows = zip(city.connections, found.movements["demand"], _supplies(city, found), strict=True)
    for way, demand, own in rows:
        if demand:
            by_edge[way.origin.edge].append((demand, own))
    supplies = defaultdict[int, _Supply](lambda: _Supply(0.0, 0.0, 0.0, None))
    for edge, movements in by_edge.items():
        weights, parts = zip(*movements, strict=True)
        flow, green = np.average([own[:2] for own in parts], axis=0, weights=weights).tolist()
        worst = max((own.ratio for own in parts if own.ratio is not None), default=None)
        supplies[edge] = _Supply(flow, green, sum(own.capacity for own in parts), worst)
    return supplies


def movements_of(city: City, today: Survey, new: Survey) -> list[Movement]:
    edges, seconds = city.contents.network.edges, city.busy_seconds
    supplies = _supplies(city, today), _supplies(city, new)
    found = []
    for rows in city.movement_rows:
        row, ways = rows[0], [city.connections[own] for own in rows]
        edge, target = edges[ways[0].origin.edge], ways[0].target.edge
        links = [link for link in ways if link.signal in city.running]
        if vehicles := max(own.movements["vehicles"][row] for own in (today, new)):
            lanes = len({link.origin for link in links})
            before, after = (
                _service(own.movements, row, lanes, seconds, supply[row], supply[row].ratio)
                for own, supply in zip((today, new), supplies, strict=True)
            )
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
                    before=before,
                    after=after,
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
    surveys = [(own.approaches, _approach_supplies(city, own)) for own in (today, new)]
    found = []
    for number, signal in signals.items():
        edge = network.edges[number]
        lanes = max(sum(not is_footpath(lane.classes) for lane in edge.lanes), 1)
        if vehicles := max(before["vehicles"][number], after["vehicles"][number]):
            services = (_service(own, number, lanes, seconds, by[number]) for own, by in surveys)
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


def _service(
    sums: dict[str, Any],
    row: int,
    lanes: int,
    seconds: float,
    supply: _Supply,
    graded_ratio: float | None = None,
) -> Service:
    vehicles, demand, served = (float(sums[n][row]) for n in ("vehicles", "demand", "served"))
    delay, stops = (float(sums[name][row]) / (vehicles or 1.0) for name in ("delay", "stops"))
    return Service(
        3600 * vehicles / seconds,
        delay,
        stops,
        float(sums["queue"][row]) / lanes,
        level_of_service(delay, graded_ratio),
        supply.saturation_flow or None,
        3600 * demand / seconds,
        3600 * served / seconds,
        supply.green_share,
        supply.capacity,
        supply.ratio,
    )
