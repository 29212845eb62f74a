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
from simgrad._optim.perturbation import Pairs, Perturbation
from simgrad._optim.search import Search
from simgrad._optim.updates import Update, batch_size, cosine_decay, grow_batch, stepped

# Steps are a share of the widths, so a long momentum would carry them past what was measured.
_BETAS = (0.5, 0.95)
_MIN_REPLICATIONS = 2
_SMOOTHED_REPLICATIONS = 10
_MIN_ITERATIONS = 300
_GUESSES_SHARE_OF_RUNS = 0.7
_MIN_GAIN, _MAX_GAIN = 0.02, 8.0
_GAIN_RATE = 0.25
# A gain grows unless its steps do harm of more than this share of a pair's noise.
_TOLERANCE = 0.15
_SPREAD_MEMORY = 0.9
_COURSE_MEMORY = 0.7
_SEEDS_PER_LINE = 4
_SHARE_WITH_STRETCHES = 0.7


def track(search: Search, update: Update, share: float, step_size: float) -> None:
    memory, random, started = search.memory, search.random(), time.perf_counter()
    x = memory.get("x", search.state.incumbent.x)
    around, guesses = Perturbation(search, x, share, step_size), Guesses(search, share)
    count = batch_size(search, _SMOOTHED_REPLICATIONS if guesses.is_smoothed else _MIN_REPLICATIONS)
    search.trials.spend(count)
    trust = float(memory.get("guess.gain", 1.0))
    runs, guess_count = count * search.runs_per_gradient, 0
    if guesses.exist and (guesses.is_smoothed or not around.is_few):
        due = memory.get("guesses_due", 1.0) + _GUESSES_SHARE_OF_RUNS * trust * runs / guesses.cost
        guess_count, memory["guesses_due"] = int(due), np.asarray(due % 1)
        runs -= guess_count * guesses.cost

    stretches = share < _SHARE_WITH_STRETCHES and not around.is_few
    each = 1 + 2 * (
        around.signs(random, 1).shape[1] + stretches * around.stretches(random, 1).shape[1]
    )
    seeds, guess_seeds = search.new_seeds(max(1, round(runs / each)), guess_count)
    lines, kinds = -(-len(seeds) // _SEEDS_PER_LINE), {"signs": around.signs(random, len(seeds))}
    if stretches:
        kinds["stretches"] = around.stretches(random, len(seeds))
    if "course" in memory and not around.is_few:
        kinds["course"] = np.tile(along(memory["course"]), (lines, 1, 1))
    if guess_count:
        kinds["guess"] = guesses.lines(random, around, lines)
    losses, found = around.measure(random, kinds, seeds)
    is_fit, decay, moved = around.adapt(found), cosine_decay(share), x
    tolerance = _TOLERANCE * (1 - share)

    if 2 * np.isnan(losses).sum() > len(losses) and "sound_x" in memory:
        # Most runs fail here, so it goes half the way back.
        memory["x"] = 0.5 * (x + memory["sound_x"])
        search.advance(memory["sound_x"], math.nan)
        return
    if guess_count:
        pairs = found.get("guess")
        guess, said = guesses.fitted(guesses.take(x, guess_seeds), around, pairs)
        if pairs is not None:
            agreement = _standardised(memory, "guess.said", said[:, 0])
            agreement *= _standardised(memory, "guess.odd", pairs.odd[:, 0])
            trust = _gain(memory, "guess", agreement + tolerance, 1.0)
        scale, reach = search.feasible.scale(x), np.maximum(1, math.sqrt(len(x)) / 2)
        step = step_size * decay * trust * scale * np.minimum(1, reach * around.narrowing)
        moved = stepped(search, x, update, guess * scale, scale, step, name="guess.")
        search.note("guesses")
    rows = _rows([found[kind] for kind in ("signs", "stretches") if kind in found])
    if is_fit:
        gain = float(memory.get("course.gain", 1.0))
        if "course" in found:
            fall = -_standardised(memory, "course.odd", found["course"].odd[:, 0])
            gain = _gain(memory, "course", fall + tolerance, min(_MAX_GAIN, math.sqrt(len(x))))
        before, step = moved, gain * decay * around.step
        moved = stepped(
            search, moved, update, rows.mean(axis=0), around.widths, step, _BETAS, "pairs."
        )
        course = (moved - before) / np.where(around.widths > 0, around.widths, 1.0)
        running_mean(memory, "course", course, _COURSE_MEMORY)
    memory.update(x=moved, sound_x=x)
    grow_batch(search, count, rows, time.perf_counter() - started, _MIN_ITERATIONS)
    search.note("pairs")
    search.advance(moved, finite_mean(losses))


def _rows(found: list[Pairs]) -> Floats:
    """Return each seed's estimate of the gradient, in widths and but for a factor."""
    return np.asarray(
        sum(np.einsum("sk,skn->sn", np.nan_to_num(p.odd), p.directions) for p in found)
    )


def _standardised(memory: Memory, name: str, values: Floats) -> float:
    """Return their mean, over the root mean square of recent ones."""
    values = np.nan_to_num(values)
    spread = math.sqrt(running_mean(memory, name, np.mean(values**2), _SPREAD_MEMORY))
    return float(values.mean() / spread) if spread else 0.0


def _gain(memory: Memory, name: str, evidence: float, most: float) -> float:
    gain = memory.get(f"{name}.gain", 1.0) * math.exp(_GAIN_RATE * min(max(evidence, -2), 2))
    memory[f"{name}.gain"] = np.clip(gain, _MIN_GAIN, most)
    return float(memory[f"{name}.gain"])
