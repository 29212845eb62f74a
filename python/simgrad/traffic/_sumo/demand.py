"""Reads vehicles, trips and flows, and gives each its routes."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

from simgrad._base.errors import InputError
from simgrad.traffic._network.classes import ROAD_CLASSES
from simgrad.traffic._network.demand import Entry, Flow, FlowTiming, LaneRule, Route, RouteOption
from simgrad.traffic._network.roads import Edges, Network
from simgrad.traffic._network.routing import Leg, Traveller, fastest_routes
from simgrad.traffic._sumo.census import MAX_VEHICLES, refuse_past_limit
from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.departures import read_entry, read_stretches, start_time, vehicle_timing
from simgrad.traffic._sumo.omissions import Omitted
from simgrad.traffic._sumo.places import NamedPlaces, Way
from simgrad.traffic._sumo.scaling import scaled_flow, scaled_vehicle
from simgrad.traffic._sumo.stops import Stops, WrittenStop
from simgrad.traffic._sumo.vehicle_types import (
    DEFAULT_TYPE,
    TypeChoice,
    VehicleTypes,
    devices,
    own_speed,
)
from simgrad.traffic._sumo.vocabulary import count_unknown
from simgrad.traffic._sumo.xml import Element

_BY_COORDINATES = ("fromXY", "toXY", "fromLonLat", "toLonLat")


class _UnroutableError(InputError):
    """A vehicle has no way, which the configuration may forgive."""


@dataclass(slots=True)
class _Request:
    """A flow that may still need routing."""

    element: Element
    timing: FlowTiming
    entry: Entry
    types: list[TypeChoice]
    stops: tuple[WrittenStop, ...]
    ways: list[Way] | None
    waypoints: list[Edges]


class RoutedFlow(NamedTuple):
    element: Element
    flow: Flow
    types: tuple[TypeChoice, ...]
    """One for each of the flow's options."""


class DemandReader:
    """Its `types`, `stops` and `places` must be defined before any vehicle is read."""

    def __init__(self, config: Config, network: Network, unmodelled: Counter[str]) -> None:
        self._config, self._network, self._unmodelled = config, network, unmodelled
        self.types, self.stops = VehicleTypes(config.defaults, unmodelled), Stops(network)
        self.places = NamedPlaces(network, self.stops)
        self.out_of_order: set[Element] = set()
        self.not_due: set[Element] = set()
        self._requests: list[_Request] = []
        self._ids: set[tuple[bool, str]] = set()
        self._scaled = 0.0
        self._vehicles = 0.0
        self._horizon = math.inf if config.end is None else config.end - config.begin + 1e-6
        self._speed_limit = max(lane.speed for lane in network.lanes)
        self._checked: dict[tuple[Route, tuple[WrittenStop, ...], int], Route] = {}

    def read(self, elements: list[Element], *, must_be_sorted: bool) -> None:
        """Read the vehicles, trips and flows of one file."""
        latest = -math.inf
        for element in elements:
            start = start_time(element, self._config)
            if start is None or any(name in element for name in _BY_COORDINATES):
                kind = "wait for a load" if start is None else "are placed by coordinates"
                self._unmodelled[Omitted(f"vehicles that {kind} (left out)")] += 1
            elif must_be_sorted and start < latest:
                self._unmodelled["departures out of order (SUMO drops them too)"] += 1
                self.out_of_order.add(element)
            else:
                latest = latest if "line" in element else start
                self._read_one(element, start)

    @property
    def has_given_routes(self) -> bool:
        return any(request.ways for request in self._requests)

    def routed(self) -> Iterator[RoutedFlow]:
        legs = (leg for own in self._requests for c in own.types for leg in self._legs(own, c))
        routes = fastest_routes(self._network, legs)
        for request in self._requests:
            try:
                options, types = zip(*self._options(request, routes), strict=True)
            except _UnroutableError:
                if not self._config.skips_unroutable:
                    raise
                # SUMO drops a trip with no way too, but drives a broken route as far as it leads.
                broken = Omitted("vehicles with a broken route (left out)")
                what = broken if request.ways else "vehicles with no route (left out)"
                self._unmodelled[what] += 1
            else:
                flow = Flow(request.timing, request.entry, options)
                yield RoutedFlow(request.element, flow, types)

    def _read_one(self, element: Element, start: float) -> None:
        types = self.types.find(element, element.text("type", DEFAULT_TYPE))
        timing, types = self._timing(element, start, types)
        expected = timing.expected(self._horizon)
        if expected == 0 or timing.last < 0:
            self.not_due.add(element)
            return
        if (key := (element.tag == "flow", element.text("id"))) in self._ids:
            element.fail("has the id of an earlier one", "Give each its own id.")
        self._ids.add(key)
        self._vehicles += expected
        if self._vehicles > MAX_VEHICLES:
            refuse_past_limit(element)
        for kind in dict.fromkeys(self._left_out(c) for c in types if c.left_out_as):
            self._unmodelled[kind] += round(expected)
        if not (types := self._on_the_road(element, types, round(expected))):
            return
        count_unknown(element, self._unmodelled)
        stops, ways = self.stops.read(element), self.places.ways(element)
        for kind in dict.fromkeys([*devices(element), *(k for c in types for k in c.unmodelled)]):
            # The engine routes a trip when it departs, which is all that this device does for it.
            if ways or kind != "rerouting devices":
                self._unmodelled[kind] += round(expected)
        waypoints = self.places.waypoints(element, stops) if ways is None else []
        entry = read_entry(element, self._config, self._unmodelled)
        self._requests.append(_Request(element, timing, entry, types, stops, ways, waypoints))

    def _left_out(self, choice: TypeChoice) -> str:
        """Trains hold road traffic only where their track meets it."""
        name = f"{choice.left_out_as} (left out)"
        meets = choice.left_out_as != "pedestrians" and choice.bit & self._classes_beside_roads
        return Omitted(name) if meets else name

    @cached_property
    def _classes_beside_roads(self) -> int:
        classes = 0
        for own in self._network.connections:
            if any(way.classes & ROAD_CLASSES for way in (own, *own.foes)):
                classes |= own.classes
        return classes

    def _timing(
        self, element: Element, start: float, types: list[TypeChoice]
    ) -> tuple[FlowTiming, list[TypeChoice]]:
        if element.tag == "flow":
            return scaled_flow(element, start, self._config, types, self._unmodelled)
        scale, types = scaled_vehicle(types)
        before, self._scaled = self._scaled, self._scaled + self._config.scale * scale
        copies = math.ceil(self._scaled - 1e-6) - math.ceil(before - 1e-6)
        return vehicle_timing(start - self._config.begin, copies), types

    def _on_the_road(
        self, element: Element, types: list[TypeChoice], vehicles: int
    ) -> list[TypeChoice]:
        kept = [c for c in types if not c.left_out_as and (c.weight > 0 or len(types) == 1)]
        if any(choice.vehicle_class == "tram" for choice in kept):
            self._unmodelled["trams on rails (run as road vehicles)"] += vehicles
        return [own_speed(element, choice) for choice in kept]

    def _traveller(self, choice: TypeChoice) -> Traveller:
        speed = min(choice.type.max_speed, choice.type.desired_max_speed, self._speed_limit)
        return Traveller(choice.bit, speed)

    def _legs(self, request: _Request, choice: TypeChoice) -> list[Leg]:
        traveller = self._traveller(choice)
        points = request.waypoints * 2 if len(request.waypoints) == 1 else request.waypoints
        legs = []
        for i, (origins, targets) in enumerate(itertools.pairwise(points)):
            # Which edge of a junction on the way is reached is known only after the search.
            starts = [origins] if i == 0 else [(edge,) for edge in origins]
            legs += [Leg(traveller, start, targets) for start in starts]
        return legs

    def _options(
        self, request: _Request, routes: dict[Leg, Edges]
    ) -> Iterator[tuple[RouteOption, TypeChoice]]:
        for choice, type_share in zip(request.types, _shares(request.types), strict=True):
            ways = request.ways or [Way(self._join(request, choice, routes), (), 1.0)]
            for way, way_share in zip(ways, _shares(ways), strict=True):
                for stretch, share in self._stretches(request, way).items() if way_share else ():
                    route = self._route(request, choice, way, *stretch)
                    yield RouteOption(route, choice.type, type_share * way_share * share), choice

    def _join(self, request: _Request, choice: TypeChoice, routes: dict[Leg, Edges]) -> Edges:
        edges: Edges = ()
        for targets in request.waypoints[1:] or request.waypoints:
            origins = edges[-1:] or request.waypoints[0]
            found = routes.get(Leg(self._traveller(choice), origins, targets))
            if found is None:
                self._no_way(request.element, choice, origins, targets)
            edges = edges[:-1] + found
        return edges

    def _stretches(self, request: _Request, way: Way) -> dict[tuple[int, int], float]:
        element = request.element
        if "departEdge" not in element and "arrivalEdge" not in element:
            return {(0, len(way.edges) - 1): 1.0}
        return read_stretches(element, len(way.edges), request.timing.expected(self._horizon))

    def _route(
        self, request: _Request, choice: TypeChoice, way: Way, first: int, last: int
    ) -> Route:
        element, edges, stops = request.element, way.edges[first:], way.stops + request.stops
        adapts = len(request.waypoints) == 2 and not request.stops
        whole = Route(edges, (), choice.bit, adapts)
        if (key := (whole, stops, last - first)) not in self._checked:
            self._check_way(element, choice, edges)
            placed = self.stops.placed(element, whole, stops) if stops else []
            self._checked[key] = whole._replace(
                edges=way.edges[first : last + 1],
                stops=tuple(s.shifted(self._config.begin) for s in placed if s.leg <= last - first),
            )
        lanes, lane = self._network.edges[edges[0]].lanes, request.entry.lane
        is_usable = lane < len(lanes) and lanes[lane].classes & choice.bit
        if request.entry.lane_rule == LaneRule.GIVEN and not is_usable:
            element.fail(f"departs on lane {lane}, which it cannot use", "Correct its departLane.")
        return self._checked[key]

    def _check_way(self, element: Element, choice: TypeChoice, edges: Edges) -> None:
        if not self._network.edges[edges[0]].allows(choice.bit):
            self._no_way(element, choice, edges[:1], edges[-1:])
        for turn in itertools.pairwise(edges):
            if not any(c.classes & choice.bit for c in self._network.turns.get(turn, ())):
                self._no_way(element, choice, turn[:1], turn[1:])

    def _no_way(
        self, element: Element, choice: TypeChoice, origins: Edges, targets: Edges
    ) -> NoReturn:
        start, end = (
            " or ".join(f'"{self._network.edges[e].id}"' for e in edges[:3]) or "an empty zone"
            for edges in (origins, targets)
        )
        problem = f"goes to {end}, which no {choice.vehicle_class} vehicle can reach from {start}"
        advice = 'Fix it, or set <ignore-route-errors value="true"/> in the configuration.'
        raise _UnroutableError(element.message(problem, advice))


def _shares(choices: list[TypeChoice] | list[Way]) -> list[float]:
    total = sum(choice.weight for choice in choices)
    return [choice.weight / total if total > 0 else 1.0 for choice in choices]
