"""The gradient that a search begins with: one damped adjoint, fitted once to corrected ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._gradients.corrected import Corrected, FromGuesses
from simgrad._protocol.estimator import Names
from simgrad._protocol.parameters import start_of, typical_sizes
from simgrad._protocol.simulation import Cotangent, Outputs

RUNS_TO_FIT = 120

_DAMPINGS = ((0.0, 0.15, 0.3), (0.4, 0.5, 0.6), (0.7, 0.85, 1.0))
_SEEDS = 2


@dataclass(frozen=True)
class Damped(FromGuesses, names=["damped"]):
    """One damped adjoint through the exact model's decisions. It is cheap, and biased.

    Attributes:
        damping: The factor on all that flows back through a coupling of agents. By default it is
            fitted, with `gain`, to two corrected gradients at the start.
        gain: The factor on the part of the gradient that is not pathwise.
    """

    damping: float | None = None
    gain: float = 1.0
    _fits: dict[frozenset[str], tuple["Damped", float]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def _from_guesses(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        own = self.fitted(simulation, cotangent)[0] if self.damping is None else self
        outputs, found = simulation.guesses(x, seeds, cotangent, [own.damping])
        return outputs, found[:, 1] + own.gain * (found[:, 0] - found[:, 1])

    def _name(self) -> str:
        return "damped adjoint"

    def for_simulation(self, simulation: Any) -> Self:
        return replace(super().for_simulation(simulation))

    def fitted(self, simulation: Any, names: Names) -> tuple["Damped", float]:
        """Return the best fit for the sum of the outputs `names` of `simulation`, and its error."""
        if (key := frozenset(names or ())) not in self._fits:
            self._fits[key] = _fit(simulation, dict.fromkeys(sorted(key), 1.0))
        return self._fits[key]


def _fit(simulation: Any, cotangent: Cotangent) -> tuple[Damped, float]:
    """The error is relative. A noisy guess fits badly, as it should."""
    seeds = seeds_for(Purpose.SETUP, 0, _SEEDS)
    x = np.tile(start_of(simulation.parameters), (_SEEDS, 1))
    # These are on other seeds, so that a guess is not paid for sharing their noise.
    others = seeds_for(Purpose.SETUP, 0, _SEEDS, skip=_SEEDS)
    wanted = Corrected().vjp(simulation, x, others, cotangent)[1].mean(axis=0)
    sizes, fits = typical_sizes(simulation.parameters, x), []
    for dampings in _DAMPINGS if simulation.dependence(cotangent).coupling else [(1.0,)]:
        found = simulation.guesses(x, seeds, cotangent, dampings)[1] * sizes[:, None]
        missing = wanted * sizes - found[:, -1]
        for number, damping in enumerate(dampings):
            guess = found[:, number] - found[:, -1]
            with np.errstate(all="ignore"):
                gain = np.sum(guess * missing) / np.sum(guess**2)
                error = np.linalg.norm(missing - gain * guess) / np.linalg.norm(wanted * sizes)
            if gain > 0 and np.isfinite(error):
                fits.append((Damped(damping, float(gain)), float(error)))
    return min(fits, key=lambda fit: fit[1], default=(Damped(0.0), math.inf))
