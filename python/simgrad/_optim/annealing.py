"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, "Optimization by Simulated Annealing")."""

import math

import numpy as np

from simgrad._optim.search import Search
from simgrad._optim.trials import mean_losses

_MOVES_PER_BATCH_OF_SEEDS = 20
_WANTED_ACCEPTANCE = 0.44
_MOVE_GAIN = 0.3
_FIRST_TEMPERATURE = 0.3
_COOLING = 1e-3
_CHANGE_MEMORY = 0.98


def annealing(search: Search) -> None:
    """Move one parameter. The temperature is a falling share of what a move usually changes."""
    memory, feasible = search.memory, search.feasible
    x = memory.get("x", search.start)
    moves = memory.get("moves", np.full(len(x), search.settings.step_size)).copy()
    batch, move = divmod(search.state.iteration, _MOVES_PER_BATCH_OF_SEEDS)
    seeds, random = search.seeds(batch), search.random()
    here = memory["losses"] if move else search.trials.table(x[None], seeds)[0]

    place = search.state.iteration % len(x)
    wanted = x.copy()
    wanted[place] += moves[place] * feasible.scale(x)[place] * random.laplace()
    proposal = feasible.whole(feasible.nearest(wanted))
    there = search.trials.table(proposal[None], seeds)[0]
    old, new = mean_losses(np.array([here, there])).tolist()
    if math.isfinite(change := abs(new - old)):
        usual = memory.get("change", change)
        memory["change"] = np.asarray(_CHANGE_MEMORY * usual + (1 - _CHANGE_MEMORY) * change)
    heat = memory.get("change", 0.0) * _FIRST_TEMPERATURE * _COOLING**search.budget.used
    accepts = math.isfinite(new) and new - old <= heat * random.exponential()

    moves[place] = min(1.0, moves[place] * math.exp(_MOVE_GAIN * (accepts - _WANTED_ACCEPTANCE)))
    memory.update(x=proposal if accepts else x, losses=there if accepts else here, moves=moves)
    search.advance(memory["x"], new if accepts else old)
