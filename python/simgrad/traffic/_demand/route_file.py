"""Writes a demand as SUMO's route file."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from xml.sax.saxutils import escape

import numpy as np

from simgrad.traffic._demand.demand import Demand, Driving, Kind
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._network.demand import SpeedRule
from simgrad.traffic._sumo.markup import attribute_text, document, element_text, xml_text
from simgrad.traffic._sumo.plan_file import seconds_text
from simgrad.traffic._sumo.references import output_attributes
from simgrad.traffic._sumo.vehicle_types import TypeChoice
from simgrad.traffic._sumo.xml import Element

_COPY = re.compile(r"_fitted\d*$")


def routes_xml(setting: Setting, demand: Demand, first: Iterable[Element] = ()) -> str:
    """The elements of `first` come before its own types and vehicles."""
    kinds = {int(number): setting.kinds[number] for number in np.unique(demand.kind)}
    copies = _type_copies(setting, kinds.values(), demand.driving)
    rests = {}
    for number, kind in kinds.items():
        name = copies[kind.type_id].text("id") if kind.type_id in copies else kind.type_id
        params = setting.kept.params.get(number, ())
        rests[number] = (
            attribute_text({"type": name} | _attributes(kind, demand.driving)),
            "".join(xml_text("param", _silent({"key": k, "value": v})) for k, v in params),
        )
    ids = [escape(edge.id, {'"': "&quot;"}) for edge in setting.city.contents.network.edges]
    routes = {
        number: " ".join(ids[edge] for edge in demand.routes[number])
        for number in np.unique(demand.route).tolist()
    }
    prefix = _free_prefix(setting.kept.ids)

    def vehicles() -> Iterator[str]:
        order = np.argsort(demand.depart, kind="stable")
        fields = demand.depart, demand.route, demand.kind, demand.is_trip
        rows = zip(*(own[order].tolist() for own in fields), strict=True)
        for number, (time, route, kind, is_trip) in enumerate(rows):
            attributes, params = rests[kind]
            start = f'id="{prefix}{number}" depart="{seconds_text(time)}"{attributes}'
            if is_trip:
                first, last = (ids[demand.routes[route][end]] for end in (0, -1))
                yield f'<trip {start} from="{first}" to="{last}">{params}</trip>'
            else:
                yield f'<vehicle {start}><route edges="{routes[route]}"/>{params}</vehicle>'

    definitions = map(element_text, (*first, *copies.values()))
    return document("routes", itertools.chain(definitions, vehicles()))


def _free_prefix(ids: Collection[str]) -> str:
    prefixes = itertools.chain(["fitted_"], (f"fitted{i}_" for i in itertools.count(2)))
    return next(own for own in prefixes if not any(name.startswith(own) for name in ids))


def _type_copies(setting: Setting, kinds: Iterable[Kind], driving: Driving) -> dict[str, Element]:
    """A type is copied if it drives otherwise, or if SUMO would apply its `scale` once more.

    So is that of the buses, which no file defines.
    """
    copies, taken = {}, set(setting.kept.ids)
    for name in dict.fromkeys(kind.type_id for kind in kinds):
        choice = setting.kept.types[name]
        is_written = setting.bus is None or name != setting.kinds[setting.bus].type_id
        if driving == Driving() and choice.scale == 1 and is_written:
            continue
        stem = _COPY.sub("", name) + "_fitted"
        names = itertools.chain([stem], (f"{stem}{i}" for i in itertools.count(2)))
        taken.add(new := next(own for own in names if own not in taken))
        copies[name] = _type_copy(choice, new, driving)
    return copies


def _type_copy(choice: TypeChoice, name: str, driving: Driving) -> Element:
    new = driving.applied(choice.type)
    attributes = choice.element.attributes | {"id": name}
    for dropped in ("probability", "scale"):
        attributes.pop(dropped, None)
    for attribute, field in (("tau", "tau"), ("minGap", "min_gap"), ("sigma", "sigma")):
        if getattr(driving, field) != 1:
            attributes[attribute] = _number(getattr(new, field))
    if driving.speed != 1:
        factor = new.factor_mean, new.factor_deviation, new.factor_low, new.factor_high
        attributes["speedFactor"] = f"normc({','.join(map(_number, factor))})"
        attributes.pop("speedDev", None)
    params = [
        replace(own, attributes=_silent(own.attributes)) for own in choice.element.all("param")
    ]
    others = [child for child in choice.element.children if child.tag != "param"]
    return replace(choice.element, attributes=attributes, children=[*others, *params])


def _silent(param: dict[str, str]) -> dict[str, str]:
    """A device's output might lie among the scenario's own files."""
    return param | dict.fromkeys(output_attributes("param", param), "NUL")


def _attributes(kind: Kind, driving: Driving) -> dict[str, str]:
    attributes = dict(kind.attributes)
    if "speedFactor" in attributes and driving.speed != 1:
        attributes["speedFactor"] = _number(driving.applied(kind.type).factor_low)
    # SUMO refuses to start a vehicle faster than it wants to drive, unless it may draw that anew.
    is_fixed = kind.type.factor_deviation == 0 and kind.entry.speed_rule == SpeedRule.GIVEN
    if is_fixed and driving.speed < 1:
        attributes["departSpeed"] = _number(kind.entry.speed * driving.speed)
    return attributes


def _number(value: float) -> str:
    return repr(float(value))
