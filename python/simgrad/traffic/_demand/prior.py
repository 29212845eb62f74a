"""Turns a scenario's cars and lorries into single vehicles, from which a fit starts."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from simgrad._base.seeds import Purpose, generator_for
from simgrad.traffic._demand.demand import Demand, Kind
from simgrad.traffic._demand.kinds import WrittenKind, commonest_car, default_car, kind_of
from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.demand import FlowTiming, Spacing
from simgrad.traffic._network.roads import Edges
from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.demand import RoutedFlow
from simgrad.traffic._sumo.departures import read_entry
from simgrad.traffic._sumo.plan_file import seconds_text
from simgrad.traffic._sumo.scenario import VEHICLES, Files, Roads, read_vehicles
from simgrad.traffic._sumo.vehicle_types import DEFAULT_TYPE, TypeChoice, devices, own_speed
from simgrad.traffic._sumo.xml import Element

# The classes of general traffic, which is what counts count.
_FITTED_CLASSES = frozenset(
    (
        *("passenger", "private", "vip", "hov", "taxi", "evehicle", "delivery", "truck"),
        *("trailer", "motorcycle", "moped", "custom1", "custom2", "ignoring"),
    )
)
_ON_DUTY = frozenset(("taxi devices", "bluelight devices"))


class PriorReader:
    def __init__(self, config: Config, roads: Roads, files: Files) -> None:
        self._config, self._network = config, roads.network
        self.unmodelled: Counter[str] = Counter()
        reader = read_vehicles(config, roads, files, self.unmodelled)
        self.types = reader.types
        self.drawn_to_stay: list[Element] = []
        """Bicycles, buses and the like, where one distribution of types mixes them with cars."""
        self._generator = generator_for(Purpose.SETUP, 0)
        self._vehicles: list[tuple[float, Edges, WrittenKind, bool]] = []
        everything = [element for _, elements in files for element in elements]
        awaited = _awaited(everything, config)
        cars = {own for own in everything if own.tag in VEHICLES and self._is_car(own, awaited)}
        # The cars of other hours go too, as they were not fitted.
        self._gone = reader.out_of_order | (cars & reader.not_due)
        for routed in reader.routed():
            if routed.element in cars and not any(o.route.stops for o in routed.flow.options):
                self._gone.add(routed.element)
                self._expand(routed)
        self.notes: list[str] = []
        if cars & reader.not_due and not self._vehicles and config.scale:
            self.notes.append(
                f"None of the scenario's own cars departs from {config.begin:g} to {config.end:g} "
                "s, so the fit starts without them. Check that the counts use the same clock."
            )
        self._taken = {own.text("type", "") for own in self.staying(everything)}

    def staying(self, elements: Iterable[Element]) -> Iterator[Element]:
        return (element for element in elements if element not in self._gone)

    def prior(self) -> tuple[Demand, list[WrittenKind]]:
        """Return the vehicles and their kinds, of which the first is for new vehicles."""
        vehicles = sorted(self._vehicles, key=lambda vehicle: vehicle[0])
        counts = Counter(kind for _, _, kind, _ in vehicles)
        if counts:
            first = commonest_car(counts, self.types)
        else:
            first = default_car(self.types, self._taken, self._config.defaults)
        kinds = {kind: i for i, kind in enumerate(dict.fromkeys((first, *counts)))}
        routes: dict[Edges, int] = {}
        route = np.array([routes.setdefault(own, len(routes)) for _, own, _, _ in vehicles], int)
        depart = np.array([time for time, *_ in vehicles], float)
        kind = np.array([kinds[own] for _, _, own, _ in vehicles], int)
        trips = np.flatnonzero([adapts for *_, adapts in vehicles])
        return Demand(list(routes), route, depart, kind, trips=trips), list(kinds)

    def bus(self, car: WrittenKind) -> list[WrittenKind]:
        """Return a kind of bus, if that may drive somewhere where the car may not."""
        both = BITS["bus"] | self.kind(car).vehicle_class
        allowed = {lane.classes for lane in self._network.lanes}
        allowed |= {way.classes for way in self._network.connections}
        if not any(classes & both == BITS["bus"] for classes in allowed):
            return []
        name = "counted_bus"
        while name in self.types.defined:
            name += "_"
        bus = {"id": name, "vClass": "bus"}
        self.types.define(replace(self._config.defaults, tag="vType", attributes=bus))
        return [WrittenKind(name)]

    def kind(self, written: WrittenKind) -> Kind:
        vehicle = replace(self._config.defaults, attributes=dict(written.attributes))
        choice = own_speed(vehicle, self.types.defined[written.type_id][0])
        entry = read_entry(vehicle, self._config, Counter())
        return Kind(choice.id, choice.type, choice.bit, entry, vehicle.attributes)

    def _is_car(self, vehicle: Element, awaited: set[str]) -> bool:
        if "line" in vehicle or vehicle.text("id", "") in awaited:
            return False
        if vehicle.children and (vehicle.all("stop") or _ON_DUTY.intersection(devices(vehicle))):
            return False
        choices = self.types.defined.get(vehicle.text("type", DEFAULT_TYPE), [])
        others = [choice for choice in choices if not _is_fitted(choice)]
        # The engine has no trains to draw, and SUMO would apply a drawn type's scale again.
        can_part = not any(choice.left_out_as or choice.scale != 1 for choice in others)
        return len(others) < len(choices) and can_part

    def _expand(self, routed: RoutedFlow) -> None:
        element, flow, types = routed
        times = self._times(flow.timing)
        drawn = self._drawn([option.probability for option in flow.options], len(times))
        kinds = {name: kind_of(element, name) for name in {types[option].id for option in drawn}}
        for number, (time, option) in enumerate(zip(times, drawn, strict=True)):
            choice, route = types[option], flow.options[option].route
            vehicle = round(self._config.begin + time, 3), route.edges, kinds[choice.id]
            if _is_fitted(choice):
                self._vehicles.append((*vehicle, route.adapts))
            else:
                self.drawn_to_stay.append(self._single(element, number, *vehicle))

    def _single(
        self, source: Element, number: int, time: float, edges: Edges, kind: WrittenKind
    ) -> Element:
        name = source.text("id") + f".{number}" * (source.tag == "flow" or number > 0)
        own = {"id": name, "type": kind.type_id, "depart": seconds_text(time)}
        names = " ".join(self._network.edges[edge].id for edge in edges)
        children = [Element("route", {"edges": names}, source.path, source.line)]
        children += source.all("param")
        return Element("vehicle", own | dict(kind.attributes), source.path, source.line, children)

    def _times(self, timing: FlowTiming) -> list[float]:
        """Random arrivals keep their mean number, so that the prior has no noise in its totals."""
        horizon = (self._config.end or math.inf) - self._config.begin
        if timing.spacing == Spacing.EVEN:
            missed = max(math.ceil(-timing.begin / timing.period - 1e-6), 0)
            due = range(missed, int(timing.expected(horizon - 1e-6)))
            times = (max(timing.begin + number * timing.period, 0.0) for number in due)
            return [time for time in times if time < timing.end - 1e-6]
        first = max(timing.begin, 0.0)
        last = min(timing.end, horizon, timing.begin + timing.most * timing.period)
        count = max(int((last - first) / timing.period + self._generator.random()), 0)
        return sorted((first + (last - first) * self._generator.random(count)).tolist())

    def _drawn(self, probabilities: Sequence[float], count: int) -> list[int]:
        """Draw by systematic sampling, which gives each option its share to within one."""
        if len(probabilities) == 1 or not count:
            return [0] * count
        totals = np.cumsum(probabilities)
        points = (self._generator.permutation(count) + self._generator.random()) / count
        return [int(option) for option in np.searchsorted(totals, points * totals[-1])]


def _is_fitted(choice: TypeChoice) -> bool:
    return choice.vehicle_class in _FITTED_CLASSES and _ON_DUTY.isdisjoint(choice.unmodelled)


def _awaited(elements: Iterable[Element], config: Config) -> set[str]:
    """Return the ids of the vehicles and flows that riders, other vehicles or options name."""
    names = {
        name
        for element in elements
        for stage in element.children
        for attribute in ("lines", "intended", "split", "join")
        if attribute in stage
        for name in stage.words(attribute)
    }
    for device in ("taxi", "bluelight"):
        listed = config.traffic_options.get(f"device.{device}.explicit", "")
        names.update(listed.replace(",", " ").split())
    return names | {name.rpartition(".")[0] for name in names}
