"""Counted against simulated, site by site."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._city.city import City
from simgrad.traffic._city.names import names_in
from simgrad.traffic._counts.observations import GOOD_GEH, Count, Site, geh

Paths = tuple[tuple[str, ...], ...]
"""The paths of a site, by the ids of their edges."""


@dataclass(frozen=True)
class SiteFit:
    """Flows are vehicles an hour, over the time for which the site was counted."""

    name: str
    place: str
    paths: Paths
    hours: float
    counted: float
    simulated: float
    geh: float
    low: float
    """The least flow over the demands, as `high` is the most."""
    high: float
    before: float | None
    """With the scenario's own demand, on the engine."""
    held_out: float | None
    """In a trial fit that did not see the site."""
    left_out: int
    """How many of its counts the fit left out as probably wrong."""


@dataclass(frozen=True)
class SiteToCount:
    """A `Suggestion`, with ids in place of the network's edges."""

    name: str
    place: str
    paths: Paths
    flow: float
    deviation: float
    share: float


class CountedSites:
    """Turns a value for each count into a flow for each site."""

    def __init__(self, counts: Sequence[Count]) -> None:
        numbers: dict[Site, int] = {}
        self._site = np.array([numbers.setdefault(c.site, len(numbers)) for c in counts], int)
        self._hours = np.array([(count.end - count.begin) / 3600 for count in counts])
        self.sites = list(numbers)
        self.hours = self.totals(self._hours)
        self.counted = np.array([count.vehicles for count in counts], float)

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self._site, values, len(self.sites)).astype(float)

    def flows(self, counts: Floats) -> Floats:
        """Counts that are NaN are passed over, and a site with no others has NaN."""
        hours = self.totals(self._hours * ~np.isnan(counts))
        hours[hours == 0] = math.nan
        return self.totals(np.nan_to_num(counts)) / hours

    def beside(self, simulated: Floats) -> tuple[Floats, Floats]:
        """Return the counted and the simulated flows, of the counts that have both."""
        counted = self.flows(np.where(np.isnan(simulated), math.nan, self.counted))
        return counted[~np.isnan(counted)], self.flows(simulated)[~np.isnan(counted)]

    def geh_share(self, simulated: Floats) -> float:
        errors = geh(*self.beside(simulated))
        return float(np.mean(errors < GOOD_GEH)) if errors.size else math.nan


def rmsn(simulated: Floats, observed: Floats) -> float:
    """Return the root-mean-square error over the mean observation, of the rows that have both."""
    known = ~np.isnan(simulated)
    if not observed[known].any():
        return math.nan
    return float(np.sqrt(np.mean((simulated - observed)[known] ** 2)) / observed[known].mean())


class Places:
    """Says where a site is as an engineer would, as in "Main St & 1st Ave, NBL"."""

    def __init__(self, city: City) -> None:
        self._edges = city.contents.network.edges
        self._turns = {
            turn: f"{names.streets}, {movement}".removeprefix(", ")
            for names in names_in(city).values()
            for turn, movement in names.movements.items()
        }

    def describe(self, site: Site) -> tuple[str, str, Paths]:
        """Return its name, its place and its paths."""
        paths = tuple(tuple(self._edges[edge].id for edge in path) for path in site.paths)
        turn = self._turns.get((paths[0][0], paths[0][-1])) if len(paths) == 1 else None
        place = turn or self._edges[site.paths[0][0]].name
        return site.name, "" if place in site.name else place, paths
