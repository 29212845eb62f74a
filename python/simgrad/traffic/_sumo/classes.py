"""Reads vehicle classes, and which of them may use a lane."""

from simgrad.traffic._network.classes import BITS
from simgrad.traffic._sumo.xml import Element

_OLD_NAMES = {
    "public_emergency": "emergency",
    "public_authority": "authority",
    "public_army": "army",
    "public_transport": "bus",
    "transport": "truck",
    "lightrail": "tram",
    "cityrail": "rail_urban",
    "rail_slow": "rail",
}
_ALL = sum(BITS.values())


def class_name(element: Element, name: str) -> str:
    name = _OLD_NAMES.get(name, name)
    if name not in BITS:
        element.fail(f'names the unknown vehicle class "{name}"', f"Use one of: {' '.join(BITS)}.")
    return name


def permissions(element: Element) -> int:
    """Return the classes that may use a lane or a connection. "ignoring" may use all."""
    names = element.words("allow") or element.words("disallow")
    listed = _ALL if "all" in names else sum({BITS[class_name(element, n)] for n in names})
    return (listed if element.words("allow") else _ALL & ~listed) | BITS["ignoring"]
