"""Fits the flows to the counts as if no queue held anyone up. The simulator starts from there."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Observations
from simgrad.traffic._fit.candidates import sample
from simgrad.traffic._fit.coverage import coverage_of
from simgrad.traffic._fit.flow_model import FlowModel, Point
from simgrad.traffic._fit.gauges import Window, windows_of
from simgrad.traffic._fit.gauss_newton import LeastSquares, Linear
from simgrad.traffic._fit.misfit import Measurements, Term, count_variances
from simgrad.traffic._fit.prior import FROM_NOTHING, Prior, indicators
from simgrad.traffic._fit.road_graph import RoadGraph
from simgrad.traffic._fit.schedule import assignment
from simgrad.traffic._fit.usual_turns import usual_turns

_ROUTES, _ROUTES_PER_SITE = 1500, 3
_STEPS = 30


@dataclass(frozen=True, eq=False)
class FirstFit:
    problem: LeastSquares
    point: Point
    windows: list[Window]


def first_fit(
    graph: RoadGraph,
    observations: Observations,
    prior: Prior,
    plan,
    periods: Floats,
    staying: Floats,
    rng: np.random.Generator,
) -> FirstFit:
    """`staying` is what the vehicles that the fit cannot change add to each count.

    The totals are fitted on all routes first. The periods then need only those that carry traffic.
    """
    counts = np.array([own.vehicles for own in observations.counts])
    windows, hints = windows_of(observations), []
    if prior.spread is FROM_NOTHING:
        hints = [coverage_of(graph, observations), usual_turns(graph, plan, observations, *periods[[0, -1]])]
    hinted, coverage = [w for own in hints for w in own[0]], [own[1] for own in hints]
    numbers = {paths: i for i, paths in enumerate(dict.fromkeys(own.paths for own in windows))}
    by_site = indicators(np.array([numbers[own.paths] for own in windows]), len(numbers)).T

    total = FlowModel(replace(prior, mean=prior.mean.sum(axis=1, keepdims=True)))
    seen = assignment(graph, prior.routes, periods[[0, -1]], [*windows, *hinted])
    passing = sparse.csr_array(by_site @ seen[: len(windows)])
    seen = sparse.csr_array(sparse.vstack([passing, seen[len(windows) :]]))
    problem = _problem(total, seen, by_site @ counts, by_site @ staying, coverage)
    point = problem.solved(total.origin_point(), _STEPS)

    # A route is kept by its flow, and by its share of the quietest site that it passes.
    flows = total.flows(point)
    shares = sparse.diags_array(1 / (passing @ flows + 1)) @ passing
    sizes = flows * (_ROUTES / flows.sum() + _ROUTES_PER_SITE * shares.max(axis=0).toarray().ravel())
    kept, stand_for = sample(np.where(prior.is_given, 0.0, sizes), _ROUTES + _ROUTES_PER_SITE * len(numbers), rng)
    given = np.flatnonzero(prior.is_given)
    kept, stand_for = np.append(kept, given), np.append(stand_for, np.ones(len(given)))

    model = FlowModel(prior.of_routes(kept, stand_for))
    seen = assignment(graph, model.prior.routes, periods, [*windows, *hinted])
    problem = _problem(model, seen, counts, staying, coverage)
    start = _matching(model, np.log(flows[kept] * stand_for / model.prior.mean.sum(axis=1)), point.own[kept])
    return FirstFit(problem, problem.solved(start, _STEPS), hinted)


def _matching(model: FlowModel, growth: Floats, own: Floats) -> Point:
    from scipy.sparse.linalg import lsqr
    factors = lsqr(model.on_flows, np.repeat(growth - own, model.periods), damp=0.05, iter_lim=60)[0]
    return Point(factors, np.repeat(own, model.periods))


def _problem(
    model: FlowModel, seen: sparse.csr_array, counts: Floats, staying: Floats, coverage: list[Term]
) -> LeastSquares:
    linear = Linear.direct(model, seen, np.pad(staying, (0, seen.shape[0] - len(counts))))
    misfit = [Measurements(counts, count_variances(counts)), *coverage]
    return LeastSquares(model, linear, misfit, model.origin_point().factors)
