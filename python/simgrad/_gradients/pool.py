"""A gradient of many parameters, from all seeds' differences at once.

Each pair of runs moves all parameters, along a new direction and on a new seed. The directions
follow what is still unknown, and their length weighs noise against bias. docs/gradients.md has the
equations.
"""

import math

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._gradients.directions import boxed, informative
from simgrad._gradients.guesses import PATHWISE, Guesses
from simgrad._gradients.kernels import Kernel, bias_kernels, groups_of, kernels_of
from simgrad._gradients.pairs import Pairs
from simgrad._gradients.posterior import Changes, Covariance
from simgrad._gradients.regression import Regression
from simgrad._gradients.response import Response
from simgrad._gradients.screening import screened
from simgrad._gradients.staircase import MIN_RUNS_TO_TELL, is_staircase
from simgrad._protocol.abilities import of_the_differences
from simgrad._protocol.estimator import Measurement
from simgrad._protocol.simulation import Cotangent

NAME = "differences on common random numbers, pooled over seeds"

_FIRST_SHARE_OF_GUESSES, _MAX_FIRST_GUESS_RUNS = 0.15, 90
# A round has this share of the pairs before it, so that the directions can follow.
_FIRST_PAIRS, _GROWTH = 20, 0.6
# More rows are folded into fewer: exactly if the parameters are few, and else into a new prior.
_MAX_ROWS, _MAX_ROWS_IF_FEW = 400, 4000
_FIRST_STEP, _MAX_STEP, _MAX_STEP_CHANGE = 0.15, 0.8, 3.0
# At this relative error a step's bias is as large. It falls faster, so that it fades first.
_BALANCE, _BIAS_POWER = 0.25, 1.6
# These shares of a round test the fit: along random signs, and along the gradient itself.
_WHITE_SHARE, _WHITE_LENGTHS = 0.12, (0.8, 1.6)
_PROBE_SHARE, _PROBE_LENGTHS = 0.12, (0.3, 1.5, 0.35)
# A direction whose change would be this many times the usual one is shortened, as it may saturate.
_MAX_CHANGE = 3.0
# A guess has exploded if it is this many times as long as the changes allow.
_EXPLODED = 100.0
_FAILS_WHEN_MOVED = (
    "the model fails or does not end once its parameters are moved, so differences cannot measure "
    'its gradient.\nLet it run nearby, or use gradient="pathwise".'
)
_MAX_FAILED_ROUNDS = 4
_DRAWS = 16
# Differences lessen the variance at this share of the pace that one over their number would give.
_YIELD = 0.3
# Fits with down to this fraction of the pairs are compared with the last. They may differ from it
# by the second number times their own error, and by the third times that if the mean is rough.
_HISTORY, _USUAL_DRIFT, _ROUGH = 8, 1.5, 2.0


class Pool(Measurement):
    """Moves are in units of each parameter's size, and so is the gradient that is fitted."""

    def __init__(self, response: Response, cotangent: Cotangent) -> None:
        self._response, self._cotangent = response, cotangent
        self._is_movable = response.low < response.high
        shapes = [parameter.shape for parameter in response.simulation.parameters]
        self._groups = groups_of(shapes, self._is_movable)
        self._random = np.random.default_rng(response.seeds[0])
        width = int(self._is_movable.sum())
        self._steps = np.full(width, _FIRST_STEP)
        self._mean = self._variance = self._offset = self._curvature = np.zeros(width)
        self._folded = Changes(np.empty((0, width)), np.empty((0, width)), np.empty(0))
        self._earlier: tuple[Floats, Floats] | None = None
        self._fit: Regression | None = None
        self._summary: tuple[Floats, Floats, Floats] | None = None
        self._count, self._failed_rounds, self._noise = 0, 0, 0.0
        self._history: list[tuple[int, Floats, float]] = []
        self._may_be_staircases = list(self._groups)
        self._use(response.sizes)

    def _use(self, sizes: Floats) -> None:
        self._sizes = sizes[self._is_movable]
        self._pairs = Pairs(self._response, self._sizes)
        self._guesses = Guesses(self._response, self._cotangent, self._sizes)

    @property
    def name(self) -> str:
        start = "adjoints, corrected by " if self._guesses.runs else ""
        return (
            start
            + NAME
            + of_the_differences(self._response.simulation)
            + ", a direction only" * bool(self.warnings)
        )

    @property
    def warnings(self) -> list[str]:
        rough = (
            "The gradient kept changing as its steps shrank, so the mean is rough here. Take it as "
            "a direction only, or average the objective over a range of parameters."
        )
        return [rough] * (self._drift() > _ROUGH)

    @property
    def runs(self) -> int:
        return self._response.runs

    def extend(self, runs: int, to_come: int = 0) -> None:
        end = self.runs + runs
        self._response.prepare()
        if self._response.is_lost:
            return
        if not (self._count or self._guesses.runs):
            self._use(screened(self._response, (end - self.runs) // 3))
            wanted = min(_FIRST_SHARE_OF_GUESSES * (runs + to_come), _MAX_FIRST_GUESS_RUNS)
            self._guesses.begin(min(max(int(wanted), self._guesses.cost), (end - self.runs) // 2))
        while (left := (end - self.runs) // 2) > 0:
            count = max(_FIRST_PAIRS, int(_GROWTH * self._count))
            last = self.runs + 2 * min(left if left < 1.3 * count else count, self._room())
            if self._fit:
                self._choose_steps(self._fit, left + to_come // 2)
                value = _YIELD * self._variance.sum() / (2 * self._count)
                rest, most = self._mean - self._offset, (last - self.runs) * 2 // 3
                self._guesses.improve(rest, self._variance, value, most)
            self._look_for_staircases((last - self.runs) // 2)
            self._measure(max((last - self.runs) // 2, 1))

    def result(self) -> tuple[Floats, Floats]:
        found = np.full((2, len(self._is_movable)), np.nan if self._response.is_lost else 0.0)
        if self._response.is_lost:
            return found[0], found[1]
        found[:, self._is_movable] = np.array(self._summarised()[:2]) / self._sizes
        return found[0], found[1]

    def error(self) -> float:
        """The mean is shrunk towards zero, so the true gradient is longer by what is unknown."""
        mean, _, variance = self._summarised()
        known, unknown = np.array([mean**2, variance]) @ self._sizes**-2
        return math.sqrt(unknown / (known + unknown)) if self._fit else math.inf

    def scattered(self, count: int) -> Floats:
        """Return that many rows whose mean is the gradient, and whose standard error is its own.

        They vary together as far as the gradient's length is unsure, which its entries' errors
        would not show if they were independent.
        """
        (mean, stderr), shared = self.result(), 0.0
        if count < 2:
            return mean[None]
        if self._fit:
            signs, spreads = np.sign(self._mean), np.sqrt(self._variance)
            together = self._fit.best.times((signs / spreads)[None])[0] @ (signs / spreads)
            shared = float(np.clip((together - len(signs)) / len(signs) ** 2, 0, 1))
            shared = 1 - (1 - shared) / self._drift() ** 2
        own = self._random.standard_normal((count, len(mean)))
        common = self._random.standard_normal((count, 1)) * np.sign(mean)
        offsets = math.sqrt(1 - shared) * own + math.sqrt(shared) * common
        offsets = (offsets - offsets.mean(axis=0)) / offsets.std(axis=0, ddof=1)
        return np.asarray(mean + offsets * np.nan_to_num(stderr, posinf=0) * math.sqrt(count))

    def _summarised(self) -> tuple[Floats, Floats, Floats]:
        """Return the mean, the standard error and the typical variance."""
        if not self._fit:
            # One more pair might have changed the value by as much as its own size.
            exposure = np.minimum(np.abs(self._pairs.moves), 1).sum(axis=0)
            with np.errstate(divide="ignore"):
                unseen = (self._pairs.largest or np.inf) / exposure
            return self._mean, unseen, unseen**2
        if not self._summary:
            mean, stderr, variance = self._fit.averaged(_DRAWS, np.random.default_rng(self._count))
            # Long moves blur the response, and so also hide a part of what is still unknown.
            blur = 1 + self._curvature * self._steps**2
            drift = self._drift()
            self._summary = self._offset + mean, stderr * blur * drift, variance * drift**2
        return self._summary

    def _drift(self) -> float:
        """Return by what factor earlier fits claimed too little error, as this one shows.

        It is large if the mean is rough, so that each shorter step finds a new slope.
        """
        ratios = (
            np.linalg.norm(self._mean - mean) / error
            for count, mean, error in self._history
            if 2 * count <= self._count <= _HISTORY * count
        )
        return max([1.0, *(float(ratio) / _USUAL_DRIFT for ratio in ratios)])

    def _room(self) -> int:
        """Return how many more rows can be held, after folding the old ones if need be."""
        pairs, are_few = self._pairs, 2 * len(self._sizes) <= _MAX_ROWS
        most = _MAX_ROWS_IF_FEW if are_few else _MAX_ROWS
        if len(pairs.values) > most - _FIRST_PAIRS:
            if self._fit and are_few:
                own = pairs.changes(self._mean, self._variance, self._curvature)[0]
                self._folded = self._folded.joined(own)
            elif self._fit:
                self._earlier = self._summarised()[::2]
            pairs.clear()
        return most - len(pairs.values)

    def _choose_steps(self, fit: Regression, to_come: int) -> None:
        """The bias is weighed against the error that a longer step would lessen."""
        unknown = self._variance.sum()
        by_noise = fit.noise * fit.best.sensitivity + 0.05 * unknown
        error = math.sqrt(by_noise / (self._mean @ self._mean + 0.1 * unknown))
        error *= (self._count / (self._count + to_come)) ** 0.3
        wanted = np.sqrt(_BALANCE * (error / _BALANCE) ** _BIAS_POWER / self._curvature)
        ends = self._steps / _MAX_STEP_CHANGE, self._steps * _MAX_STEP_CHANGE
        self._steps = np.minimum(np.clip(wanted, *ends), _MAX_STEP)

    def _look_for_staircases(self, runs: int) -> None:
        """A step below 1 would be rounded away if the model rounds the values."""
        for group in self._may_be_staircases:
            sizes, is_whole = self._sizes[group.places], self._pairs.is_whole[group.places]
            is_short = np.median(self._steps[group.places] * sizes) < 1
            if is_short and sizes.min() >= 1 and not is_whole.any() and runs >= MIN_RUNS_TO_TELL:
                entries = np.flatnonzero(self._is_movable)[group.places]
                self._pairs.is_whole[group.places] = is_staircase(self._response, entries, runs)
                self._may_be_staircases = [k for k in self._may_be_staircases if k is not group]
                return

    def _directions(self, count: int) -> Floats:
        random, steps = self._random, np.maximum(self._steps, self._pairs.is_whole / self._sizes)
        if not self._fit:
            kernels = kernels_of(self._groups, self._guesses.summaries())
            prior = Covariance(self._groups, kernels)
            drawn = informative(prior, 3 * prior.diagonal.sum(), count, random)
            return np.asarray(drawn * steps * np.exp(random.uniform(-1.2, 0.8, (count, 1))))
        drawn = informative(self._fit.best, 2 * self._noise / (steps @ steps), count, random)
        drawn *= steps * np.exp(random.uniform(-0.4, 0.25, (count, 1)))
        usual = np.sqrt(drawn**2 @ (self._mean**2 + self._variance) + self._noise)
        drawn /= np.maximum(np.abs(drawn @ self._mean) / (_MAX_CHANGE * usual), 1)[:, None]
        # Two seeds and two lengths of one direction tell noise, bias and what is unknown apart.
        signs = random.choice([-1.0, 1.0], (int(_WHITE_SHARE * count), len(steps)))
        white = signs * boxed(np.sqrt(self._variance)[None])
        probes = np.resize(_PROBE_LENGTHS, (round(_PROBE_SHARE * count), 1)) * boxed(
            self._mean[None]
        )
        most = np.maximum(steps, _MAX_STEP)
        tests = np.vstack([probes, np.kron(white, np.array(_WHITE_LENGTHS)[:, None])]) * steps
        return np.vstack([np.clip(tests, -most, most), drawn[len(tests) :]])

    def _measure(self, count: int) -> None:
        failed = self._pairs.add(self._directions(count), self._random)
        self._count += count
        if failed > 0.5:
            self._steps, self._failed_rounds = self._steps / 8, self._failed_rounds + 1
            if self._failed_rounds >= _MAX_FAILED_ROUNDS and not self._fit:
                with self._response.blaming_the_point():
                    raise InputError(_FAILS_WHEN_MOVED)
        if self._pairs.values.any():
            # The first fit knows neither the noise nor the size of the bias.
            for _ in range(1 if self._fit else 2):
                self._refit()
            self._history = [own for own in self._history if self._count <= _HISTORY * own[0]]
            last = self._history[-1][0] if self._history else _FIRST_PAIRS
            if self._count >= max(1.3 * last, 2 * _FIRST_PAIRS):
                self._history.append((self._count, self._mean, math.sqrt(self._variance.sum())))
        elif failed <= 0.5 and not self._fit:
            self._steps = np.minimum(self._steps * _MAX_STEP_CHANGE, _MAX_STEP_CHANGE**6)

    def _prior(self) -> tuple[Floats, list[Kernel]]:
        """Return its mean and its kernels."""
        pairs, groups = self._pairs, self._groups
        square = len(self._sizes) * (pairs.values @ pairs.values) / (pairs.moves**2).sum()
        self._guesses.longest = _EXPLODED * math.sqrt(square)
        guesses = self._guesses.summaries()
        kernels = kernels_of(groups, guesses)
        if self._earlier:
            mean, variance = self._earlier
            kernels = [kernel for kernel in kernels if kernel.factor.ndim == 2]
        elif (pathwise := guesses.get(PATHWISE)) and pathwise.is_sure:
            mean, variance = pathwise.mean * pathwise.scale, pathwise.variance * pathwise.scale**2
        else:
            return np.zeros(len(self._sizes)), kernels
        known = (
            Kernel("known", None, k, variance[own.places] ** 0.5) for k, own in enumerate(groups)
        )
        return mean, [*kernels, *known]

    def _refit(self) -> None:
        pairs, known = self._pairs, (self._mean, self._variance)
        self._offset, kernels = self._prior()
        kernels += bias_kernels(self._groups, *known)
        own, noises = pairs.changes(*known, self._curvature)
        changes = self._folded.joined(own)
        changes = changes._replace(values=changes.values - changes.moves @ self._offset)
        weights = self._fit.weights if self._fit else {}
        fit = Regression(changes, self._groups, kernels, weights, pairs.least_bias(*known))
        self._fit, self._summary = fit, None
        self._noise = fit.noise * float(noises[-_FIRST_PAIRS:].mean())
        self._mean, self._variance = self._offset + fit.best.mean, fit.best.diagonal
        pairs.refit_noise(self._mean, self._variance, self._curvature, fit.best.bias)
        self._curvature = np.empty(len(self._sizes))
        for number, group in enumerate(self._groups):
            self._curvature[group.places] = math.exp(fit.weights["bias", number] / 2)
