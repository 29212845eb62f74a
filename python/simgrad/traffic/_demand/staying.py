"""Rewrites the traffic that a fit leaves alone, so that it runs the same in the new scenario."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.departures import WAITS_FOR_LOAD
from simgrad.traffic._sumo.plan_file import seconds_text
from simgrad.traffic._sumo.references import ALL_FLOWS, RATES
from simgrad.traffic._sumo.xml import DAY, Element, parse_number

_SINGLES = ("vehicle", "trip", "person", "container")
_ROUTES = ("route", "routeDistribution")


def with_attributes(element: Element, **attributes: str) -> Element:
    return replace(element, attributes=element.attributes | attributes)


def pinned(element: Element, own: Config, new: Config) -> Element:
    """Write out the times that a flow takes from the scenario, if other ones would move it."""
    if element.tag not in ALL_FLOWS or (own.begin, own.end) == (new.begin, new.end):
        return element
    is_moved = new.begin > own.begin or "number" in element
    if is_moved and element.text("begin", "begin") in ("begin", "now"):
        element = with_attributes(element, begin=seconds_text(own.begin))
    if "end" not in element and not any(rate in element for rate in RATES):
        begin = _departure(element, own) or 0.0
        element = with_attributes(element, end=seconds_text(max(own.end or begin + DAY, begin)))
    return element


def scaled(elements: Iterable[Element], scale: float) -> Iterator[Element]:
    """Apply the option `scale`, which multiplies flows, and repeats or drops single ones."""
    totals = dict.fromkeys(_SINGLES, 0.0)
    for element in elements:
        if scale == 1 or element.tag not in (*_SINGLES, *ALL_FLOWS):
            yield element
        elif element.tag in ALL_FLOWS:
            yield from [_scaled_flow(element, scale)] if scale else ()
        else:
            tag = element.tag.replace("trip", "vehicle")
            before, totals[tag] = totals[tag], totals[tag] + scale
            for copy in range(math.ceil(totals[tag] - 1e-6) - math.ceil(before - 1e-6)):
                yield with_attributes(element, id=element.text("id") + f".{copy}" * bool(copy))


def _scaled_flow(flow: Element, scale: float) -> Element:
    changes = {}
    if "number" in flow:
        changes["number"] = str(round(flow.integer("number") * scale))
    for name in (rate for rate in RATES if rate in flow):
        text = flow.text(name).strip()
        if rate := parse_number(text[4:-1]) if text.startswith("exp(") else None:
            changes[name] = f"exp({rate * scale!r})"
        elif name == "period":
            changes[name] = repr(flow.time(name) / scale)
        else:
            most = 1.0 if name == "probability" else math.inf
            changes[name] = repr(min(flow.number(name) * scale, most))
    return with_attributes(flow, **changes)


def in_order(elements: Iterable[Element], config: Config) -> list[Element]:
    """Return the vehicles and people among them, as one route file must list them."""
    times: dict[Element, float] = {}
    latest = -math.inf
    for element in elements:
        if element.tag not in (*_SINGLES, *ALL_FLOWS):
            continue
        # A vehicle that waits for its riders comes before them, and so does one that they wait for.
        waiting = -math.inf if element.tag in ("vehicle", "trip", "flow") else latest
        time = _departure(element, config)
        times[element] = waiting if time is None else time
        latest = max(latest, times[element])
    return sorted(times, key=times.__getitem__)


def _departure(element: Element, config: Config) -> float | None:
    name = "begin" if element.tag in ALL_FLOWS else "depart"
    text = element.text(name, "begin")
    if text in WAITS_FOR_LOAD:
        return None
    return config.begin if text in ("begin", "now") else element.time(name)


def used_definitions(elements: Sequence[Element], travellers: Sequence[Element]) -> list[Element]:
    """Return all but the vehicles and people, and the routes that none of `travellers` takes."""
    used = {name for traveller in travellers for name in _routes_named(traveller)}
    kept = []
    # A route is defined before those that refer to it.
    for element in reversed(elements):
        if element.tag in _ROUTES:
            if used.isdisjoint(own.text("id", "") for own in (element, *element.children)):
                continue
            used.update(_routes_named(element))
        if element.tag not in (*_SINGLES, *ALL_FLOWS):
            kept.append(element)
    return kept[::-1]


def _routes_named(element: Element) -> Iterator[str]:
    for name in ("route", "routes", "refId"):
        yield from element.words(name)
    for child in element.children:
        yield from _routes_named(child)
