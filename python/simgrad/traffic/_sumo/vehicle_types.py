"""Reads vehicle types, and distributions of them."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.demand import VehicleType
from simgrad.traffic._sumo.classes import class_name
from simgrad.traffic._sumo.omissions import Omitted
from simgrad.traffic._sumo.vocabulary import count_unknown
from simgrad.traffic._sumo.xml import Element, parse_number

DEFAULT_TYPE = "DEFAULT_VEHTYPE"


class _Defaults(NamedTuple):
    length: float = 5.0
    min_gap: float = 2.5
    accel: float = 2.6
    decel: float = 4.5
    max_speed: float = 200 / 3.6
    deviation: float = 0.0
    desired_max_speed: float = 10_000 / 3.6
    sigma: float = 0.5


_BY_CLASS = {
    **dict.fromkeys(("passenger", "private", "vip", "hov", "evehicle"), _Defaults(deviation=0.1)),
    **dict.fromkeys(("custom1", "custom2"), _Defaults(deviation=0.1)),
    "taxi": _Defaults(deviation=0.05),
    "emergency": _Defaults(length=6.5),
    "delivery": _Defaults(length=6.5, deviation=0.05),
    "bus": _Defaults(12.0, 2.5, 1.2, 4.0, 100 / 3.6),
    "coach": _Defaults(14.0, 2.5, 2.0, 4.0, 100 / 3.6, 0.05),
    "truck": _Defaults(7.1, 2.5, 1.3, 4.0, 130 / 3.6, 0.05),
    "trailer": _Defaults(16.5, 2.5, 1.1, 4.0, 130 / 3.6, 0.05),
    "motorcycle": _Defaults(2.2, 2.5, 6.0, 10.0, 200 / 3.6, 0.1),
    "moped": _Defaults(2.1, 2.5, 1.1, 7.0, 60 / 3.6, 0.1),
    "bicycle": _Defaults(1.6, 0.5, 1.2, 3.0, 50 / 3.6, 0.1, 20 / 3.6),
    "scooter": _Defaults(1.2, 0.5, 1.2, 3.0, 25 / 3.6, 0.1, 20 / 3.6),
    "pedestrian": _Defaults(0.215, 0.25, 1.5, 2.0, 37.58 / 3.6, 0.1, 5 / 3.6),
    "wheelchair": _Defaults(1.2, 0.5, 1.5, 2.0, 30 / 3.6, 0.1, 5 / 3.6),
    "tram": _Defaults(22.0, 2.5, 1.0, 3.0, 80 / 3.6, sigma=0.0),
}
_BUILT_IN = {
    DEFAULT_TYPE: "passenger",
    "DEFAULT_BIKETYPE": "bicycle",
    "DEFAULT_TAXITYPE": "taxi",
    "DEFAULT_RAILTYPE": "rail",
    "DEFAULT_PEDTYPE": "pedestrian",
}
_LEFT_OUT = {
    **dict.fromkeys(
        ("rail", "rail_urban", "rail_electric", "rail_fast", "subway"), "rail vehicles"
    ),
    **dict.fromkeys(("ship", "aircraft", "drone", "cable_car"), "ships and aircraft"),
    **dict.fromkeys(("pedestrian", "wheelchair"), "pedestrians"),
}
_MUSCLED = ("bicycle", "scooter", "pedestrian", "wheelchair")
_DEVICES = "(rerouting|bluelight|glosa|taxi|toc|driverstate|stationfinder)"
_STEERING_DEVICE = re.compile(rf"has\.{_DEVICES}\.device|device\.{_DEVICES}\.probability")
_GENTLE_DEVICES = ("glosa", "toc", "driverstate")
_NORMAL = re.compile(r"normc?\((.*)\)")


class TypeChoice(NamedTuple):
    type: VehicleType
    vehicle_class: str
    weight: float
    scale: float
    unmodelled: tuple[str, ...]
    """What is counted for each of its vehicles."""
    element: Element
    """Its definition, with any car-following settings among the attributes."""

    @property
    def id(self) -> str:
        return self.element.text("id")

    @property
    def bit(self) -> int:
        return BITS[self.vehicle_class]

    @property
    def left_out_as(self) -> str | None:
        return _LEFT_OUT.get(self.vehicle_class)


class VehicleTypes:
    def __init__(self, defaults: Element, unmodelled: Counter[str]) -> None:
        self._defaults = defaults
        self._unmodelled = unmodelled
        self._choices: dict[str, list[TypeChoice]] = {}
        self._built_in: set[str] = set()

    def define(self, element: Element) -> list[TypeChoice]:
        choices = self._distribution(element) if element.tag != "vType" else [self._read(element)]
        if element.text("id") in self._choices:
            element.fail("is defined twice", "Give each type its own id.")
        self._choices[element.text("id")] = choices
        return choices

    def classes(self) -> dict[str, str]:
        return {name: choices[0].vehicle_class for name, choices in self._choices.items()}

    @property
    def defined(self) -> Mapping[str, list[TypeChoice]]:
        return self._choices

    def is_written(self, name: str) -> bool:
        """Whether a file defines it. SUMO's own types are defined when they are first used."""
        return name in self._choices and name not in self._built_in

    def find(self, user: Element, name: str) -> list[TypeChoice]:
        if name in self._choices:
            return self._choices[name]
        if name not in _BUILT_IN:
            user.fail(f'has the unknown type "{name}"', "Define it in a <vType>, or correct it.")
        self._built_in.add(name)
        attributes = {"id": name, "vClass": _BUILT_IN[name]}
        return self.define(Element("vType", attributes, user.path, user.line))

    def _distribution(self, element: Element) -> list[TypeChoice]:
        count_unknown(element, self._unmodelled)
        choices: list[TypeChoice] = []
        for name, weight in listed_weights(element, "vTypes"):
            choices += weighted(self.find(element, name), weight)
        for child in element.all("vType"):
            if "refId" in child:
                weight = child.number("probability", low=0) if "probability" in child else None
                choices += weighted(self.find(child, child.text("refId")), weight)
            else:
                choices += self.define(child)
        if not sum(choice.weight for choice in choices) > 0:
            element.fail("has no type with a probability above 0")
        return choices

    def _read(self, written: Element) -> TypeChoice:
        element = self._flattened(written)
        vehicle_class = class_name(element, element.text("vClass", "passenger"))
        usual = _BY_CLASS.get(vehicle_class, _Defaults())
        model = element.text("carFollowModel", self._defaults.text("carFollowModel", "Krauss"))
        if vehicle_class not in _LEFT_OUT:
            if model not in ("Krauss", "IDM"):
                self._unmodelled[f"types with the car-following model {model}"] += 1
            count_unknown(element, self._unmodelled)
        mean, deviation, low, high = self._speed_factor(element, usual.deviation)
        max_speed = element.number("maxSpeed", usual.max_speed, low=0.01)
        # A cyclist's or a walker's maxSpeed stands for the desired speed too, unless that is given.
        is_muscled = vehicle_class in _MUSCLED and "maxSpeed" in element
        desired = max_speed if is_muscled else usual.desired_max_speed
        vehicle_type = VehicleType(
            length=element.number("length", usual.length, low=0.01, high=1e4),
            min_gap=element.number("minGap", usual.min_gap, low=0, high=1e4),
            accel=element.number("accel", usual.accel, low=0.01, high=1e4),
            decel=element.number("decel", usual.decel, low=0.01, high=1e4),
            tau=max(element.number("tau", 1.0, low=0, high=1e4), 0.001),
            sigma=element.number("sigma", usual.sigma, low=0, high=1),
            max_speed=max_speed,
            desired_max_speed=element.number("desiredMaxSpeed", desired, low=0.01),
            factor_mean=mean,
            factor_deviation=deviation,
            factor_low=low,
            factor_high=high,
            strategic=max(element.number("lcStrategic", 1.0), 0.0),
            cooperative=max(element.number("lcCooperative", 1.0), 0.0),
            speed_gain=max(element.number("lcSpeedGain", 1.0), 0.0),
            keep_right=max(element.number("lcKeepRight", 1.0), 0.0),
            assertive=element.number("lcAssertive", 1.0, low=0.01),
            startup_delay=max(element.time("startupDelay", 0.0), 0.0),
            idm="IDM" in model,
        )
        weight = element.number("probability", 1.0, low=0)
        scale = element.number("scale", 1.0, low=0)
        steering = tuple(devices(written))
        return TypeChoice(vehicle_type, vehicle_class, weight, scale, steering, element)

    def _flattened(self, element: Element) -> Element:
        """Older files put the car-following settings in a child element."""
        attributes, others = dict(element.attributes), []
        for child in element.children:
            if child.tag.startswith("carFollowing-"):
                attributes |= child.attributes
                attributes["carFollowModel"] = child.tag.removeprefix("carFollowing-")
            else:
                others.append(child)
        return replace(element, attributes=attributes, children=others)

    def _speed_factor(self, element: Element, deviation: float) -> tuple[float, ...]:
        """Return the mean, the deviation and the two limits of the factor on the speed limit."""
        if self._defaults.number("speedDev", -1.0) >= 0:
            deviation = self._defaults.number("speedDev")
        factor = [1.0, deviation, 0.2, 2.0]
        text = element.text("speedFactor", "1").strip()
        normal = _NORMAL.fullmatch(text)
        parts = [parse_number(part) for part in (normal[1].split(",") if normal else [text])]
        numbers = [part for part in parts if part is not None and part >= 0]
        if len(numbers) != len(parts) or len(parts) > 4 or numbers[0] == 0:
            element.refuse("speedFactor", "a positive number, or normc(mean,deviation,low,high)")
        factor[: len(numbers)] = numbers
        mean, deviation, low, high = factor
        if low > high:
            element.refuse("speedFactor", "the lower limit before the upper one")
        deviation = element.number("speedDev", deviation, low=0)
        return mean, deviation, max(min(low, mean), 0.01), max(high, mean, 0.01)


def own_speed(vehicle: Element, choice: TypeChoice) -> TypeChoice:
    """Return the type with the vehicle's own `speedFactor`, if it has one."""
    if "speedFactor" not in vehicle:
        return choice
    factor = vehicle.number("speedFactor", low=0.01, high=100)
    return choice._replace(type=choice.type._replace(factor_low=factor, factor_high=factor))


def devices(element: Element) -> list[str]:
    """Name the devices of a type or a vehicle that change how or where it drives."""
    found: list[str] = []
    for parameter in element.all("param"):
        key, value = parameter.text("key", ""), parameter.text("value", "").lower()
        if value == "false" or parse_number(value) == 0:
            continue
        if key == "device.rerouting.period":
            found.append(Omitted("rerouting devices with a period"))
        elif device := _STEERING_DEVICE.fullmatch(key):
            name = f"{device[1] or device[2]} devices"
            found.append(name if name.startswith(_GENTLE_DEVICES) else Omitted(name))
    return found


def listed_weights(element: Element, attribute: str) -> list[tuple[str, float | None]]:
    """Return the members that a distribution names, each with its probability if it has one."""
    names = element.words(attribute)
    weights = [parse_number(word) for word in element.words("probabilities")]
    if weights and (len(weights) != len(names) or any(w is None or w < 0 for w in weights)):
        element.refuse("probabilities", f"one number, 0 or more, for each of its {attribute}")
    return list(zip(names, weights or [None] * len(names), strict=True))


def weighted(choices: list[Any], weight: float | None) -> list[Any]:
    """Scale the members of a distribution so that their weights sum to `weight`, if it is given."""
    if weight is None:
        return choices
    if len(choices) == 1:
        return [choices[0]._replace(weight=weight)]
    total = sum(choice.weight for choice in choices)
    return [choice._replace(weight=weight * choice.weight / total) for choice in choices]
