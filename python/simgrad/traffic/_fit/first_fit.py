"""Fits the flows to the counts as if no queue held anyone up. The simulator starts from there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._fit.candidates import sample
from simgrad.traffic._fit.coverage import coverage_of
from simgrad.traffic._fit.flow_model import FlowModel, Point
from simgrad.traffic._fit.gauges import Window, windows_of
from simgrad.traffic._fit.gauss_newton import LeastSquares, Linear
from simgrad.traffic._fit.misfit import Measurements, Term, count_variances
from simgrad.traffic._fit.prior import FROM_NOTHING, Prior, indicators, prior_of
from simgrad.traffic._fit.schedule import assignment
from simgrad.traffic._fit.task import Task
from simgrad.traffic._fit.usual_turns import capacities_of, usual_turns

_ROUTES, _ROUTES_PER_SITE = 1500, 3
_STEPS = 30


def first_fit(task: Task, rng: np.random.Generator) -> tuple[LeastSquares, Point]:
    """The totals are fitted on all routes. The periods then need only those that carry traffic."""
    graph, observations, span = task.graph, task.fitted(), task.periods[[0, -1]]
    prior = prior_of(graph, observations, task.setting.prior, task.periods, rng)
    counts, staying = np.array([own.vehicles for own in task.counts]), task.staying[task.rows]
    windows, (hinted, hints) = windows_of(observations), _hints(task, prior)
    sites = {paths: i for i, paths in enumerate(dict.fromkeys(own.paths for own in windows))}
    by_site = indicators(np.array([sites[own.paths] for own in windows]), len(sites)).T

    total = FlowModel(replace(prior, mean=prior.mean.sum(axis=1, keepdims=True)))
    passing = by_site @ assignment(graph, prior.routes, span, windows)
    seen = sparse.vstack([passing, assignment(graph, prior.routes, span, hinted)], format="csr")
    problem = _problem(total, seen, by_site @ counts, by_site @ staying, hints)
    point = problem.solved(total.origin_point(), _STEPS)

    flows = total.flows(point)
    kept, stand_for = _busy_routes(prior, flows, passing, rng)
    model = FlowModel(prior.of_routes(kept, stand_for))
    seen = assignment(graph, model.prior.routes, task.periods, [*windows, *hinted])
    problem = _problem(model, seen, counts, staying, hints)
    shared, own = (
        np.repeat(v[kept], model.periods) for v in (total.on_flows @ point.factors, point.own)
    )
    start = Point(lsqr(model.on_flows, shared, damp=0.05, iter_lim=60)[0], own)
    return problem, problem.solved(start, _STEPS)


def _hints(task: Task, prior: Prior) -> tuple[list[Window], list[Term]]:
    """Return what else speaks of the roads that were not counted. A given demand says more."""
    if prior.spread is not FROM_NOTHING:
        return [], []
    observations, city = task.fitted(), task.setting.city
    covered, thresholds = coverage_of(task.graph, observations)
    turns, guesses = usual_turns(task.graph, city.running, observations, *city.span)
    roads, capacities = capacities_of(task.graph, city.running, *city.span)
    return [*covered, *turns, *roads], [thresholds, guesses, capacities]


def _busy_routes(
    prior: Prior, flows: Floats, passing: sparse.csr_array, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """A route is drawn by its flow, and by its share of the quietest site that it passes."""
    shares = (sparse.diags_array(1 / (passing @ flows + 1)) @ passing).max(axis=0).toarray()
    sizes = flows * (_ROUTES / flows.sum() + _ROUTES_PER_SITE * shares.ravel()) * ~prior.is_given
    kept, stand_for = sample(sizes, _ROUTES + _ROUTES_PER_SITE * passing.shape[0], rng)
    given = np.flatnonzero(prior.is_given)
    return np.append(kept, given), np.append(stand_for, np.ones(len(given)))


def _problem(
    model: FlowModel, seen: sparse.csr_array, counts: Floats, staying: Floats, hints: Sequence[Term]
) -> LeastSquares:
    linear = Linear.direct(model, seen, np.pad(staying, (0, seen.shape[0] - len(counts))))
    terms = [Measurements(counts, count_variances(counts)), *hints]
    return LeastSquares(model, linear, terms, model.origin_point().factors)
