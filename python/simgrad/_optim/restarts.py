"""CMA-ES as the default method uses it: with restarts, and as many replications as the noise needs.

Restarts take turns, as in Hansen's "Benchmarking a BI-Population CMA-ES on the BBOB-2009 Function
Testbed": wide ones from anywhere, with a population that doubles, and narrow ones around the best
point.
"""

from functools import partial

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for
from simgrad._optim.checkpoint import running_mean
from simgrad._optim.evolution import Strategy, usual_population
from simgrad._optim.replay import Replay
from simgrad._optim.search import Search
from simgrad._optim.trials import mean_losses

_WIDE, _NARROW, _NEAR = 0.3, 0.03, 0.1
# A spread of this many scales has grown by noise alone.
_ADRIFT = 10.0
_MAX_DOUBLINGS = 5
# It ends at these shares of the budget: if it has found nothing better, and else.
_NOISY_ENDS, _EXACT_ENDS = (0.55, 0.9), (0.9, 0.95)
_MIN_GENERATIONS, _MAX_GENERATIONS = 15, 2000
_MAX_SHARE_PER_GENERATION = 0.01
_MAX_NOISE_SHARE = 0.7
_GROWTH = 1.3
# The count of idle generations fades as the lead does. Five in a row reach this.
_PATIENCE = 3.3
_LEAD_MEMORY = 0.8
_MIN_LEAD = 0.3
# Where more would be needed, a descent makes better use of them.
_MAX_REPLICATIONS = 12
# A population is too far behind at this many times the range of its own losses.
_HOPELESS = 10
_ROUNDING = 1e-12


def can_restart(search: Search) -> bool:
    number = int(search.memory.get("restarts", 0))
    runs = search.runs_in(_ends(search)[0] - search.budget.used)
    population = _population(search, number)
    needed = _MIN_GENERATIONS * population * _fewest_replications(search, population)
    return runs > 0 and (runs >= needed or not number)


def evolve(search: Search, best: Floats) -> Floats:
    """Run one restart to its end, and return its centre. `best` is the point to beat."""
    memory, feasible, replay = search.memory, search.feasible, Replay(search)
    random = generator_for(Purpose.SEARCH, search.settings.seed, replay.first_iteration)
    number, origin = int(memory.get("restarts", 0)), search.start
    spread = (_NARROW if _is_narrow(number) else _WIDE) * feasible.scale(origin)
    if _is_narrow(number):
        origin = best
    elif number:
        low, high = (
            np.clip(origin + side * spread / _WIDE, feasible.low, feasible.high) for side in (-1, 1)
        )
        origin = feasible.nearest(random.uniform(low, high))
    with search.budget.clock.paused():  # The library is slow to import.
        strategy = Strategy(feasible, origin, spread, random, _population(search, number))
    search.note("cma")
    while replay.is_behind or (
        not strategy.has_converged
        and np.all(strategy.spread < _ADRIFT * feasible.scale(best))
        and memory.get("idle", 0) < _PATIENCE
        and search.budget.used < _ends(search)[bool(memory.get("lead", 0) > 0)]
    ):
        losses = replay.result(partial(_generation, search, strategy.ask(), best))
        strategy.tell(losses[:-1])
        median = float(np.median(losses[:-1]))
        replay.advance(strategy.centre if median < losses[-1] else best, min(median, losses[-1]))
    return strategy.centre


def _ends(search: Search) -> tuple[float, float]:
    return _NOISY_ENDS if search.has_noted("noise") else _EXACT_ENDS


def _is_narrow(number: int) -> bool:
    return number % 4 == 3


def _population(search: Search, number: int) -> int:
    doublings = 0 if _is_narrow(number) else min(number // 4, _MAX_DOUBLINGS)
    return (search.settings.population or usual_population(len(search.start))) << doublings


def _fewest_replications(search: Search, population: int) -> int:
    """A generation takes time of its own, so a large budget goes into replications."""
    if not search.has_noted("noise"):
        return 1
    return max(2, search.runs_in(1 / _MAX_GENERATIONS) // population)


def _generation(search: Search, points: Floats, best: Floats) -> Floats:
    """Return the losses of the points and then of `best`, and note how the restart fares."""
    memory, fewest = search.memory, _fewest_replications(search, len(points))
    replications = max(float(memory.get("replications", 0)), fewest)
    seeds = search.new_seeds(round(replications))[0]
    table = search.trials.probed_table(np.vstack([points, best]), seeds, search.runs_per_gradient)
    losses = mean_losses(table)
    own = losses[:-1][np.isfinite(losses[:-1])]
    span, behind = (np.ptp(own), np.median(own) - losses[-1]) if len(own) > 1 else (0.0, np.inf)
    lead = running_mean(memory, "lead", -np.sign(behind) - _MIN_LEAD, _LEAD_MEMORY)
    most = search.runs_in(_MAX_SHARE_PER_GENERATION) / len(points)
    most = max(fewest, min(most, _MAX_REPLICATIONS))
    is_drowned = _noise_share(table[:-1]) > _MAX_NOISE_SHARE
    is_near = np.all(np.abs(points - best) < _NEAR * search.feasible.scale(best))
    is_back = is_near and lead < 0 and not _is_narrow(int(memory.get("restarts", 0)))
    # It has nothing more to tell, has settled where it cannot catch up, or has found `best` again.
    is_idle = span <= max(_ROUNDING * abs(losses[-1]), behind / _HOPELESS) or is_back
    is_idle = is_idle or (is_drowned and replications >= most / _GROWTH)
    memory["idle"] = _LEAD_MEMORY * memory.get("idle", np.zeros(())) + is_idle
    growth = _GROWTH if is_drowned else _GROWTH**-0.5
    memory["replications"] = np.clip(replications * growth, fewest, most)
    return losses


def _noise_share(table: Floats) -> float:
    """Return how much of the variance between the rows' means the noise accounts for."""
    table = table[~np.isnan(table).any(axis=1)]
    if min(table.shape) < 2:
        return 0.0
    means = table.mean(axis=1)
    rest = table - means[:, None] - table.mean(axis=0) + means.mean()
    noise = np.sum(rest**2) / ((len(table) - 1) * (table.shape[1] - 1) * table.shape[1])
    return float(noise / variance) if (variance := means.var(ddof=1)) > 0 else 0.0
