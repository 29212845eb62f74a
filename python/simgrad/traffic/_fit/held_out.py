"""How well the fit does where nobody counted: trial fits that each leave out some roads."""

from collections.abc import Callable, Iterator

import numpy as np

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._fit.first_fit import first_fit
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.task import Task
from simgrad.traffic._fit.vehicles import Vehicles

_FOLDS = 4


def trial_fits(
    task: Task, simulator: Simulator, rng: np.random.Generator, has_time: Callable[[], bool]
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the rows that each trial did not see, and its counts for them.

    All turns from a road go together, as the others would give one of them away.
    """
    roads = np.unique([own.site.paths[0][0] for own in task.counts], return_inverse=True)[1]
    if roads.max() == 0:
        return
    folds = rng.permutation(roads.max() + 1)[roads] % _FOLDS
    for rows in (task.rows[folds == fold] for fold in np.unique(folds)):
        trial = task.without(rows)
        problem, point = first_fit(trial, rng, has_time)
        flows = problem.model.flows(point)
        vehicles = Vehicles(trial, problem.model, flows, rng)
        demand = vehicles.demand(vehicles.numbers(flows), problem.model.manner(point))
        yield rows, simulator([demand])[0].counts[rows]
