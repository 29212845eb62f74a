"""One demand, while it is being fitted."""

from dataclasses import dataclass
from functools import cached_property

from simgrad._base.arrays import Floats
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._fit.flow_model import Point
from simgrad.traffic._fit.vehicles import Vehicles


@dataclass(frozen=True, eq=False)
class Guess:
    point: Point
    centre: Floats
    """The mean of the factors under its prior."""
    vehicles: Vehicles

    @property
    def flows(self) -> Floats:
        return self.vehicles.model.flows(self.point)

    @cached_property
    def manner(self) -> Floats:
        return self.vehicles.model.manner(self.point)

    @property
    def demand(self) -> Demand:
        return self.vehicles.demand(self.vehicles.numbers(self.flows), self.manner)
