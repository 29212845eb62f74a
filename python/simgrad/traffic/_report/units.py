"""The units in which a page shows lengths and speeds. The files always have metres."""

from dataclasses import dataclass

from simgrad.traffic._city.city import City
from simgrad.traffic._network.units import FOOT, MILE_AN_HOUR


@dataclass(frozen=True)
class Units:
    length: str
    metres: float
    speed: str
    metres_a_second: float

    def of_length(self, metres: float) -> str:
        return f"{metres / self.metres:,.0f}"

    def of_speed(self, metres_a_second: float) -> str:
        return f"{metres_a_second / self.metres_a_second:.0f}"


METRIC = Units("m", 1.0, "km/h", 1 / 3.6)
CUSTOMARY = Units("ft", FOOT, "mph", MILE_AN_HOUR)


def units_of(city: City) -> Units:
    return CUSTOMARY if city.source and city.source.uses_feet else METRIC
