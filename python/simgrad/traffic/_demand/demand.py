"""The vehicles that a fit may change, and what a run with them gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._network.demand import Entry, VehicleType
from simgrad.traffic._network.roads import Edges


class Kind(NamedTuple):
    """All that a vehicle has besides its route and its time."""

    type_id: str
    type: VehicleType
    vehicle_class: int
    entry: Entry
    attributes: Mapping[str, str]
    """What says `entry` to SUMO, such as departLane."""


class Driving(NamedTuple):
    """Factors on the vehicle types. The first three set how fast a queue discharges."""

    tau: float = 1.0
    min_gap: float = 1.0
    sigma: float = 1.0
    speed: float = 1.0

    def applied(self, own: VehicleType) -> VehicleType:
        return own._replace(
            tau=own.tau * self.tau,
            min_gap=own.min_gap * self.min_gap,
            sigma=min(own.sigma * self.sigma, 1.0),
            factor_mean=own.factor_mean * self.speed,
            factor_low=own.factor_low * self.speed,
            factor_high=own.factor_high * self.speed,
        )


@dataclass(frozen=True, eq=False)
class Demand:
    """Single vehicles, in the order of their departures. Each array has a value per vehicle."""

    routes: Sequence[Edges]
    """Not all of them need be used."""
    route: Ints
    depart: Floats
    """Seconds on the scenario's clock."""
    kind: Ints
    """Places in `Setting.kinds`."""
    driving: Driving = Driving()  # noqa: RUF009 - It cannot change.
    trips: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The places of those who take whichever way between their route's ends is fastest."""

    @cached_property
    def is_trip(self) -> NDArray[np.bool_]:
        return np.bincount(self.trips, minlength=len(self.route)) > 0


class Measured(NamedTuple):
    """What a run gives for each row of the observations, or the mean of some runs."""

    counts: Floats
    speeds: Floats
    """NaN where no vehicle drove."""
    mean_delay_s: float
    vehicles: float
    never_inserted: float
    teleports: float
