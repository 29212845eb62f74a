"""All that the core needs to build a city. Unlike the city, it can be sent to a worker."""

from dataclasses import dataclass, fields
from functools import cached_property

from simgrad import _core
from simgrad._base.payload import SentOnce
from simgrad.traffic._city.tables import Tables

_SETTINGS = ("parameters", "dt", "steps", "ends_when_empty", "teleport_after", "max_depart_delay")


@dataclass(frozen=True, eq=False)
class SharedTables(SentOnce):
    """Those that many plans have in common."""

    tables: Tables


@dataclass(frozen=True, eq=False)
class Blueprint:
    roads: SharedTables
    demand: SharedTables
    signals: Tables
    parameters: int
    """A run is given that many of the numbers of the tables' plan."""
    dt: float
    steps: int
    ends_when_empty: bool
    teleport_after: float
    max_depart_delay: float
    """Negative if no vehicle is ever dropped."""

    @cached_property
    def core(self) -> _core.City:
        tables = _core.CityTables()
        for name, rows in (self.roads.tables | self.demand.tables | self.signals).items():
            setattr(tables, name, rows)
        for name in _SETTINGS:
            setattr(tables, name, getattr(self, name))
        return _core.City(tables)

    def engine(self) -> _core.CityEngine:
        return _core.CityEngine(self.core)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Blueprint, tuple(getattr(self, field.name) for field in fields(self))
