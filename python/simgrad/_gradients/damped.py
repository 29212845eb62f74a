"""One damped adjoint, whose damping and gain are fitted once to differences along it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._gradients.adjoint import Adjoint, has_whole_entries, with_neighbours
from simgrad._gradients.response import weighted_sum
from simgrad._gradients.stencil import stencil
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.abilities import Baseline, HasGuesses, mode_of
from simgrad._protocol.estimator import Estimator, Names
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import start_of, typical_sizes
from simgrad._protocol.simulation import Cotangent, Outputs

RUNS_TO_FIT = 120

# A model takes three passes at a time.
_DAMPINGS = ((0.0, 0.15, 0.3), (0.4, 0.5, 0.6), (0.7, 0.85, 1.0))
_SEEDS = 2
_PAIRS_EACH = 3
_STEP = 0.1


@dataclass(frozen=True)
class Damped(Estimator, names=["damped"]):
    """One damped adjoint through the exact model's decisions. It is cheap, and biased.

    Attributes:
        damping: The factor on all that flows back through a coupling of agents. By default it is
            fitted, with `gain`, to differences at the start.
        gain: The factor on the part of the gradient that is not pathwise.
    """

    damping: float | None = None
    gain: float = 1.0
    _fits: dict[frozenset[str], "Damped"] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def vjp(
        self, simulation: Any, x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        if not _guesses(simulation):
            return Adjoint().vjp(simulation, x, seeds, cotangent)
        own = self
        if self.damping is None:
            if (key := frozenset(cotangent)) not in self._fits:
                self._fits[key] = _fit(simulation, sorted(key))
            own = self._fits[key]
        started = work_clock()
        outputs, found = simulation.guesses(x, seeds, cotangent, [own.damping])
        rows = found[:, 1] + own.gain * (found[:, 0] - found[:, 1])
        if not has_whole_entries(simulation):
            return outputs, rows
        read, plain = weighted_sum(cotangent, len(seeds)), Baseline(outputs, work_clock() - started)
        found = with_neighbours(simulation, x, seeds, read, plain, rows[:, None, None])
        return outputs, found[:, 0, 0]

    def describe(self, simulation: Any, names: Names) -> str:
        return "damped adjoint" if _guesses(simulation) else Adjoint().describe(simulation, names)

    def for_simulation(self, simulation: Any) -> Self:
        if not isinstance(simulation, HasGuesses):
            raise InputError(
                "the damped gradient needs damped adjoints, which an sg.Model gives and this "
                'model does not.\nUse gradient="auto" or "differences".'
            )
        return replace(self)


def _guesses(simulation: Any) -> bool:
    """Guesses are of the exact model. In another mode, the adjoint is what was asked for."""
    return mode_of(simulation) == exact and len(start_of(simulation.parameters)) > 0


def _fit(simulation: Any, names: list[str]) -> Damped:
    """Return the guess that leaves the least squared error in the gradient of those outputs' sum.

    A noisy guess fits badly, as it should.
    """
    parameters, cotangent = simulation.parameters, dict.fromkeys(names, 1.0)
    x, seeds = start_of(parameters), seeds_for(Purpose.SETUP, 0, _SEEDS)
    low, high = concatenated(p.low for p in parameters), concatenated(p.high for p in parameters)
    steps = _STEP * typical_sizes(parameters, x)
    passes: dict[float, Floats] = {}
    for dampings in _DAMPINGS if simulation.dependence(names).coupling else [(1.0,)]:
        found = simulation.guesses(x, seeds, cotangent, dampings)[1]
        passes |= {damping: found[:, i] - found[:, -1] for i, damping in enumerate(dampings)}
    # These are other seeds, so that a guess is not paid for sharing their noise.
    others = [*seeds_for(Purpose.SETUP, 0, _PAIRS_EACH, skip=_SEEDS)] * 2
    fits = []
    for damping, rows in passes.items():
        with np.errstate(all="ignore"):
            mean, square = rows.mean(axis=0) * steps, np.sum((rows * steps) ** 2) / len(rows)
        if not 0 < square < np.inf or not mean.any():
            continue
        up, down = stencil(x, steps * mean / np.abs(mean).max(), low, high)
        outputs = simulation.run(np.repeat([up, down], _PAIRS_EACH, axis=0), others)
        values = np.concatenate([outputs[k].reshape(2, _PAIRS_EACH, -1) for k in names], 2).sum(2)
        missing = np.mean(values[0] - values[1]) - found[:, -1].mean(axis=0) @ (up - down)
        gain = missing / (rows.mean(axis=0) @ (up - down)) * (mean @ mean) / square
        if 0 < gain < np.inf:
            fits.append((gain**2 * square, Damped(damping, float(gain))))
    return max(fits, key=lambda fit: fit[0], default=(0.0, Damped(0.0)))[1]
