"""SGD, Adam and Nadam, on new seeds at each step, with steps that shrink as the budget is spent."""

import math
from typing import Literal

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.adam import Adam, clipped
from simgrad._optim.checkpoint import Memory
from simgrad._optim.search import Search
from simgrad._protocol.abilities import FindsJumps

Update = Literal["sgd", "adam", "nadam"]

# Gradients change in size as the slope sharpens, so their size is soon forgotten.
_BETAS = (0.9, 0.99)
_LAST_SHARE_OF_STEP = 0.01


def cosine_decay(used: float) -> float:
    share = 0.5 * (1 + math.cos(math.pi * min(used, 1.0)))
    return _LAST_SHARE_OF_STEP + (1 - _LAST_SHARE_OF_STEP) * share


def descend(search: Search, update: Update) -> None:
    memory, trials, used = search.memory, search.trials, search.budget.used
    x = memory.get("x", search.state.incumbent.x)
    mode, objective = search.mode(used), trials.problem.objective
    losses, gradients = trials.gradients(x, mode, search.seeds(), objective, trials.sign)
    if 2 * len(losses) <= search.settings.replications:
        # Most runs fail here: go half the way back, and lose the momentum that led here.
        finite = memory.get("sound_x", x)
        memory["x"] = 0.5 * (x + finite)
        memory.pop("mean", None)
        search.advance(finite, math.nan)
        return
    scale = search.feasible.scale(x)
    direction, divisor = _downhill(memory, update, _clipped_mean(search, gradients, scale))
    step = search.settings.step_size * cosine_decay(used) * scale * direction
    # Adam's steps must meet a constraint in Adam's own metric, or it would stop short.
    memory.update(x=search.feasible.nearest(x + step, scale**2 / divisor), sound_x=x)
    search.advance(memory["x"], float(losses.mean()))


def _clipped_mean(search: Search, gradients: Floats, scale: Floats) -> Floats:
    """An event model's rare large gradients are its rare events, without which the mean is biased.
    So it is clipped only where its median run is steep, as near a pole."""
    mean: Floats = gradients.mean(axis=0) * scale
    if not isinstance(search.trials.problem.simulation, FindsJumps):
        return clipped(search.memory, mean)
    median = np.asarray(np.median(np.linalg.norm(gradients * scale, axis=1)))
    return mean * (clipped(search.memory, median) / median) if median else mean


def _downhill(memory: Memory, update: Update, gradient: Floats) -> tuple[Floats, Floats]:
    """Return a direction with entries of about 1, and what the gradient was divided by."""
    if update == "sgd":
        # The largest gradient so far is the unit, as an objective can be in any.
        unit = np.maximum(memory.get("unit", 0.0), np.sqrt(np.mean(gradient**2)))
        memory["unit"] = np.asarray(unit)
        return -gradient / (unit or 1.0), np.ones(())
    nesterov = update == "nadam"
    adam = Adam(1.0, betas=_BETAS, clip=None, epsilon=None, nesterov=nesterov, memory=memory)
    return adam.step(gradient), adam.divisor
