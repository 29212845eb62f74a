"""The gradient that a search begins with: one damped adjoint, fitted once to corrected ones."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from simgrad._backends.traced.engines import Cotangent, Engines
from simgrad._base.arrays import Floats, concatenated
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._gradients import corrected
from simgrad._protocol.parameters import typical_sizes
from simgrad._protocol.simulation import Outputs

_DAMPINGS = ((0.0, 0.15, 0.3), (0.4, 0.5, 0.6), (0.7, 0.85, 1.0))
_SEEDS = 2


@dataclass(frozen=True)
class Damped:
    """`gain` multiplies the part of the gradient that is not pathwise. `error` is the fit's."""

    damping: float
    gain: float
    error: float

    @classmethod
    def fitted(cls, engines: Engines, names: Collection[str]) -> Self:
        """For the sum of those outputs, at the start. A noisy guess fits badly, as it should."""
        parameters, cotangent = engines.calls.parameters, dict.fromkeys(names, 1.0)
        seeds = seeds_for(Purpose.SETUP, 0, _SEEDS)
        x = np.tile(concatenated(parameter.start for parameter in parameters), (_SEEDS, 1))
        # On other seeds, so that a guess is not paid for sharing their noise.
        others = seeds_for(Purpose.SETUP, 0, _SEEDS, skip=_SEEDS)
        wanted = corrected.gradient(engines, x, others, cotangent)[1].mean(axis=0)
        sizes, fits = typical_sizes(parameters, x), []
        for dampings in _DAMPINGS if engines.survey(names).meets_coupling else [(1.0,)]:
            pulled = corrected.guesses(engines, dampings, x, seeds, cotangent)[1] * sizes[:, None]
            missing = wanted * sizes - pulled[:, -1]
            for number, damping in enumerate(dampings):
                guess = pulled[:, number] - pulled[:, -1]
                with np.errstate(all="ignore"):
                    gain = np.sum(guess * missing) / np.sum(guess**2)
                    error = np.linalg.norm(missing - gain * guess) / np.linalg.norm(wanted * sizes)
                if gain > 0 and np.isfinite(error):
                    fits.append(cls(damping, float(gain), float(error)))
        return min(fits, key=lambda fit: fit.error, default=cls(0.0, 1.0, math.inf))

    def gradient(
        self, engines: Engines, x: Floats, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        outputs, pulled = corrected.guesses(engines, [self.damping], x, seeds, cotangent)
        return outputs, pulled[:, 1] + self.gain * (pulled[:, 0] - pulled[:, 1])
