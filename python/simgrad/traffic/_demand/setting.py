"""The scenario that a demand is fitted into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from simgrad.traffic._city.city import City
from simgrad.traffic._demand.demand import Demand, Kind
from simgrad.traffic._sumo.vehicle_types import TypeChoice
from simgrad.traffic._sumo.xml import Element


@dataclass(frozen=True, eq=False)
class Kept:
    """What SUMO needs besides the fitted vehicles and the files that do not change."""

    definitions: Sequence[Element] = ()
    """The types of the route files, and those of their routes that are still used."""
    travellers: Sequence[Element] = ()
    """The vehicles and people of the route files that stay, in the order of their departures."""
    additionals: Mapping[Path, Sequence[Element]] = field(default_factory=dict)
    """What is left of each additional file whose vehicles changed."""
    ids: frozenset[str] = frozenset()
    """The ids that new types and vehicles must keep clear of."""
    types: Mapping[str, TypeChoice] = field(default_factory=dict)
    """The definition of each kind's type."""
    params: Mapping[int, Sequence[tuple[str, str]]] = field(default_factory=dict)
    """The keys and values of those kinds whose vehicles have a <param>."""


@dataclass(frozen=True, eq=False)
class Setting:
    city: City
    """Its flows are those that stay as they are, such as buses on a timetable. It may have none.

    Its configuration still names the scenario's own files, so SUMO must run it by `SumoRuns`.
    """
    kinds: Sequence[Kind]
    """The first is that of new vehicles. Another may suit only the edges at its vehicles' ends."""
    prior: Demand
    """The scenario's own vehicles that the fit may change. It may have none."""
    kept: Kept = field(default_factory=Kept)
    bus: int | None = None
    """The kind for counted roads that only buses may use, if the network has such roads."""
