"""Cheap adjoints that guess at the gradient. They shape a prior, so they may be wrong."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.mistakes import NoDerivativesError
from simgrad._gradients.response import Response
from simgrad._protocol.abilities import (
    HasAdjoint,
    HasGuesses,
    SharpensGuesses,
    adjoint_fault,
    mode_of,
)
from simgrad._protocol.estimator import RUNS_PER_PASS
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import width_of
from simgrad._protocol.simulation import Cotangent


class Pass(NamedTuple):
    sharpness: float
    damping: float


PATHWISE = Pass(0.0, 0.0)

_DAMPINGS = (0.5, 0.2, 0.9)
_SOFT, _SHARP = 0.5, 3.0
# One seed's guess is cut to this many times the median length, as a few would drown the others.
_MAX_LENGTH, _MAX_PATHWISE_LENGTH = 3.0, 1e6
_MAX_SEEDS, _MAX_VALUES, _MAX_DEVIATIONS = 1024, 5_000_000, 32
# A guess is useful if it explains this share of the gradient's square.
_USEFUL = 0.3
# With at most this share of noise, a guess is worth sharpening, and a pathwise one is sure.
_QUIET, _SURE = 0.05, 0.25
_SEEDS_TO_TRY = 3
_BROAD_SHARE, _MIN_BROAD_RUNS = 0.1, 40


def can_guess(simulation: Any) -> bool:
    """Guesses are of the exact model. In another mode, the adjoint is what was asked for."""
    is_exact = mode_of(simulation) == exact and width_of(simulation.parameters) > 0
    return is_exact and isinstance(simulation, HasGuesses)


class Guess(NamedTuple):
    """The mean of a pass over seeds, and the variance of that mean, in units of `scale`.

    `deviations` has a column for each of some seeds, whose outer products sum to that covariance.
    """

    mean: Floats
    variance: Floats
    scale: float
    deviations: Floats

    @property
    def noise(self) -> float:
        """The share of the mean's square that is noise."""
        return min(float(self.variance.sum() / max(self.mean @ self.mean, 1e-300)), 1.0)

    @property
    def is_sure(self) -> bool:
        return self.noise < _SURE and self.deviations.shape[1] > 1


class Guesses:
    """They are of the entries that can move, per unit of their `sizes`.

    A damped pass is kept as what it adds to the pathwise gradient.
    """

    def __init__(self, response: Response, cotangent: Cotangent, sizes: Floats) -> None:
        self._response, self._cotangent, simulation = response, cotangent, response.simulation
        self._passes: list[Pass] = []
        self._is_pathwise = isinstance(simulation, HasAdjoint) and not adjoint_fault(simulation)
        if can_guess(simulation):
            dependence = simulation.dependence(cotangent)
            dampings = _DAMPINGS if dependence.coupling else _DAMPINGS[:1]
            sharpness = _SOFT if isinstance(simulation, SharpensGuesses) else 1.0
            self._passes = [Pass(sharpness, damping) for damping in dampings]
            self._is_pathwise = dependence.pathwise_state
        self._rows: dict[Pass, list[Floats]] = defaultdict(list)
        self._sizes, self._first_passes, self.longest = sizes, self._passes, np.inf
        self.runs, self._broad_runs, self._is_settled = 0, 0, False

    @property
    def cost(self) -> int:
        """The runs that one more seed takes. It is 0 if there is nothing more to be had."""
        passes = len(self._passes) + self._is_pathwise
        seeds = len(self._rows.get(PATHWISE, ()))
        is_full = seeds >= _MAX_SEEDS or seeds * len(self._sizes) >= _MAX_VALUES
        return 1 + RUNS_PER_PASS * passes if passes and not is_full else 0

    def begin(self, runs: int) -> None:
        self._extend(runs)
        self._broad_runs = self.runs

    def improve(self, rest: Floats, variance: Floats, value_of_pairs: float, runs: int) -> None:
        """Take at most that many more runs, if they tell more than as many in differences would.

        `rest` is what the damped passes are to explain, and `variance` how unsure each entry is.
        One run in differences takes `value_of_pairs` off the sum of that.
        """
        guesses = self.summaries()
        damped = {own: guess for own, guess in guesses.items() if own != PATHWISE} or guesses
        if not (self.cost and damped):
            return
        gains = {k: own.mean @ rest / (own.mean @ own.mean + 1e-300) for k, own in damped.items()}
        best = max(damped, key=lambda own: gains[own] * damped[own].mean @ rest)
        sharper = best._replace(sharpness=_SHARP) if best.sharpness in (_SOFT, _SHARP) else None
        is_useful = gains[best] * damped[best].mean @ rest > _USEFUL * rest @ rest
        due = int(min(_BROAD_SHARE * self._response.runs - self._broad_runs, runs))
        if is_useful and due > _MIN_BROAD_RUNS:
            # Several passes together may guess better than the best alone.
            before = self.runs
            self._extend(2 * due // 3 if sharper else due, self._first_passes)
            if sharper:
                self._extend(due // 3, [sharper])
            self._broad_runs += self.runs - before
        elif sharper and not self._has_sharpened and damped[best].noise < _QUIET:
            self._passes = [sharper]
            self._extend(min(_SEEDS_TO_TRY * self.cost, runs))
        else:
            self._passes = [best] if best != PATHWISE else self._passes[:1]
            noise = gains[best] ** 2 * damped[best].variance
            if best != PATHWISE and (pathwise := guesses.get(PATHWISE)) and pathwise.is_sure:
                noise = noise + pathwise.variance * pathwise.scale**2
            # The variance falls as one over the runs, from either source.
            spent = len(self._rows[best]) * self.cost
            ratio = np.minimum(noise, variance).sum() / spent / value_of_pairs
            self._extend(int(np.clip((np.sqrt(ratio) - 1) * spent, 0, runs)))

    @property
    def _has_sharpened(self) -> bool:
        return any(own.sharpness == _SHARP for own in self._rows)

    def _extend(self, runs: int, passes: list[Pass] | None = None) -> None:
        self._passes = self._passes if passes is None else passes
        if not self.cost or not (count := min(runs // self.cost, _MAX_SEEDS)):
            return
        response, numbers = self._response, self._response.draw(count)
        self.runs += count * self.cost
        response.runs += count * self.cost
        given = response.x, response.seeds_of(numbers), response.weights(self._cotangent, numbers)
        simulation, dampings = response.simulation, [own.damping for own in self._passes]
        if not dampings:
            try:
                found = simulation.adjoint_vjp(*given)[1][:, None]
            except NoDerivativesError:
                self._is_pathwise = False
                return
        elif (sharpness := self._passes[0].sharpness) == 1:
            found = simulation.guesses(*given, dampings)[1]
        else:
            found = simulation.sharper_guesses(*given, dampings, sharpness, not self._is_settled)[1]
        found = np.where(np.isfinite(found).all(axis=2, keepdims=True), found, 0.0)
        found = found[..., response.low < response.high] * self._sizes
        pathwise = [self._rows[PATHWISE][0]] * count if self._is_settled else list(found[:, -1])
        self._rows[PATHWISE] += pathwise
        for place, own in enumerate(self._passes):
            self._rows[own] += list(found[:, place] - pathwise)
        # A pathwise part that is the same on all seeds, as that of a cost is, need not be repeated.
        first, *others = self._rows[PATHWISE]
        can_skip = any(own.sharpness != 1 for own in self._passes) and len(others) >= _SEEDS_TO_TRY
        if can_skip and not self._is_settled and np.allclose(others, first, 1e-6, 0):
            self._is_settled, self._is_pathwise = True, False

    def summaries(self) -> dict[Pass, Guess]:
        """Those that are zero, or longer than `longest`, are left out."""
        found = {}
        for own, listed in self._rows.items():
            # A guess may have exploded, so that its square would overflow.
            lengths = np.hypot.reduce(rows := np.array(listed), axis=1, keepdims=True, initial=0.0)
            if rows.any() and (usual := float(np.median(lengths[lengths > 0]))) < self.longest:
                longest = _MAX_PATHWISE_LENGTH if own == PATHWISE else _MAX_LENGTH
                rows /= np.maximum(usual, lengths / longest)
                deviations = (rows - rows.mean(axis=0)) / np.sqrt(max(len(rows) - 1, 1))
                some = deviations[:_MAX_DEVIATIONS]
                variance = (deviations**2).mean(axis=0)
                found[own] = Guess(rows.mean(axis=0), variance, usual, some.T / np.sqrt(len(some)))
        return found
