"""SPSA and simulated annealing: methods that move one point, by trying its neighbours."""

import math

import numpy as np

from simgrad._optim.adam import CLIP, clipped
from simgrad._optim.descent import decay
from simgrad._optim.search import Search
from simgrad._optim.trials import mean_losses

_SPSA_PROBE_DECAY = 0.101
_SPSA_UNIT_SAMPLES = 20
_MOVES_PER_BATCH_OF_SEEDS = 20
_WANTED_ACCEPTANCE = 0.44
_MOVE_GAIN = 0.3
_FIRST_TEMPERATURE = 0.3
_COOLING = 1e-3
_CHANGE_MEMORY = 0.98


def spsa(search: Search) -> None:
    """Spall's method. `step_size` is the size of a probe, and about that of the first steps."""
    memory, region = search.memory, search.region
    while True:
        x = memory.get("x", search.start)
        scale = region.scale(x)
        probe = search.settings.step_size / (search.state.iteration + 1) ** _SPSA_PROBE_DECAY
        signs = search.random().choice([-1.0, 1.0], len(x))
        pair = region.nearest(x + probe * scale * np.array([signs, -signs]))
        losses = search.trials.losses(pair, search.seeds())
        if np.isfinite(losses).all():
            slope = clipped(memory, np.asarray((losses[0] - losses[1]) / (2 * probe)), CLIP)
            seen = memory.get("first_slopes", np.empty(0))
            if len(seen) < _SPSA_UNIT_SAMPLES and slope != 0:
                seen = memory["first_slopes"] = np.append(seen, slope)
            # Each of many parameters gets mostly the others' noise, so it takes shorter steps.
            unit = math.sqrt(np.mean(seen**2)) * len(x) ** 0.25 if len(seen) else 1.0
            step = search.settings.step_size * decay(search.budget.used) * slope / unit
            x = region.nearest(x - step * (pair[0] - pair[1]) / (2 * probe))
        elif np.isfinite(losses).any():
            x = 0.5 * (x + pair[np.argmin(losses)])
        memory["x"] = x
        search.advance(x, float(losses.mean()))


def annealing(search: Search) -> None:
    """One parameter at a time. The temperature is a falling share of what a move changes."""
    memory, region = search.memory, search.region
    while True:
        x = memory.get("x", search.start)
        moves = memory.get("moves", np.full(len(x), search.settings.step_size)).copy()
        batch, move = divmod(search.state.iteration, _MOVES_PER_BATCH_OF_SEEDS)
        seeds, random = search.seeds(batch), search.random()
        here = memory["losses"] if move else search.trials.table(x[None], seeds)[0]

        place = search.state.iteration % len(x)
        wanted = x.copy()
        wanted[place] += moves[place] * region.scale(x)[place] * random.laplace()
        proposal = region.nearest(wanted)
        there = search.trials.table(proposal[None], seeds)[0]
        old, new = mean_losses(np.array([here, there])).tolist()
        if math.isfinite(new - old):
            usual = memory.get("change", abs(new - old))
            memory["change"] = np.asarray(
                _CHANGE_MEMORY * usual + (1 - _CHANGE_MEMORY) * abs(new - old)
            )
        heat = memory.get("change", 0.0) * _FIRST_TEMPERATURE * _COOLING**search.budget.used
        accepts = math.isfinite(new) and new - old <= heat * random.exponential()

        moves[place] = min(
            1.0, moves[place] * math.exp(_MOVE_GAIN * (accepts - _WANTED_ACCEPTANCE))
        )
        memory.update(x=proposal if accepts else x, losses=there if accepts else here, moves=moves)
        search.advance(memory["x"], new if accepts else old)
