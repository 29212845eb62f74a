"""A descent on the exact model's measured gradient, for a model whose adjoint is not to be trusted.

Each iteration takes two steps. One follows the guesses, if the model has any. The other follows
pairs of exact runs along random directions, which are noisy but miss nothing. Pairs along each of
the two tell whether it helps, and its steps and its runs grow or shrink by that.
"""

import math
import time

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import finite_mean
from simgrad._optim.checkpoint import Memory, running_mean
from simgrad._optim.guesses import Guesses, along
from simgrad._optim.perturbation import Pairs, Perturbation, recent_size
from simgrad._optim.search import Search
from simgrad._optim.updates import BETAS, Update, batch_size, cosine_decay, grow_batch, stepped

_REPLICATIONS, _SMOOTHED_REPLICATIONS = 2, 10
_MIN_ITERATIONS = 300
# The real entries must suit the whole numbers in the end, so those are rounded from here on.
_SHARE_BEFORE_ROUNDING = 0.7
_SEEDS_PER_LINE = 4
_COURSE_MEMORY = 0.7
_GAIN_RATE = 0.25

# The steps by pairs are a share of the widths, so a long momentum would carry them past what was
# measured. Their mean square spans these iterations and this share of all, to hold rare spikes.
_MOMENTUM = 0.5
_SQUARE_SPAN = (20, 1 / 3)
_TRACKING_RATE = 0.3
_MAX_GAIN, _MAX_GAIN_OF_FEW = 8.0, 3.0

_GUESS_BETAS = (0.7, 0.95)
# A guess loses trust unless it agrees with the pairs by this much. Trust above 1 is a reserve.
_LEAST_AGREEMENT, _GOOD_AGREEMENT = 0.03, 0.3
_AGREEMENT_MEMORY = 0.9
_MIN_TRUST, _FIRST_TRUST, _MAX_TRUST = 0.02, 0.3, 2.0
# A trusted guess gets the most of the runs if the pairs bear it out, or are too few to find the
# gradient themselves. Its weights must be learnt from pairs, unless it is a smoothed adjoint.
_LEAST_SHARE, _MOST_SHARE, _MOST_SMOOTHED_SHARE = 0.5, 0.85, 0.96
_ENOUGH_RUNS_PER_ENTRY = 30
_FIRST_LOOKS = 2
_SHARE_OF_WIDE_VIEW = 0.3


def track(search: Search, update: Update, share: float, step_size: float) -> None:
    memory, started = search.memory, time.perf_counter()
    step = _Iteration(search, update, share, step_size)
    count = batch_size(search, step.least_replications)
    search.trials.spend(count)
    seeds, guess_seeds = search.new_seeds(*step.shared_out(count * search.runs_per_gradient))
    x = step.x
    if not seeds:
        losses, x = step.by_guess(guess_seeds, {})
    else:
        losses, found = step.measured(seeds, bool(guess_seeds))
        rows = step.gradients(found)
        step.around.adapt(found)
        if 2 * np.isnan(losses).sum() > len(losses):
            # Most runs fail here, so it goes half the way back.
            memory["x"] = 0.5 * (x + memory.setdefault("sound_x", x))
            search.advance(memory["sound_x"], math.nan)
            return
        memory["sound_x"] = x
        if guess_seeds:
            x = step.by_guess(guess_seeds, found)[1]
        x = step.by_pairs(x, rows.mean(axis=0), found.get("course"))
        grow_batch(search, count, rows, time.perf_counter() - started, _MIN_ITERATIONS)
    memory["x"] = x
    search.advance(x, finite_mean(losses))


class _Iteration:
    def __init__(self, search: Search, update: Update, share: float, step_size: float) -> None:
        self._search, self._memory, self._update = search, search.memory, update
        self._share, self._step_size = share, step_size
        self.x = search.memory.get("x", search.state.incumbent.x)
        if share > _SHARE_BEFORE_ROUNDING:
            self.x = search.feasible.whole(self.x)
        self.around = Perturbation(search, self.x, share, step_size)
        self._guesses = guesses = Guesses(search, share)
        # Differences along a few axes leave a guess nothing to add, but a smoothed one's wide view.
        is_early = guesses.is_smoothed and share < _SHARE_OF_WIDE_VIEW
        self._is_guided = guesses.exist and (is_early or not self.around.is_few)
        self.least_replications = (
            _SMOOTHED_REPLICATIONS if guesses.is_smoothed else _REPLICATIONS - self._is_guided
        )
        # After a setback, which it may have caused, a guess must earn its trust.
        trust = _MIN_TRUST if "reach" in self._memory else _FIRST_TRUST
        self._memory.setdefault(
            "guess.gain", np.asarray(_MAX_TRUST if guesses.is_smoothed else trust)
        )

    def shared_out(self, runs: int) -> tuple[int, int]:
        """Return how many seeds get pairs, and how many a guess. What is left over is kept."""
        memory, share = self._memory, 0.0
        if self._is_guided:
            most = _MOST_SMOOTHED_SHARE if self._guesses.is_smoothed else _MOST_SHARE
            doubt = 1 - np.clip(memory.get("agreement", 1.0) / _GOOD_AGREEMENT, 0, 1)
            plenty = min(self._search.runs_in(1.0) / (_ENOUGH_RUNS_PER_ENTRY * len(self.x)), 1)
            share = most - doubt * plenty * (most - _LEAST_SHARE)
            share *= min(float(memory["guess.gain"]) / _FIRST_TRUST, 1.0)
        costs = np.array([1 + 2 * self.around.pairs_per_seed, self._guesses.cost])
        due = memory.get("due", np.array([0.5, 0.5 * self._is_guided]))
        due = due * [1, self._is_guided] + runs * np.array([1 - share, share]) / costs
        counts = np.floor(due)
        memory["due"] = due - counts
        if not counts.any():
            counts[0] = 1
        # The first iterations find the widths and the weights.
        if memory.get("guess.gain.looks", 0) < self._is_guided * _FIRST_LOOKS:
            counts = np.maximum(counts, [1, share > 0])
        return int(counts[0]), int(counts[1])

    def measured(self, seeds: range, has_guess: bool) -> tuple[Floats, dict[str, Pairs]]:
        around, random = self.around, self._search.random()
        kinds, lines = around.directions(random, len(seeds)), -(-len(seeds) // _SEEDS_PER_LINE)
        if "pairs.course" in self._memory and not around.is_few:
            kinds["course"] = np.tile(along(self._memory["pairs.course"]), (lines, 1, 1))
        if has_guess:
            kinds["guess"] = self._guesses.lines(random, around, lines)
        return around.measure(random, kinds, seeds)

    def gradients(self, found: dict[str, Pairs]) -> Floats:
        """Return each seed's estimate of the gradient, in widths and but for a positive factor.

        In a pair that moves many entries, each one's slope is noise to the others. So the gradient
        is tracked from step to step, and the pairs add only what it fails to foretell.
        """
        widths = self.around.widths
        known = self._memory.get("gradient", np.zeros(len(widths)))
        rows, change, rate = 0.0, 0.0, 0.0
        for kind in [kind for kind in found if kind not in ("course", "guess")]:
            directions, moves, odd, _ = found[kind]
            news = np.nan_to_num(odd - moves @ known)[..., None] * directions
            rows += self.around.weights(kind) * (news + known * moves * directions).sum(axis=1)
            if kind != "stretches":
                # This is the normalised least mean squares rule, with a limit for a large batch.
                weights = _TRACKING_RATE / np.sum(directions**2, axis=2, keepdims=True)
                change += (weights * news).sum(axis=(0, 1))
                rate += (weights * directions**2).sum(axis=(0, 1))
        limit = np.maximum(1, rate / _TRACKING_RATE) * np.where(widths > 0, widths, 1.0)
        self._memory["gradient"] = known + change / limit
        return np.asarray(rows)

    def by_guess(self, seeds: range, found: dict[str, Pairs]) -> tuple[Floats, Floats]:
        """Return the losses of the guess's runs, and the point after its step."""
        memory, x, guesses, pairs = self._memory, self.x, self._guesses, found.get("guess")
        losses, passes = guesses.take(x, seeds)
        if found and guesses.have_exploded(passes, self.around.widths, found):
            return losses, x
        self._search.note("guesses")
        guess, said = guesses.fitted(passes, self.around, pairs)
        if pairs is not None:
            agreement = _standardised(memory, "guess.said", said[:, 0])
            agreement *= _standardised(memory, "guess.odd", pairs.odd[:, 0])
            memory.setdefault("agreement", np.asarray(_GOOD_AGREEMENT))
            running_mean(memory, "agreement", agreement, _AGREEMENT_MEMORY)
            _change_gain(
                memory, "guess.gain", agreement - _LEAST_AGREEMENT, (_MIN_TRUST, _MAX_TRUST)
            )
        if not (guesses.is_smoothed or "weights" in memory):
            return losses, x
        scale = self._search.feasible.scale(x)
        step = self._step_size * min(float(memory["guess.gain"]), 1.0) * scale
        if guesses.is_smoothed:  # The exact model's curvature is not that of the smoothed one.
            return losses, self._moved("guess.", x, guess * scale, scale, step, BETAS)
        # A step along a gradient may be longer than a random one, as all of it is signal.
        step *= np.minimum(math.sqrt(len(x)) * self.around.narrowing, 1)
        return losses, self._moved("guess.", x, guess * scale, scale, step, _GUESS_BETAS)

    def by_pairs(self, x: Floats, gradient: Floats, course: Pairs | None) -> Floats:
        """Return the point after a step against the `gradient`, which is the change in a width."""
        memory, around = self._memory, self.around
        self._search.note("pairs")
        memory.setdefault(
            "pairs.gain",
            np.asarray(_FIRST_TRUST if self._is_guided and "reach" not in memory else 1.0),
        )
        if course is not None:
            rise = course.odd[:, 0]
        else:  # The axes have measured all directions.
            rise = np.array([gradient @ along(memory.get("pairs.course", 0 * x))])
        if rise.any():
            evidence = -_standardised(memory, "pairs.odd", rise)
            most = _MAX_GAIN_OF_FEW if around.is_few else min(_MAX_GAIN, 2 * math.sqrt(len(x)))
            # The widths already suit the curvature, so steps are too long only by adding up.
            _change_gain(memory, "pairs.gain", evidence, (min(0.5, 1.5 / math.sqrt(len(x))), most))
        step = around.step * memory["pairs.gain"]
        if not step.any():
            return x
        span = _SQUARE_SPAN[0] + _SQUARE_SPAN[1] * float(memory.get("pairs.steps", 0))
        return self._moved("pairs.", x, gradient, around.widths, step, (_MOMENTUM, 1 - 1 / span))

    def _moved(
        self,
        name: str,
        x: Floats,
        gradient: Floats,
        unit: Floats,
        step: Floats,
        betas: tuple[float, float],
    ) -> Floats:
        step, widths = step * cosine_decay(self._share), self.around.widths
        moved = stepped(self._search, x, self._update, gradient, unit, step, betas, name, widths)
        course = (moved - x) / np.where(widths > 0, widths, 1.0)
        running_mean(self._memory, name + "course", course, _COURSE_MEMORY)
        return moved


def _standardised(memory: Memory, name: str, values: Floats) -> float:
    """Return their mean, over the root mean square of recent ones."""
    values = np.nan_to_num(values)
    spread = recent_size(memory, name, values)
    return float(values.mean() / spread) if spread else 0.0


def _change_gain(memory: Memory, name: str, evidence: float, limits: tuple[float, float]) -> None:
    looks = memory[f"{name}.looks"] = memory.get(f"{name}.looks", np.zeros(())) + 1
    gain = memory[name] * math.exp(max(_GAIN_RATE, 1 / float(looks)) * min(max(evidence, -2), 2))
    memory[name] = np.clip(gain, *limits)
