"""How SGD, Adam and Nadam turn a gradient into a step, and how many runs that gradient gets."""

import math
from typing import Literal

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.adam import Adam
from simgrad._optim.checkpoint import Memory, running_mean
from simgrad._optim.search import Search

Update = Literal["sgd", "adam", "nadam"]

# Gradients change in size as a search goes on, so their size is soon forgotten.
BETAS = (0.9, 0.99)

_LAST_SHARE_OF_STEP = 0.01
_GROWTH = 1.1
_MAX_BATCH, _MAX_VALUES = 10_000, 4_000_000
_SIGNAL_MEMORY = 0.8


def cosine_decay(used: float) -> float:
    share = 0.5 * (1 + math.cos(math.pi * min(used, 1.0)))
    return _LAST_SHARE_OF_STEP + (1 - _LAST_SHARE_OF_STEP) * share


def stepped(
    search: Search,
    x: Floats,
    update: Update,
    gradient: Floats,
    unit: Floats,
    step: Floats,
    betas: tuple[float, float] = BETAS,
    name: str = "",
    slack: Floats | float = 0.0,
) -> Floats:
    """Return the feasible point after a step whose entries are about `step` long.

    The `gradient` is the change for a move of one `unit`. The update's state is kept under `name`.
    Up to `slack` of a move past a bound must be undone before the entry leaves that bound. This is
    lazy projection, without which noise would keep it hovering inside.
    """
    memory = search.memory
    own = {
        key: memory[name + key]
        for key in ("mean", "square", "steps", "unit")
        if name + key in memory
    }
    direction, divisor = _downhill(own, update, gradient, betas)
    memory.update({name + key: value for key, value in own.items()})
    feasible, wanted = search.feasible, x + step * direction
    if np.any(slack):
        is_at_bound = (x == feasible.low) | (x == feasible.high)
        wanted = wanted + is_at_bound * memory.get(name + "past", 0.0)
        memory[name + "past"] = np.clip(
            wanted - np.clip(wanted, feasible.low, feasible.high), -slack, slack
        )
    # Adam's steps must meet a constraint in Adam's own metric, or it would stop short.
    return feasible.nearest(wanted, np.where(step > 0, step, 1e-9 * unit) * unit / divisor)


def _downhill(
    memory: Memory, update: Update, gradient: Floats, betas: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return a direction with entries of about 1, and what the gradient was divided by."""
    if update == "sgd":
        # The largest gradient so far is the unit, as an objective can be in any.
        unit = np.maximum(memory.get("unit", 0.0), np.sqrt(np.mean(gradient**2)))
        memory["unit"] = np.asarray(unit)
        return -gradient / (unit or 1.0), np.ones(())
    adam = Adam(1.0, betas=betas, epsilon=None, nesterov=update == "nadam", memory=memory)
    return adam.step(gradient), adam.divisor


def batch_size(search: Search, least: int) -> int:
    """Return how many replications this iteration has. A number that was asked for is kept."""
    return search.settings.replications or max(least, int(search.memory.get("batch", 0)))


def grow_batch(search: Search, count: int, rows: Floats, seconds: float, iterations: int) -> None:
    """Take more replications while the noise in their mean gradient is larger than its signal.

    This is the norm test (Byrd, Chin, Nocedal and Wu, "Sample Size Selection in Optimization
    Methods for Machine Learning"). The budget must still last for that many `iterations`.
    """
    memory, noise = search.memory, np.sum(rows.var(axis=0)) / max(len(rows) - 1, 1)
    signal = np.sum(rows.mean(axis=0) ** 2) - noise
    lead = running_mean(memory, "signal", np.asarray(signal - noise), _SIGNAL_MEMORY)
    size = max(count, float(memory.get("batch", 0))) * (_GROWTH if lead < 0 or len(rows) < 2 else 1)
    size = min(size, _MAX_BATCH, _MAX_VALUES / (search.runs_per_gradient * rows.shape[1]))
    memory["batch"] = np.asarray(
        min(size, search.budget.affords(1 / iterations, seconds / count)), float
    )
