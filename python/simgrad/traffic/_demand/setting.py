"""The scenario that a demand is fitted into."""

from collections.abc import Sequence
from dataclasses import dataclass

from simgrad.traffic._city.city import City
from simgrad.traffic._demand.demand import Demand, Kind


@dataclass(frozen=True, eq=False)
class Setting:
    city: City
    """Its flows are those that stay as they are, such as buses on a timetable. It may have none."""
    kinds: Sequence[Kind]
    """The first is that of new vehicles."""
    prior: Demand
    """The scenario's own vehicles that the fit may change. It may have none."""
