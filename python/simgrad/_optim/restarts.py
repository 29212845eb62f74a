"""CMA-ES as the default method uses it: with restarts, and as many replications as the noise needs.

Restarts take turns, as in Hansen's "Benchmarking a BI-Population CMA-ES on the BBOB-2009 Function
Testbed": a wide one with a doubled population, and a narrow one around the best point.
"""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for
from simgrad._optim.evolution import Strategy, usual_population
from simgrad._optim.replay import Replay
from simgrad._optim.search import Search
from simgrad._optim.trials import mean_losses

_WIDE, _NARROW = 0.3, 0.03
_MAX_DOUBLINGS = 5
# It ends at these shares of the budget: if it has found nothing better, and else.
_NOISY_ENDS, _EXACT_ENDS = (0.55, 0.8), (0.9, 0.95)
_MIN_GENERATIONS = 15
_MAX_SHARE_PER_GENERATION = 0.01
_MAX_NOISE_SHARE = 0.5
_GROWTH = 1.3
_PATIENCE = 6
_LEAD_MEMORY = 0.7


def evolve(search: Search, best: Floats, is_noisy: bool) -> Floats | None:
    """Run one restart to its end, and return its centre. Return None if there is no time for one."""
    memory, feasible, budget = search.memory, search.feasible, search.budget
    ends, number = _NOISY_ENDS if is_noisy else _EXACT_ENDS, int(memory.get("restarts", 0))
    is_wide, fewest = number % 2 == 0, 2 if is_noisy else 1
    count = usual_population(len(best)) * 2 ** min(is_wide * number // 2, _MAX_DOUBLINGS)
    count = max(count, search.settings.population or 0)
    if "first" not in memory and search.runs_in(
        ends[0] - budget.used
    ) < _MIN_GENERATIONS * count * fewest * bool(number):
        return None
    search.note("cma")
    replay = Replay(search)
    random = generator_for(Purpose.SEARCH, search.settings.seed, replay.first_iteration)
    origin, spread = best, (_WIDE if is_wide else _NARROW) * feasible.scale(best)
    if is_wide:
        origin = feasible.nearest(
            best + min(number, 1) * spread * random.standard_normal(len(best))
        )
    with budget.clock.paused():
        strategy = Strategy(feasible, origin, spread, random, count)

    def generation(points: Floats) -> Floats:
        replications = float(memory.get("replications", fewest))
        seeds = search.new_seeds(round(replications))[0]
        table = search.trials.probed_table(
            np.vstack([points, best]), seeds, search.runs_per_gradient
        )
        losses = mean_losses(table)
        own = losses[:-1][np.isfinite(losses[:-1])]
        lead = losses[-1] - np.quantile(own, 0.25) if len(own) else -np.inf
        span = np.ptp(own) if len(own) > 1 else 0.0
        most = max(fewest, search.runs_in(_MAX_SHARE_PER_GENERATION) / count)
        is_drowned = _noise_share(table[:-1]) > _MAX_NOISE_SHARE
        # The population has nothing more to tell, or has settled where it cannot catch up.
        is_idle = span <= max(1e-12 * abs(losses[-1]), -0.03 * lead) or (
            is_drowned and replications >= most
        )
        memory.update(
            replications=np.clip(
                replications * _GROWTH ** (1 if is_drowned else -0.5), fewest, most
            ),
            idle=(memory.get("idle", np.zeros(())) + 1) * is_idle,
            ahead=_LEAD_MEMORY * memory.get("ahead", np.zeros(()))
            + np.sign(np.nan_to_num(lead - 0.5 * span)),
        )
        return losses

    while replay.is_behind or (
        not strategy.has_converged
        and memory.get("idle", 0) < _PATIENCE
        and budget.used < ends[bool(memory.get("ahead", 0) > 0)]
    ):
        points = strategy.ask()
        losses = replay.result(lambda: generation(points))  # noqa: B023 - It is called at once.
        strategy.tell(losses[:-1])
        median = float(np.median(losses[:-1]))
        replay.advance(strategy.centre if median < losses[-1] else best, min(median, losses[-1]))
    return strategy.centre if search.state.iteration > replay.first_iteration else None


def _noise_share(table: Floats) -> float:
    """Return how much of the variance between the rows' means the noise accounts for."""
    table = table[~np.isnan(table).any(axis=1)]
    if min(table.shape) < 2:
        return 0.0
    means = table.mean(axis=1)
    rest = table - means[:, None] - table.mean(axis=0) + means.mean()
    noise = np.sum(rest**2) / ((len(table) - 1) * (table.shape[1] - 1) * table.shape[1])
    return float(noise / variance) if (variance := means.var(ddof=1)) > 0 else 0.0
