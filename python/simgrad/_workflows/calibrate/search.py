"""Finds the unknowns whose mean curve fits best. Every run is of the exact model."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for
from simgrad._optim.adam import Adam
from simgrad._optim.budget import Budget
from simgrad._optim.checkpoint import Memory
from simgrad._optim.loop import Loop
from simgrad._workflows.calibrate.steering import SEEDS_PER_STEP, Steering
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
_SHARES_TO_CHECK_AT = (0.0, 0.15, 0.4)
_SHARE_TO_SETTLE, _STEPS_TO_SETTLE = 0.15, 3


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


def _gauss_newton(
    study: Study,
    u: Floats,
    seeds: list[int],
    keeps: bool,
    wanted: NDArray[np.bool_] | bool = True,
    iterations: int = _ITERATIONS,
) -> tuple[float, Floats]:
    """Take Levenberg-Marquardt steps on fixed seeds, and try several dampings at once."""
    unknowns, damping = study.unknowns, 1.0
    cost, stalls = float(study.costs(u[None], seeds)[0]), 0
    for _ in range(iterations):
        curvature, gradient = (
            np.diag(unknowns.spread**-2),
            (u - unknowns.centre) / unknowns.spread**2,
        )
        for number, loss in enumerate(study.losses):
            mean, jacobian = study.linearised(number, u, seeds, wanted)
            jacobian = jacobian.reshape(-1, len(u))
            weighted = jacobian.T * np.nan_to_num(loss.weights(mean)).ravel()
            curvature += weighted @ jacobian
            gradient += weighted @ np.nan_to_num(mean - loss.y).ravel()
        is_held = (u <= unknowns.low) & (gradient > 0) | (u >= unknowns.high) & (gradient < 0)
        moves = wanted & ~is_held
        steps, reach = np.zeros((len(_DAMPINGS), len(u))), study.reach()
        for step, extra in zip(steps, damping * _DAMPINGS, strict=True):
            matrix = curvature[np.ix_(moves, moves)] + extra * np.diag(reach[moves] ** -2)
            step[moves] = np.linalg.lstsq(matrix, -gradient[moves], rcond=None)[0]
            step /= max(1.0, np.abs(step / reach).max())
        points = np.vstack(
            [
                unknowns.settled(u + np.vstack([steps, steps[1] / 2]), curvature),
                unknowns.settled(u + steps[1], curvature, unknowns.neighbours(u, wanted)),
            ]
        )
        costs = study.costs(points, seeds)
        best, gain = int(np.argmin(costs)), cost - costs.min()
        damping *= 100.0 if not gain > 0 else _DAMPINGS[best] ** 0.5 if best < len(steps) else 1.0
        if gain > 0:
            cost, u = float(costs[best]), points[best]
            study.best = u if keeps else study.best
        stalls = 0 if gain > 0.1 else stalls + 1
        if stalls == 2:
            break
    return cost, u


def _descend(study: Study, starts: int, runs: int) -> None:
    """Follow the gradient with Adam. Its whole numbers may hold fractions, which no run sees."""
    unknowns, memory, before = study.unknowns, Memory(), [own.runs for own in study.regions]

    def spent() -> int:
        return max(own.runs - first for own, first in zip(study.regions, before, strict=True))

    points = _candidates(study, max(starts, runs // 100))
    u = study.best = points[np.argmin(study.costs(points, study.seeds(1)))]
    steerings = [Steering(study, number, runs) for number in range(len(study.regions))]
    few = unknowns.least_of([steering.is_checked.astype(float) for steering in steerings]) > 0
    few[len(unknowns.labels) :] = False
    reserve = int(_SHARE_TO_SETTLE * runs) * bool(np.any(few & unknowns.is_whole))
    loop = Loop(Budget(count=max(runs - reserve - spent(), 1)), lambda _, share: study.tell(share))
    checks = list(_SHARES_TO_CHECK_AT)
    for step, share in enumerate(loop.stage("Fitting")):
        for steering in steerings if runs >= _MIN_RUNS_TO_CORRECT and share > 0.6 else ():
            steering.stop_guessing()
        if not loop.budget.allows(max(steering.cost for steering in steerings)):
            break
        is_due, first = bool(checks) and share >= checks[0], spent()
        del checks[:is_due]
        seeds = study.seeds(SEEDS_PER_STEP, 1 + SEEDS_PER_STEP * step)
        gradient = (u - unknowns.centre) / unknowns.spread**2
        for number, steering in enumerate(steerings):
            by_z = steering.gradient(unknowns.z(u, number), seeds, is_due)
            gradient += by_z @ unknowns.z_by_u(u, number)
        size = _ADAM_STEP * (1 - share) * np.minimum(study.reach(), 1.0)
        adam = Adam(size, betas=_ADAM_BETAS, epsilon=1e-12, memory=memory)
        u = unknowns.within(u + adam.step(gradient))
        study.best = unknowns.nearest(u)
        loop.budget.spend(spent() - first)
    if reserve:
        # Adam ends between two whole numbers, with the others fitted to neither.
        each = 4 * int(few.sum()) // len(steerings) + len(_DAMPINGS) + 3
        seeds = study.seeds(max(2, reserve // (_STEPS_TO_SETTLE * each)))
        _gauss_newton(study, study.best, seeds, True, few, _STEPS_TO_SETTLE)
