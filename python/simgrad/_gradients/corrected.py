"""The gradient of a model with many parameters that act through decisions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._gradients.differences import timed_run
from simgrad._gradients.guesses import can_guess
from simgrad._gradients.pool import NAME, Pool
from simgrad._gradients.response import Response, seeds_after, weighted_sum
from simgrad._protocol.abilities import Baseline, of_the_differences
from simgrad._protocol.estimator import Estimator, Measurement, Names, Report
from simgrad._protocol.parameters import movable_count, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, as_rows

# A seed's share of the runs is the first if adjoints guess, and else at most the second.
_RUNS_WITH_GUESSES, _MAX_RUNS = 30, 200
_MIN_RUNS_TO_REPORT = 120


@dataclass(frozen=True)
class Corrected(Estimator, names=["corrected"]):
    """Differences along many directions, pooled over all seeds, with adjoints as their prior.

    An adjoint counts as far as the differences bear it out, and a model need not have one.
    """

    def begin(self, simulation: Any, x: Floats, seeds: range, cotangent: Cotangent) -> Measurement:
        return Pool(Response(simulation, x, seeds, weighted_sum(cotangent)), cotangent)

    def estimate(
        self,
        simulation: Any,
        x: Floats,
        seeds: Sequence[int],
        cotangent: Cotangent,
        baseline: Baseline | None = None,
    ) -> Report:
        """See `Estimator.estimate`.

        Args:
            baseline: The outputs and the time of `seeds`, if they have been run.
        """
        baseline = baseline or timed_run(simulation, x, seeds)
        runs = len(seeds) * (self.cost(simulation, cotangent) - 1)
        runs = max(runs, _MIN_RUNS_TO_REPORT) if len(seeds) > 1 else runs
        return _pooled(simulation, x, seeds, cotangent, baseline, runs).report(baseline.outputs)

    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        """Seeds at one point share a gradient. Their rows scatter around it as its error says."""
        rows = as_rows(x, width_of(simulation.parameters), len(seeds))
        outputs, seconds = timed_run(simulation, x, seeds)
        points, sets = np.unique(rows, axis=0, return_inverse=True)
        found, cost = np.empty(rows.shape), self.cost(simulation, cotangent) - 1
        for number, point in enumerate(points):
            places = np.flatnonzero(sets.ravel() == number)
            own = [seeds[place] for place in places]
            weights = {
                name: np.broadcast_to(given, outputs[name].shape)[places]
                if np.ndim(given) == outputs[name].ndim
                else given
                for name, given in cotangent.items()
            }
            part = {name: values[places] for name, values in outputs.items()}
            baseline = Baseline(part, seconds * len(own) / len(seeds))
            pool = _pooled(simulation, point, own, weights, baseline, cost * len(own))
            found[places] = pool.scattered(len(own))
        return outputs, found

    def describe(self, simulation: Any, names: Names) -> str:
        return (
            "adjoints, corrected by " * can_guess(simulation)
            + NAME
            + of_the_differences(simulation)
        )

    def cost(self, simulation: Any, names: Names) -> int:
        plain = min(1 + 2 * movable_count(simulation.parameters), _MAX_RUNS)
        return _RUNS_WITH_GUESSES if can_guess(simulation) else max(plain, _RUNS_WITH_GUESSES)

    def measured(self, simulation: Any, x: Floats, names: Any, *_: Any) -> set[str]:
        return set(names)


def _pooled(
    simulation: Any,
    x: Floats,
    seeds: Sequence[int],
    cotangent: Cotangent,
    baseline: Baseline,
    runs: int,
) -> Pool:
    """Weights that belong to single seeds hold for those alone, so no others can be run."""
    outputs = baseline.outputs
    by_seed = any(
        name in outputs and np.ndim(own) == outputs[name].ndim and np.ptp(own, axis=0).any()
        for name, own in cotangent.items()
    )
    read = weighted_sum(cotangent, len(seeds))
    response = Response(simulation, x, seeds if by_seed else seeds_after(seeds), read, baseline)
    (pool := Pool(response, cotangent)).extend(runs)
    return pool
