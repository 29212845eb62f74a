"""Origin-destination flows by period, which the rivals of a demand fit start from."""

from collections import Counter

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.seeds import Purpose, generator_for
from simgrad._bench.sumo_tools import random_routes
from simgrad.traffic._counts.observations import Observations, Site
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._fit.candidates import Candidates, between_zones
from simgrad.traffic._fit.gauges import Window, windows_of
from simgrad.traffic._fit.periods import periods_of
from simgrad.traffic._fit.prior import indicators
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.schedule import assignment

# Multiples of this, less their whole parts, fill a period evenly, however many there are.
_GOLDEN = (5**0.5 - 1) / 2
# A period's factor moves all flows at once, and so would drown the others.
_PERIOD_WEIGHT = 0.2


def route_pool(setting: Setting, observations: Observations, seed: int) -> Candidates:
    """Return the scenario's own routes, or those between its zones, or else random trips."""
    city, prior = setting.city, setting.prior
    if len(prior.route):
        routes = [prior.routes[number] for number in prior.route]
    elif observations.zones:
        graph = RoadGraph(city.contents.network, setting.kinds[0])
        pool = between_zones(graph, observations, generator_for(Purpose.SETUP, seed))
        return _by_matrix(pool, observations, graph.size)
    else:
        routes = random_routes(city, seed + 1)
    ends = np.array([(route[0], route[-1]) for route in routes], int).reshape(-1, 2).T
    return Candidates(routes, ends[0], ends[1], np.ones(len(routes)))


def _by_matrix(pool: Candidates, observations: Observations, first_zone: int) -> Candidates:
    """Each pair has a trip more than the matrix says, so that its zeros can grow."""
    number = {name: first_zone + i for i, name in enumerate(observations.zones)}
    trips: Counter[tuple[int, int]] = Counter()
    for cell in observations.matrix:
        trips[number[cell.origin], number[cell.destination]] += round(cell.vehicles)
    pairs = zip(pool.origin.tolist(), pool.destination.tolist(), strict=True)
    return pool._replace(weight=pool.weight * [1 + trips[pair] for pair in pairs])


class OdFlows:
    """A cell is a route in a period. Arrays of flows have the vehicles of each cell."""

    def __init__(
        self, setting: Setting, observations: Observations, pool: Candidates, seed: int
    ) -> None:
        self._pool = pool = Candidates.of(pool.rows())
        self._step = setting.city.contents.config.step
        self._periods = periods_of(observations, *setting.city.span)
        count = len(self._periods) - 1
        self._route, self._period = np.divmod(np.arange(len(pool.routes) * count), count)
        sites: dict[Site, int] = {}
        self._site = np.array([sites.setdefault(c.site, len(sites)) for c in observations.counts])
        graph = RoadGraph(setting.city.contents.network, setting.kinds[0])
        probes = [Window((own.edges[:1],), own.begin, own.end) for own in observations.speeds]
        windows = [*windows_of(observations.counts), *probes]
        self.passing = assignment(graph, pool.routes, self._periods, windows)
        """The share of each cell that each count, and then each speed, sees on calm roads."""
        flows = np.outer(pool.weight, np.diff(self._periods)).ravel()
        if not (seen := (self.passing @ flows)[: len(observations.counts)].sum()):
            raise InputError(
                "none of the rivals' routes passes a counted site.\nCheck the zones and the counts."
            )
        self.start: Floats = flows * sum(own.vehicles for own in observations.counts) / seen
        """The pool's steady flows, scaled so that the counts add up."""
        self._rounding, self._phase = generator_for(Purpose.SETUP, seed, 1).random((2, len(flows)))

    def by_pair(self) -> sparse.csr_array:
        """Return which cells belong to each pair of origin and destination in each period."""
        keys = [self._pool.origin[self._route], self._pool.destination[self._route], self._period]
        group = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        return indicators(group, group.max() + 1)

    def by_site(self) -> sparse.csr_array:
        """Return which cells pass each counted site, and which lie in each period.

        A cell that passes many sites has less of each, so that all cells vary alike.
        """
        sites = indicators(self._site, self._site.max() + 1)
        passes = (self.passing[: len(self._site)].T @ sites > 0).astype(float)
        shared = sparse.diags_array(passes.sum(axis=1).clip(1) ** -0.5) @ passes
        periods = _PERIOD_WEIGHT * indicators(self._period, len(self._periods) - 1)
        return sparse.csr_array(sparse.hstack([shared, periods]))

    def demand(self, flows: Floats) -> Demand:
        """Like flows give like vehicles, so that two runs differ by little else."""
        numbers = np.floor(flows + self._rounding).astype(int)
        cell = np.repeat(np.arange(len(flows)), numbers)
        rank = np.arange(len(cell)) - np.repeat(np.cumsum(numbers) - numbers, numbers)
        period, first = self._period[cell], self._periods[0]
        within = (self._phase[cell] + _GOLDEN * rank) % 1 * np.diff(self._periods)[period]
        depart = first + (self._periods[period] + within - first) // self._step * self._step
        order = np.argsort(depart, kind="stable")
        kind = np.zeros(len(cell), int)
        return Demand(self._pool.routes, self._route[cell][order], depart[order], kind)
