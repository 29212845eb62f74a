"""The likelihood-ratio, or score function, estimator."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import NoDerivativesError
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._gradients.adjoint import Adjoint, neighbours_in, weighted
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.abilities import Baseline, HasScores, adjoint_fault, mode_of
from simgrad._protocol.estimator import Derivatives, Estimator, Names, Selector
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import labels_of, width_of
from simgrad._protocol.simulation import Cotangent, Outputs, as_rows

# Scores have a mean of 0. From this many seeds, one of two standard deviations is no accident.
_MIN_SEEDS_TO_JUDGE = 10


class BiasedRatioError(InputError):
    """The likelihood ratio would be biased. More seeds may show that after `applies` did not."""


@dataclass(frozen=True)
class LikelihoodRatio(Estimator, names=["likelihood_ratio"]):
    """The score function estimator, for an event model in Python.

    Each draw's outcome is held fixed. A seed's gradient is the derivative that remains, plus its
    output's distance from the other seeds' mean times the derivative of its draws' log-density.
    That takes one run for any number of parameters. It is unbiased if the output is continuous
    once the draws are held, and an output that is seen to jump even then is refused.
    """

    def applies(self, simulation: Any, x: Floats, names: Collection[str]) -> bool:
        """Return whether it is unbiased. That takes a replication, and at times a search for jumps.

        Args:
            simulation: The model to differentiate.
            x: All parameters in one vector.
            names: The outputs whose gradient is wanted.
        """
        if not isinstance(simulation, HasScores) or mode_of(simulation) != exact:
            return False
        seeds = seeds_for(Purpose.SETUP, 0, 2)
        try:
            if adjoint_fault(simulation) or np.isnan(simulation.scores(x, seeds[:1], ())[2]).any():
                return False
        except NoDerivativesError:
            return False
        return not simulation.find_held_jumps(x, names, seeds)

    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        found = self._derivatives(simulation, x, seeds, list(cotangent), list)
        for warning in found.warnings:
            warnings.warn(warning, RuntimeWarning, stacklevel=4)
        return weighted(found, cotangent, width_of(simulation.parameters))

    def derivatives(
        self, simulation: Any, x: Floats, seeds: Sequence[int], names: Names, used: Selector = list
    ) -> Derivatives:
        if len(seeds) == 1:  # Its batch means would all share one score.
            raise InputError(
                "a likelihood ratio has no batch means.\nUse two or more replications."
            )
        return self._derivatives(simulation, x, seeds, names, used)

    def _derivatives(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], names: Names, used: Selector
    ) -> Derivatives:
        point = as_rows(x, width_of(simulation.parameters), len(seeds))[0]
        started = work_clock()
        outputs, jacobians, scores = simulation.scores(x, seeds, names)
        seconds = work_clock() - started
        for i in np.flatnonzero(np.isnan(scores).any(axis=0))[:1]:
            raise BiasedRatioError(
                f"{labels_of(simulation.parameters)[i]} gives an outcome a probability of 0 here, "
                'so it has no likelihood ratio.\nDraw its bounds in, or use gradient="auto".'
            )
        asked = used({name: outputs[name] for name in jacobians})
        if jumping := simulation.find_held_jumps(point, asked, seeds):
            raise BiasedRatioError(
                f'"{min(jumping)}" jumps even with its draws held, so its likelihood ratio would '
                'be biased.\nUse gradient="auto", or let the parameters decide only through draws.'
            )
        # A single seed has no others to take its baseline from.
        other = simulation.run(point, [seeds[0] ^ 1]) if len(set(seeds)) == 1 else None
        for name, rows in jacobians.items():
            baseline = _means_of_others(outputs[name], seeds) if other is None else other[name]
            shaped = scores.reshape(len(seeds), *[1] * (rows.ndim - 2), -1)
            jacobians[name] = rows + (outputs[name] - baseline)[..., None] * shaped
        jacobians = neighbours_in(jacobians, simulation, x, seeds, Baseline(outputs, seconds))
        return Derivatives(outputs, jacobians, _diagnostics(simulation, scores))

    def cost(self, simulation: Any, names: Names) -> int:
        return Adjoint().cost(simulation, names)

    def describe(self, simulation: Any, names: Names) -> str:
        return "likelihood ratio"

    def measured(self, simulation: Any, x: Floats, names: Collection[str], *_: Any) -> set[str]:
        """The chain rule holds for none of its outputs."""
        return set(names)

    def for_simulation(self, simulation: Any) -> Self:
        if not isinstance(simulation, HasScores):
            raise InputError(
                "this model does not know the likelihood of its draws.\n"
                'Use gradient="auto", or write it as an EventModel.'
            )
        return self


def _means_of_others(values: Floats, seeds: Sequence[int]) -> Floats:
    """A baseline must not depend on its own seed's draws, or it would bias the estimate."""
    groups = np.unique(np.array(seeds, np.uint64), return_inverse=True)[1]

    def of_others(terms: Floats) -> Floats:
        sums = np.zeros((groups.max() + 1, *terms.shape[1:]))
        np.add.at(sums, groups, terms)
        return np.asarray(sums.sum(axis=0) - sums[groups])

    is_finite = np.isfinite(values)
    sums, counts = of_others(np.where(is_finite, values, 0.0)), of_others(1.0 * is_finite)
    return np.asarray(sums / np.maximum(counts, 1))


def _diagnostics(simulation: Any, scores: Floats) -> list[str]:
    if len(scores) < _MIN_SEEDS_TO_JUDGE:
        return []
    lopsided = np.flatnonzero(np.abs(scores.mean(axis=0)) > 2 * scores.std(axis=0) + 1e-12)
    return [
        f"The derivative by {labels_of(simulation.parameters)[i]} rests on a rare outcome that "
        "these replications did not have. Use more of them."
        for i in lopsided[:1]
    ]
