"""All that the core needs to build a city. Unlike the city, it can be sent to a worker."""

from dataclasses import dataclass, fields
from functools import cached_property

from simgrad import _core
from simgrad._base.payload import SentOnce
from simgrad.traffic._city.tables import Tables
from simgrad.traffic._controllers.controller import Block


@dataclass(frozen=True, eq=False)
class SharedTables(SentOnce):
    """Tables that many plans have in common, and that a worker needs only once."""

    tables: Tables


@dataclass(frozen=True, eq=False)
class Blueprint:
    roads: SharedTables
    demand: SharedTables
    own: Tables
    """The signals, and the settings of a run."""
    blocks: tuple[Block, ...] = ("timing",)
    """The blocks of parameters that a run is given."""

    @cached_property
    def core(self) -> _core.City:
        tables = _core.CityTables()
        built = {
            "controllers": [build() for build in self.own["controllers"]],
            "blocks": [_core.Block[name] for name in self.blocks],
        }
        for name, rows in (self.roads.tables | self.demand.tables | self.own | built).items():
            setattr(tables, name, rows)
        return _core.City(tables)

    def engine(self) -> _core.CityEngine:
        return _core.CityEngine(self.core)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Blueprint, tuple(getattr(self, field.name) for field in fields(self))
