"""SUMO's vehicle classes, as bits of a lane's permissions."""

_NAMES = (
    "private emergency authority army vip pedestrian passenger hov taxi bus coach delivery truck "
    "trailer motorcycle moped bicycle evehicle tram rail_urban rail rail_electric rail_fast ship "
    "container cable_car subway aircraft wheelchair scooter drone custom1 custom2 ignoring"
)

BITS = {name: 1 << i for i, name in enumerate(_NAMES.split())}
ROAD_CLASSES = BITS["passenger"] | BITS["bus"] | BITS["truck"] | BITS["bicycle"]


def is_footpath(classes: int) -> bool:
    return classes == BITS["pedestrian"] | BITS["ignoring"]
