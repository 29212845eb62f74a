"""The unknowns of a fit, and how far they are from the prior.

A cell is a route in a period. Its flow is x = mean exp(F z + e): the standard normal factors z are
shared between cells, and e is its own, with a penalty that gives it the variance of a Poisson
count. That is the entropy model of Van Zuylen and Willumsen, "The most likely trip matrix estimated
from traffic counts", under a mean that is uncertain itself. More of the factors give the *manner*:
the logit of the share of each origin's vehicles that come in a surge, by period; the logs of the
factors on driving; and the logit of the share of drivers who choose their routes by the traffic.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._demand.demand import Driving
from simgrad.traffic._fit.prior import Prior, indicators, numbered

SHARED_DEVIATIONS = np.array([*Driving(tau=0.05, min_gap=0.08, sigma=0.15, speed=0.05), 1.5])
# Those of the surges of all origins, of one origin, and of one of its periods.
_SURGE_DEVIATIONS = 0.7, 0.4, 0.6
_LEAST_MEAN, _LARGEST_LOG = 1e-12, 25.0


class Point(NamedTuple):
    factors: Floats
    own: Floats
    """It has a value per cell."""

    def moved(self, step: "Point", size: float) -> "Point":
        return Point(self.factors + size * step.factors, self.own + size * step.own)


class FlowModel:
    def __init__(self, prior: Prior) -> None:
        self.prior, self.periods = prior, prior.mean.shape[1]
        route, period = np.divmod(np.arange(prior.mean.size), self.periods)
        self.start, end = (numbered(own)[route] * self.periods + period for own in prior.ends.T)
        """For each cell, its origin and period as one number."""
        self.origins = int(self.start.max()) // self.periods + 1

        spread, of_flows = prior.belief.spread, [prior.factors()[route]]
        if self.periods > 1:
            deviations = spread.period, spread.end_and_period, spread.end_and_period / 2
            of_flows.append(_shared((period, self.start, end), deviations))
        surge = np.arange(self.origins * self.periods)
        of_surges = _shared((0 * surge, surge // self.periods, surge), _SURGE_DEVIATIONS)
        blocks = [sparse.hstack(of_flows), of_surges, sparse.diags_array(SHARED_DEVIATIONS)]
        whole = sparse.csr_array(sparse.block_diag(blocks))
        self.on_flows, self.on_manner = whole[: len(route)], whole[len(route) :]

        self._costs = prior.costs[route]
        self._log_mean = np.log(prior.mean.ravel().clip(_LEAST_MEAN))
        usual_surges = np.full(len(surge), logit(prior.belief.usual_surge))
        self._usual_manner = np.pad(usual_surges, (0, len(SHARED_DEVIATIONS)))

    def prior_mode(self) -> Point:
        return Point(np.zeros(self.on_flows.shape[1]), np.zeros(len(self._log_mean)))

    def draw_factors(self, of_flows: float, of_surges: float, rng: np.random.Generator) -> Floats:
        """Draw factors with these shares of their deviations. The shared manner is left at zero."""
        deviations = np.zeros(self.on_flows.shape[1])
        deviations[self.on_flows.indices] = of_flows
        deviations[self.on_manner[: -len(SHARED_DEVIATIONS)].indices] = of_surges
        return deviations * rng.standard_normal(len(deviations))

    def flows(self, point: Point) -> Floats:
        logs = self._log_mean + self.on_flows @ point.factors + point.own
        return np.asarray(np.exp(logs.clip(-10 * _LARGEST_LOG, _LARGEST_LOG)))

    def by_route(self, flows: Floats) -> Floats:
        return np.asarray(flows.reshape(-1, self.periods).sum(axis=1))

    def manner(self, point: Point) -> Floats:
        return np.asarray(self._usual_manner + self.on_manner @ point.factors)

    def penalty(self, point: Point, flows: Floats, centre: Floats) -> tuple[float, Point]:
        """Return minus the log of a prior whose factors have that `centre`, and its gradient."""
        entropy = point.own - 1 + np.exp(-point.own.clip(-10 * _LARGEST_LOG))
        of_cells, away = flows * (entropy + self._costs), point.factors - centre
        gradient = Point(away + self.on_flows.T @ of_cells, flows * (point.own + self._costs))
        return float(away @ away / 2 + of_cells.sum()), gradient


def _shared(groupings: tuple[Ints, ...], deviations: tuple[float, ...]) -> sparse.csr_array:
    pairs = zip(groupings, deviations, strict=True)
    return sparse.hstack([deviation * indicators(groups) for groups, deviation in pairs])


def split_manner(manner: Floats) -> tuple[Floats, Driving, float]:
    """Return the shares in surges, the factors on driving, and the share that is rerouted."""
    surges, (*driving, rerouted) = np.split(manner, [-len(SHARED_DEVIATIONS)])
    return expit(surges), Driving(*np.exp(driving).tolist()), float(expit(rerouted))
