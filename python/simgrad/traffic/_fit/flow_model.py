"""The unknowns of a fit, and how far they are from the prior.

A cell is a route in a period. Its flow is x = mean exp(F z + e): the standard normal factors z are
shared between cells, and e is its own, with a penalty that gives it the variance of a Poisson
count. That is the entropy model of Van Zuylen and Willumsen, "The most likely trip matrix estimated
from traffic counts", under a mean that is uncertain itself. More of the factors give the *manner*:
the logit of the share of each origin's vehicles that come in a surge, by period, and the logs of
the factors on driving.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from simgrad._base.arrays import Floats
from simgrad.traffic._demand.demand import Driving
from simgrad.traffic._fit.prior import Prior, indicators

DRIVING_DEVIATIONS = np.array(Driving(tau=0.05, min_gap=0.15, sigma=0.15, speed=0.03))
_SURGE_DEVIATIONS = 0.7, 0.8, 1.0
_LARGEST_LOG = 25.0


class Point(NamedTuple):
    factors: Floats
    own: Floats
    """It has a value per cell."""

    def moved(self, step: "Point", size: float) -> "Point":
        return Point(self.factors + size * step.factors, self.own + size * step.own)


class FlowModel:
    def __init__(self, prior: Prior) -> None:
        self.prior, (routes, self.periods) = prior, prior.mean.shape
        count, spread = self.periods, prior.spread
        period, cells = np.tile(np.arange(count), routes), np.repeat(np.arange(routes), count)
        starts, ends = (
            np.unique(own, return_inverse=True)[1] for own in (prior.origin, prior.destination)
        )
        self.origins = int(starts.max()) + 1
        self.start = starts[cells] * count + period
        """For each cell, its origin and period as one number."""
        blocks = [prior.factors()[cells]]
        if count > 1:
            blocks += [
                spread.period * indicators(period, count),
                spread.end_and_period * indicators(self.start, self.origins * count),
                spread.end_and_period
                / 2
                * indicators(ends[cells] * count + period, (ends.max() + 1) * count),
            ]
        surges = np.arange(self.origins * count)
        groups = np.zeros_like(surges), surges // count, surges
        shared = [
            d * indicators(g, g.max() + 1) for d, g in zip(_SURGE_DEVIATIONS, groups, strict=True)
        ]
        parts = [
            sparse.hstack(blocks),
            sparse.hstack(shared),
            sparse.diags_array(DRIVING_DEVIATIONS),
        ]
        whole = sparse.csr_array(sparse.block_diag(parts))
        self.on_flows, self.on_manner = whole[: len(cells)], whole[len(cells) :]
        self._cost = prior.costs[cells]
        self._log_mean = np.log(prior.mean.ravel().clip(1e-12))
        self._usual = np.append(
            np.full(len(surges), logit(spread.usual_surge)), [0.0] * len(Driving())
        )

    def origin_point(self) -> Point:
        return Point(np.zeros(self.on_flows.shape[1]), np.zeros(len(self._log_mean)))

    def draw_factors(self, rng: np.random.Generator) -> Floats:
        """Draw the flows' factors from their prior. Those of the manner are left at zero."""
        size = self.on_flows.shape[1]
        return rng.standard_normal(size) * (np.bincount(self.on_flows.indices, minlength=size) > 0)

    def flows(self, point: Point) -> Floats:
        return np.exp(
            (self._log_mean + self.on_flows @ point.factors + point.own).clip(max=_LARGEST_LOG)
        )

    def manner(self, point: Point) -> Floats:
        return np.asarray(self._usual + self.on_manner @ point.factors)

    def penalty(self, point: Point, flows: Floats, centre: Floats) -> tuple[float, Point]:
        """Return the negative log of the prior, whose factors have that `centre`, and its gradient."""
        entropy = flows * (point.own - 1 + np.exp(-point.own.clip(-200)))
        away = point.factors - centre
        cost = self._cost * flows
        gradient = Point(away + self.on_flows.T @ (entropy + cost), flows * point.own + cost)
        return float(away @ away / 2 + entropy.sum() + cost.sum()), gradient


def split_manner(manner: Floats) -> tuple[Floats, Driving]:
    """Return the shares in surges, by origin and period, and the factors on driving."""
    count = len(Driving())
    return expit(manner[:-count]), Driving(*np.exp(manner[-count:]).tolist())
