"""The gradient that Adam follows for one region: adjoints, as far as differences bear them out.

Residuals vanish at the best fit, so an adjoint of the wrong size still leads there. One that is
zero, or has the wrong sign, does not.
"""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.auto import Auto
from simgrad._gradients.damped import RUNS_TO_FIT, Damped
from simgrad._optim.cluster import distribute
from simgrad._protocol.abilities import HasGuesses
from simgrad._protocol.estimator import estimator_of, using
from simgrad._protocol.simulation import checked_vjp
from simgrad._workflows.calibrate.study import Study

SEEDS_PER_STEP = 4

_MIN_COST_TO_GUESS = 10
# A smaller budget gains more from further steps than from a damping that is fitted to the model.
_MIN_RUNS_TO_FIT, _USUAL_DAMPING = 1000, 0.5
# The parameters with the fewest entries are checked one by one, for this share of the runs.
_MAX_CHECKED, _SHARE_FOR_A_CHECK = 12, 0.03
# A difference refutes an adjoint if the residuals' slope is this many standard errors from 0.
_CLEAR = 2.0


class Steering:
    """`runs` is the budget of the whole search."""

    def __init__(self, study: Study, number: int, runs: int) -> None:
        self._region, self._loss = study.regions[number], study.losses[number]
        self._scale, self._curve = study.unknowns.scales[number], study.curves[number]
        self._trusted = self._simulation = distribute.over(self._region.simulation)
        estimator = estimator_of(self._trusted)
        is_costly = estimator.cost(self._trusted, None) >= _MIN_COST_TO_GUESS
        if is_costly and isinstance(estimator, Auto) and isinstance(self._trusted, HasGuesses):
            fits = runs >= _MIN_RUNS_TO_FIT
            self._simulation = using(self._trusted, Damped(None if fits else _USUAL_DAMPING))
            self._region.runs += RUNS_TO_FIT * fits
        self._owner = np.unique(self._scale.owners, return_inverse=True)[1]
        most, sizes = min(_MAX_CHECKED, _SHARE_FOR_A_CHECK * runs / 4), np.bincount(self._owner)
        order = np.argsort(sizes, kind="stable")
        self.is_checked = np.isin(self._owner, order[np.cumsum(sizes[order]) <= most])
        self._is_measured = np.zeros_like(self.is_checked)

    @property
    def cost(self) -> int:
        """The runs of a step with no check."""
        measured = int(self._is_measured.sum())
        each = 1 + estimator_of(self._simulation).cost(self._simulation, None)
        return 2 * (each + 2 * measured + bool(measured))

    def stop_guessing(self) -> None:
        self._simulation = self._trusted

    def gradient(self, z: Floats, seeds: list[int], checks: bool) -> Floats:
        """Return the loss's gradient by `z`, from `SEEDS_PER_STEP` seeds.

        Each seed takes another's residual, or the fit would favour a low variance.
        """
        region, scale, loss, simulation = self._region, self._scale, self._loss, self._simulation
        x = scale.x_of(np.tile(z, (2, 1)))
        others = region.curves(x, seeds[:2])[::-1]
        weights = np.nan_to_num(loss.weights(others.mean(axis=0)))
        residuals = np.nan_to_num(weights * (others - loss.y))
        by_x = checked_vjp(simulation, x, seeds[:2], region.cotangent(residuals))[1].mean(axis=0)
        region.runs += 2 * estimator_of(simulation).cost(simulation, None)
        by_z = np.nan_to_num(by_x[scale.free] * scale.slope(z), posinf=0, neginf=0)

        wanted = self.is_checked if checks else self._is_measured
        if wanted.any():
            jacobian = self._curve.linearised(z, seeds[2:], loss, wanted)[1]
            measured = np.einsum("kt,ktz->z", residuals.mean(axis=0), jacobian)
            error = np.sqrt(np.einsum("kt,ktz->z", weights, jacobian**2))
            is_opposed = (by_z * measured < 0) & (np.abs(measured) > _CLEAR * error)
            self._is_measured |= wanted & (is_opposed | ((by_z == 0) & (measured != 0)))
            by_z = np.where(self._is_measured, measured, by_z)
        if checks and self._misses_a_large_parameter(by_z):
            self.stop_guessing()
        return np.asarray(by_z)

    def _misses_a_large_parameter(self, by_z: Floats) -> bool:
        is_seen = np.bincount(self._owner, (by_z != 0) | self.is_checked)
        return not is_seen.all()
