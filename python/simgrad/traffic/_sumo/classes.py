"""SUMO's vehicle classes, as bits of a lane's permissions."""

from simgrad.traffic._sumo.xml import Element

_NAMES = (
    "private emergency authority army vip pedestrian passenger hov taxi bus coach delivery truck "
    "trailer motorcycle moped bicycle evehicle tram rail_urban rail rail_electric rail_fast ship "
    "container cable_car subway aircraft wheelchair scooter drone custom1 custom2 ignoring"
)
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

BITS = {name: 1 << i for i, name in enumerate(_NAMES.split())}
ROAD_CLASSES = BITS["passenger"] | BITS["bus"] | BITS["truck"] | BITS["bicycle"]
_ALL = sum(BITS.values())


def class_name(element: Element, name: str) -> str:
    name = _OLD_NAMES.get(name, name)
    if name not in BITS:
        element.fail(f'names the unknown vehicle class "{name}"', f"Use one of: {_NAMES}.")
    return name


def permissions(element: Element) -> int:
    """The classes that may use a lane or a connection. "ignoring" may use all."""
    names = element.words("allow") or element.words("disallow")
    listed = _ALL if "all" in names else sum({BITS[class_name(element, n)] for n in names})
    return (listed if element.words("allow") else _ALL & ~listed) | BITS["ignoring"]


def is_footpath(classes: int) -> bool:
    return classes == BITS["pedestrian"] | BITS["ignoring"]
