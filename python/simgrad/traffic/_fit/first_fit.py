"""Fits the flows to the counts as if no queue held anyone up. The simulator starts from there."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._fit.candidates import sample
from simgrad.traffic._fit.coverage import coverage_of
from simgrad.traffic._fit.expectation import prior_of
from simgrad.traffic._fit.flow_model import FlowModel, Point
from simgrad.traffic._fit.gauss_newton import LeastSquares, Linear
from simgrad.traffic._fit.layout import capacities_of, usual_turns
from simgrad.traffic._fit.misfit import Measurements, Term, count_variances
from simgrad.traffic._fit.prior import Prior
from simgrad.traffic._fit.schedule import assignment, passing
from simgrad.traffic._fit.task import Task

_ROUTES_PER_SITE, _STEPS = 3, 30


def first_fit(
    task: Task, rng: np.random.Generator, has_time: Callable[[], bool] = lambda: True
) -> tuple[LeastSquares, Point]:
    """The totals are fitted on all routes. The periods then need only those that carry traffic."""
    graph, prior, staying = task.graph, prior_of(task, rng), task.staying[task.rows]
    # Of the roads that were not counted, a given demand says more than these do.
    hints = [coverage_of(task), usual_turns(task), capacities_of(task)]
    hints = hints if prior.belief.is_from_map else []
    terms: list[Term] = [term for _, term in hints]
    hinted = passing(graph, prior.routes, [(path,) for paths, _ in hints for path in paths])

    total = FlowModel(replace(prior, mean=prior.mean.sum(axis=1, keepdims=True)))
    counted, totals = task.passing(prior.routes), task.totals
    measured = Measurements(totals, count_variances(totals))
    problem = _problem(total, [counted, hinted], task.by_site(staying), [measured, *terms])
    point = problem.solved(total.prior_mode(), _STEPS, has_time)

    kept, stand_for = _busy_routes(prior, total.flows(point), counted, rng)
    model = FlowModel(prior.of_routes(kept, stand_for))
    seen = [
        assignment(graph, model.prior.routes, task.periods, task.windows),
        sparse.kron(hinted[:, kept], np.ones((1, model.periods)), format="csr"),
    ]
    problem = _problem(model, seen, staying, [Measurements(task.vehicles, task.variances), *terms])
    shared = np.repeat((total.on_flows @ point.factors)[kept], model.periods)
    factors = lsqr(model.on_flows, shared, damp=0.05, iter_lim=60)[0]
    start = Point(factors, np.repeat(point.own[kept], model.periods))
    return problem, problem.solved(start, _STEPS, has_time)


def _busy_routes(
    prior: Prior, flows: Floats, counted: sparse.csr_array, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """A route is drawn by its flow, and by its share of the quietest site that it passes."""
    shares = (sparse.diags_array(1 / (counted @ flows + 1)) @ counted).max(axis=0).toarray().ravel()
    sizes = flows * (prior.belief.routes / flows.sum() + _ROUTES_PER_SITE * shares)
    count = prior.belief.routes + _ROUTES_PER_SITE * counted.shape[0]
    kept, stand_for = sample(np.where(prior.is_given, 0.0, sizes), count, rng)
    given = np.flatnonzero(prior.is_given)
    return np.append(kept, given), np.append(stand_for, np.ones(len(given)))


def _problem(
    model: FlowModel, seen: Sequence[sparse.csr_array], staying: Floats, terms: Sequence[Term]
) -> LeastSquares:
    rows = sparse.vstack(seen, format="csr")
    size = rows.shape[0]
    slopes = sparse.eye_array(size, size + model.on_manner.shape[0], format="csr")
    linear = Linear(rows, slopes, np.pad(staying, (0, size - len(staying))))
    return LeastSquares(model, linear, terms, model.prior_mode().factors)
