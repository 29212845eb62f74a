"""Which of the things that are not modelled add, move or hold vehicles.

With any of them the engine runs other traffic than SUMO does, so it cannot vouch for a gain.
"""

import re
from collections import Counter
from collections.abc import Container

from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.xml import Element, parse_number


class Omitted(str):
    """Marks a key in the counts of what is not modelled."""

    __slots__ = ()


_ELEMENTS = {
    "container": "containers",
    "containerFlow": "flows of containers",
    "rerouter": Omitted("rerouters"),
    "calibrator": Omitted("calibrators"),
    "variableSpeedSign": Omitted("variable speed signs"),
    "vaporizer": Omitted("vaporizers"),
}
_OPTIONS = re.compile(
    r"load-state|mesosim|tls\.all-off|max-num-vehicles|random-depart-offset|weight-files|weights|w"
    r"|weights\.(random-factor|priority-factor|tls-penalty)|use-stop-(ended|started)"
    r"|device\.rerouting\.period|device\.(taxi|stationfinder|bluelight)\.(probability|explicit)"
)
# These give new routes to vehicles that came with one. Trips are routed anyway.
_ROUTING_OPTIONS = re.compile(r"device\.rerouting\.(probability|explicit)")
_PRIVATE_MODES = frozenset(("car", "bicycle", "taxi"))


def describe(element: Element, triggered: Container[str]) -> str:
    """Name an element that the engine does not read. `triggered` vehicles wait for a rider."""
    if element.tag not in ("person", "personFlow"):
        return _ELEMENTS.get(element.tag, f"<{element.tag}> elements")
    flows = "flows of " if element.tag == "personFlow" else ""
    if any(_drives(part, triggered) for part in (element, *element.children)):
        return Omitted(f"{flows}people who drive")
    return f"{flows}pedestrians"


def _drives(part: Element, triggered: Container[str]) -> bool:
    if part.tag == "ride":
        return any(line.startswith("taxi") or line in triggered for line in part.words("lines"))
    return bool(part.words("vTypes")) or not _PRIVATE_MODES.isdisjoint(part.words("modes"))


def mark_options(unmodelled: Counter[str], config: Config, *, has_given_routes: bool) -> None:
    for name, value in config.traffic_options.items():
        matters = _OPTIONS.fullmatch(name) or (
            has_given_routes and _ROUTING_OPTIONS.fullmatch(name)
        )
        number = None if name.endswith("explicit") else parse_number(value)
        is_off = number is not None and number <= (1 if name == "weights.random-factor" else 0)
        if matters and not is_off and (key := f"the option {name}") in unmodelled:
            unmodelled[Omitted(key)] = unmodelled.pop(key)
