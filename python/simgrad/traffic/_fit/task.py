"""What all stages of a fit start from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._counts.observations import Count, Observations
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._fit.road_graph import RoadGraph


@dataclass(frozen=True, eq=False)
class Task:
    setting: Setting
    observations: Observations
    graph: RoadGraph
    periods: Floats
    """The times between which flows are steady."""
    rows: Ints
    """The places of the counts that are to be fitted."""
    staying: Floats
    """What the vehicles that the fit cannot change add to each count, fitted or not."""

    @property
    def counts(self) -> list[Count]:
        return [self.observations.counts[row] for row in self.rows]

    def without(self, rows: Ints) -> Self:
        return replace(self, rows=np.setdiff1d(self.rows, rows))

    def fitted(self) -> Observations:
        """Return the observations with no counts but those that are to be fitted."""
        return replace(self.observations, counts=self.counts, contradictions=())
