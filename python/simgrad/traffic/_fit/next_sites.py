"""Where one more count would help most: a greedy A-optimal design, on Laplace's approximation."""

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Site
from simgrad.traffic._fit import schedule
from simgrad.traffic._fit.flow_model import Point
from simgrad.traffic._fit.gauss_newton import LeastSquares
from simgrad.traffic._fit.misfit import count_variances, loss_of
from simgrad.traffic._fit.outcome import Suggestion
from simgrad.traffic._fit.prior import indicators
from simgrad.traffic._fit.task import Task
from simgrad.traffic._network.roads import Edges

_SITES, _LEAST_SHARE = 5, 0.01
_MOST_ROUTES, _MOST_PLACES = 2000, 1500


def next_sites(task: Task, problem: LeastSquares, point: Point) -> list[Suggestion]:
    """The variance that counts is that of the turns at junctions, or with none, of the roads."""
    graph, model = task.graph, problem.model
    has_choice = (graph.ways_out[graph.turn_from] > 1) | graph.turn_has_signal
    paths: list[Edges] = [turn for turn, own in zip(graph.turns(), has_choice, strict=True) if own]
    paths += [(edge,) for edge in np.flatnonzero(graph.lanes).tolist()]
    passing = schedule.passing(graph, model.prior.routes, [(path,) for path in paths])
    totals = model.by_route(model.flows(point))
    busiest = np.argsort(-(passing @ totals), kind="stable")[:_MOST_PLACES]
    paths, passing = [paths[i] for i in busiest], passing[busiest]
    flows, covariance = passing @ totals, _covariance(problem, point, passing)

    is_turn = np.array([len(path) == 2 for path in paths])
    matters = is_turn if is_turn.any() else ~is_turn
    counted = {path for own in task.observations.counts for path in own.site.paths}
    is_open = np.array([path not in counted for path in paths])
    deviations = np.sqrt(covariance.diagonal().clip(0))
    whole, per_hour = covariance.diagonal()[matters].sum(), 3600 / task.busy_seconds.sum()
    found = []
    for _ in range(_SITES):
        variances = covariance.diagonal() + count_variances(flows)
        gains = is_open * (covariance[matters] ** 2).sum(axis=0) / variances
        if gains[best := int(gains.argmax())] <= _LEAST_SHARE * whole:
            break
        name = " to ".join(graph.network.edges[edge].id for edge in paths[best])
        hourly = float(per_hour * flows[best]), float(per_hour * deviations[best])
        found.append(Suggestion(Site((paths[best],), name), *hourly, float(gains[best] / whole)))
        covariance -= np.outer(covariance[best], covariance[best]) / variances[best]
        is_open[best] = False
    return found


def _covariance(problem: LeastSquares, point: Point, passing: sparse.csr_array) -> Floats:
    """Return that of the places' volumes, given the counts. Small routes are taken as known."""
    model, flows = problem.model, problem.model.flows(point)
    route = np.arange(len(flows)) // model.periods
    totals = np.bincount(route, flows)
    kept = np.argsort(-totals, kind="stable")[:_MOST_ROUTES]
    by_period = sparse.diags_array(flows / totals[route].clip(1e-300)) @ indicators(
        route, len(totals)
    )
    seen = (problem.linear.assignment @ by_period)[:, kept]
    curvature = loss_of(problem.terms, problem.predicted(point, flows)).curvature
    information = (seen.T @ sparse.diags_array(curvature) @ seen).toarray()
    shared = sparse.diags_array(totals[kept]) @ model.prior.factors()[kept]
    prior = (shared @ shared.T).toarray() + np.diag(totals[kept])
    through = passing[:, kept]
    posterior = np.linalg.solve(np.eye(len(kept)) + prior @ information, (through @ prior).T)
    return np.asarray(through @ posterior)
