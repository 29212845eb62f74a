"""How well the fit does where nobody counted: trial fits that each leave out some roads."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._fit.first_fit import first_fit
from simgrad.traffic._fit.guess import Guess
from simgrad.traffic._fit.pacing import Pacing
from simgrad.traffic._fit.prior import numbered
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.task import Task
from simgrad.traffic._fit.vehicles import Vehicles

_FOLDS = 4


def trial_fits(
    task: Task, simulator: Simulator, rng: np.random.Generator, pacing: Pacing
) -> Floats:
    """Return for each count what the trial that did not see it gave, or NaN if there was none.

    All turns from a road go together, as the others would give one of them away.
    """
    found = np.full(len(task.observations.counts), np.nan)
    roads = numbered(np.array([own.site.paths[0][0] for own in task.counts]))
    folds = rng.permutation(roads.max() + 1)[roads] % _FOLDS
    for fold in np.unique(folds) if roads.any() else ():
        if not (pacing.allows_trial() if fold else pacing.allows_first_fit()):
            break
        trial = task.without(rows := task.rows[folds == fold])
        problem, point = first_fit(trial, rng, pacing.allows_first_fit)
        vehicles = Vehicles(trial, problem.model, problem.model.flows(point), rng)
        found[rows] = simulator([Guess(point, problem.centre, vehicles).demand])[0].counts[rows]
    return found
