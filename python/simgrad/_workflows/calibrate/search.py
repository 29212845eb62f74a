"""Finds the unknowns whose mean curve fits best. Every run is of the exact model."""

import dataclasses
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for
from simgrad._gradients.auto import Auto
from simgrad._gradients.damped import RUNS_TO_FIT, Damped
from simgrad._optim.adam import Adam
from simgrad._optim.budget import Budget
from simgrad._optim.checkpoint import Memory
from simgrad._optim.cluster import distribute
from simgrad._optim.loop import Loop
from simgrad._protocol.abilities import HasGuesses
from simgrad._protocol.estimator import estimator_of, using
from simgrad._protocol.simulation import checked_vjp
from simgrad._workflows.calibrate.region import Region
from simgrad._workflows.calibrate.study import Study

_MAX_FOR_JACOBIANS = 30
_CANDIDATES = 96
_ROUGH_SEEDS, _FINE_SEEDS = 6, 48
_ITERATIONS = 20
_DAMPINGS = np.array([0.01, 0.1, 1.0, 10.0, 100.0])
_MAX_DYING = 0.2

_ADAM_RUNS = 3000
_ADAM_STEP = 0.12
_ADAM_BETAS = (0.8, 0.95)
_MIN_RUNS_TO_CORRECT = 2000


def search(study: Study, starts: int, runs: int | None) -> None:
    """Leave the result in `study.best`. `runs` is the budget for each region."""
    if max(len(scale.free) for scale in study.unknowns.scales) > _MAX_FOR_JACOBIANS or runs:
        study.method = "Adam on adjoints"
        _descend(study, starts, runs or _ADAM_RUNS)
        return
    study.method = "Gauss-Newton on differences"
    if len(study.regions) == 1:
        _explore(study, starts)
    else:
        _pool(study, starts)
    study.tell(0.6)
    seeds = study.seeds(max(12, _FINE_SEEDS // len(study.regions)), skip=_ROUGH_SEEDS)
    for number, loss in enumerate(study.losses):
        study.losses[number] = loss.refined(
            study.mean(number, study.unknowns.z(study.best[None], number), seeds)[0]
        )
    _gauss_newton(study, study.best, seeds, keeps=True)


def _candidates(study: Study, count: int) -> Floats:
    unknowns, random = study.unknowns, generator_for(Purpose.SEARCH, study.seed)
    noise = random.normal(size=(count, len(unknowns.start))) * np.minimum(unknowns.spread / 2, 1.2)
    noise *= np.linspace(0, 1, count)[:, None] ** 0.5
    return unknowns.nearest(unknowns.start + noise)


def _explore(study: Study, starts: int) -> None:
    seeds, points = study.seeds(_ROUGH_SEEDS), _candidates(study, _CANDIDATES)
    best = np.inf
    for number, row in enumerate(np.argsort(study.costs(points, seeds[:2]))[:starts]):
        study.tell(0.6 * number / starts)
        cost, u = _gauss_newton(study, points[row], seeds, keeps=not number)
        if cost < best:
            best, study.best = cost, u
    (region,) = study.regions
    if not region.drops_dying and study.dying_share(0, study.seeds(_CANDIDATES)) > _MAX_DYING:
        # The mean fits by mixing runs that are too large with runs that die out.
        region.drops_dying = True
        _explore(study, starts)


def _pool(study: Study, starts: int) -> None:
    """Each region is fitted alone first. The joint fit begins nearest to those."""
    alone = []
    for number, region in enumerate(study.regions):
        study.tell(0.6 * number / len(study.regions))
        choices = dataclasses.replace(
            study.choices, predicted=(), free=[*study.choices.free, *study.choices.predicted]
        )
        one = Study([region], choices, study.loss_name, study.seed, lambda _: None)
        _explore(one, starts)
        alone.append(one.best)
    unknowns, u = study.unknowns, study.unknowns.start
    for _ in range(10):
        jacobian = np.vstack([unknowns.z_by_u(u, number) for number in range(len(alone))])
        misses = np.concatenate([z - unknowns.z(u, number) for number, z in enumerate(alone)])
        u = unknowns.within(
            u + np.linalg.solve(jacobian.T @ jacobian + 0.1 * np.eye(len(u)), jacobian.T @ misses)
        )
    u = study.best = unknowns.nearest(u)
    _gauss_newton(study, u, study.seeds(_ROUGH_SEEDS), keeps=True)


def _gauss_newton(study: Study, u: Floats, seeds: list[int], keeps: bool) -> tuple[float, Floats]:
    """Take Levenberg-Marquardt steps on fixed seeds, and try several dampings at once."""
    unknowns, damping = study.unknowns, 1.0
    cost, stalls = float(study.costs(u[None], seeds)[0]), 0
    for _ in range(_ITERATIONS):
        curvature, gradient = (
            np.diag(unknowns.spread**-2),
            (u - unknowns.centre) / unknowns.spread**2,
        )
        for number, loss in enumerate(study.losses):
            mean, jacobian = study.linearised(number, u, seeds)
            jacobian = jacobian.reshape(-1, len(u))
            weighted = jacobian.T * np.nan_to_num(loss.weights(mean)).ravel()
            curvature += weighted @ jacobian
            gradient += weighted @ np.nan_to_num(mean - loss.y).ravel()
        moves = ~((u <= unknowns.low) & (gradient > 0) | (u >= unknowns.high) & (gradient < 0))
        steps, reach = np.zeros((len(_DAMPINGS), len(u))), study.reach()
        for step, extra in zip(steps, damping * _DAMPINGS, strict=True):
            matrix = curvature[np.ix_(moves, moves)] + extra * np.diag(reach[moves] ** -2)
            step[moves] = np.linalg.lstsq(matrix, -gradient[moves], rcond=None)[0]
            step /= max(1.0, np.abs(step / reach).max())
        points = np.vstack(
            [
                unknowns.settled(u + np.vstack([steps, steps[1] / 2]), curvature),
                unknowns.settled(u + steps[1], curvature, unknowns.neighbours(u)),
            ]
        )
        costs = study.costs(points, seeds)
        best, gain = int(np.argmin(costs)), cost - costs.min()
        damping *= (
            100.0 if not gain > 0 else np.append(_DAMPINGS, 1.0)[min(best, len(steps))] ** 0.5
        )
        if gain > 0:
            cost, u = float(costs[best]), points[best]
            study.best = u if keeps else study.best
        stalls = 0 if gain > 0.1 else stalls + 1
        if stalls == 2:
            break
    return cost, u


def _descend(study: Study, starts: int, runs: int) -> None:
    """Follow the gradient with Adam. Each of two seeds takes the other's residual, or the fit would
    favour a low variance."""
    unknowns, memory = study.unknowns, Memory()
    points = _candidates(study, max(starts, runs // 100))
    u = study.best = points[np.argmin(study.costs(points, study.seeds(1)))]
    trusted = [distribute.over(region.simulation) for region in study.regions]
    cheap = list(map(_cheapest, study.regions, trusted))
    left = runs - len(points) - RUNS_TO_FIT * (cheap[0] is not trusted[0])
    loop = Loop(Budget(count=max(left, 1)), lambda _, share: study.tell(share))
    for step, share in enumerate(loop.stage("Fitting")):
        simulations = trusted if runs >= _MIN_RUNS_TO_CORRECT and share > 0.6 else cheap
        cost = 2 * (1 + estimator_of(simulations[0]).cost(simulations[0], None))
        if not loop.budget.allows(cost):
            return
        seeds = study.seeds(2, 1 + 2 * step)
        gradient = (u - unknowns.centre) / unknowns.spread**2
        for number, (region, loss) in enumerate(zip(study.regions, study.losses, strict=True)):
            z = unknowns.z(u, number)
            x = unknowns.scales[number].x_of(np.tile(z, (2, 1)))
            others = region.curves(x, seeds)[::-1]
            residuals = np.nan_to_num(loss.weights(others.mean(axis=0)) * (others - loss.y))
            cotangent = region.cotangent(residuals)
            by_x = checked_vjp(simulations[number], x, seeds, cotangent)[1].mean(axis=0)
            by_z = by_x[unknowns.scales[number].free] * unknowns.scales[number].slope(z)
            gradient += np.nan_to_num(by_z, posinf=0, neginf=0) @ unknowns.z_by_u(u, number)
            region.runs += cost - 2
        adam = Adam(_ADAM_STEP * (1 - share), betas=_ADAM_BETAS, epsilon=1e-12, memory=memory)
        u = study.best = unknowns.within(u + adam.step(gradient))
        loop.budget.spend(cost)


def _cheapest(region: Region, simulation: Any) -> Any:
    estimator = estimator_of(simulation)
    is_costly = isinstance(estimator, Auto) and estimator.cost(simulation, None) >= 10
    if not (is_costly and isinstance(simulation, HasGuesses)):
        return simulation
    region.runs += RUNS_TO_FIT
    return using(simulation, Damped())
