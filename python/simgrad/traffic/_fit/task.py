"""What all stages of a fit start from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._counts.observations import Count, Observations
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._fit.gauges import Window, windows_of
from simgrad.traffic._fit.misfit import count_variances
from simgrad.traffic._fit.periods import busy_seconds, period_of
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.schedule import passing
from simgrad.traffic._network.roads import Edges

NEAR = 600.0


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

    def without(self, rows: Ints) -> Self:
        return replace(self, rows=np.setdiff1d(self.rows, rows))

    @cached_property
    def counts(self) -> list[Count]:
        return [self.observations.counts[row] for row in self.rows]

    @cached_property
    def windows(self) -> list[Window]:
        return windows_of(self.counts)

    @cached_property
    def vehicles(self) -> Floats:
        return np.array([own.vehicles for own in self.counts])

    @cached_property
    def variances(self) -> Floats:
        """A count of less than a period also has the chance of how that period's vehicles come."""
        begins, ends = np.array([own[1:] for own in self.windows]).T
        lengths = np.diff(self.periods)[period_of((begins + ends) / 2, self.periods)]
        chance = self.vehicles * (1 - (ends - begins) / lengths).clip(0)
        return np.asarray(count_variances(self.vehicles) + chance)

    @cached_property
    def busy_seconds(self) -> Floats:
        return busy_seconds(self.observations, self.periods)

    @cached_property
    def sites(self) -> tuple[list[tuple[Edges, ...]], Ints]:
        """The paths of each site, and the site of each count."""
        numbers: dict[tuple[Edges, ...], int] = {}
        of_counts = [numbers.setdefault(own.paths, len(numbers)) for own in self.windows]
        return list(numbers), np.array(of_counts)

    @cached_property
    def is_near_data(self) -> NDArray[np.bool_]:
        """Whether each edge lies near one that has a count or a speed."""
        graph, speeds = self.graph, self.observations.speeds
        edges = [edge for paths in self.sites[0] for path in paths for edge in path]
        edges += [edge for own in speeds for edge in own.edges]
        measured = KDTree(np.vstack([own[np.unique(edges)] for own in (graph.start, graph.end)]))
        return np.asarray(measured.query([graph.start, graph.end])[0].min(axis=0) <= NEAR)

    def by_site(self, values: Floats) -> Floats:
        return np.bincount(self.sites[1], values).astype(float)

    @cached_property
    def totals(self) -> Floats:
        return self.by_site(self.vehicles)

    def passing(self, routes: Sequence[Edges]) -> sparse.csr_array:
        """Return the share of each route's vehicles that each site counts, if they come evenly."""
        seconds = self.by_site(np.array([own.end - own.begin for own in self.windows]))
        shares = sparse.diags_array(seconds / self.busy_seconds.sum())
        return sparse.csr_array(shares @ passing(self.graph, routes, self.sites[0]))
