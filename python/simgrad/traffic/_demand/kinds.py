"""Sorts a scenario's cars into kinds, and chooses the kind of new ones."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from simgrad.traffic._sumo.references import RATES
from simgrad.traffic._sumo.vehicle_types import DEFAULT_TYPE, TypeChoice, VehicleTypes
from simgrad.traffic._sumo.xml import Element, parse_number

_CARS = ("passenger", "private", "evehicle", "custom1", "custom2")
# These say who a vehicle is, and when and where it drives, or record what it once did.
_NOT_OF_A_KIND = frozenset(
    (
        *RATES,
        *("id", "type", "depart", "begin", "end", "number", "route", "departEdge", "arrivalEdge"),
        *("from", "to", "via", "fromTaz", "toTaz", "fromJunction", "toJunction", "viaJunctions"),
        *("arrival", "routeLength"),
    )
)
# Beside keywords, these numbers suit any road.
_ON_ANY_ROAD: Mapping[str, tuple[float, ...]] = {
    "departLane": (),
    "departSpeed": (0.0,),
    "departPos": (0.0,),
    "arrivalPos": (-1.0,),
}
# SUMO discards a vehicle that must start this fast, where it could not brake for what lies ahead.
_FULL_SPEEDS = ("desired", "speedLimit")

Pairs = tuple[tuple[str, str], ...]


class WrittenKind(NamedTuple):
    """A kind as the files have it."""

    type_id: str
    attributes: Pairs = ()
    params: Pairs = ()


def kind_of(vehicle: Element, type_id: str) -> WrittenKind:
    attributes = sorted(own for own in vehicle.attributes.items() if own[0] not in _NOT_OF_A_KIND)
    params = ((own.text("key", ""), own.text("value", "")) for own in vehicle.all("param"))
    return WrittenKind(type_id, tuple(attributes), tuple(params))


def commonest_car(vehicles: Mapping[WrittenKind, int], types: VehicleTypes) -> WrittenKind:
    """Return the most frequent type, with the way to enter that is usual for it on any road."""
    by_type: Counter[str] = Counter()
    for kind, count in vehicles.items():
        by_type[kind.type_id] += count
    cars = [name for name in by_type if _is_car(types.defined[name][0])]
    chosen = max(cars or by_type, key=by_type.__getitem__)
    usual: Counter[WrittenKind] = Counter()
    for kind, count in vehicles.items():
        if kind.type_id == chosen:
            usual[WrittenKind(chosen, tuple(_for_any_road(kind.attributes)))] += count
    return usual.most_common(1)[0][0]


def default_car(types: VehicleTypes, taken: Collection[str], user: Element) -> WrittenKind:
    """Return the scenario's default type, or else its only type or distribution of cars.

    The types in `taken` belong to traffic that stays. `user` stands for the scenario in errors.
    """
    members = {c.id for name, own in types.defined.items() for c in own if c.id != name}
    cars = [
        name
        for name, own in types.defined.items()
        if name not in members and name not in taken and any(map(_is_car, own))
    ]
    is_only = len(cars) == 1 and not types.is_written(DEFAULT_TYPE)
    choices = types.find(user, cars[0] if is_only else DEFAULT_TYPE)
    return WrittenKind(max(choices, key=lambda choice: (_is_car(choice), choice.weight)).id)


def _is_car(choice: TypeChoice) -> bool:
    return choice.vehicle_class in _CARS


def _for_any_road(attributes: Pairs) -> Iterator[tuple[str, str]]:
    for name, text in attributes:
        if name in _ON_ANY_ROAD and parse_number(text) in (None, *_ON_ANY_ROAD[name]):
            yield name, "max" if text in _FULL_SPEEDS else text
