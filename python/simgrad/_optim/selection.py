"""The choice of the point that a search returns, on seeds that neither steered nor score it."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._optim.incumbent import is_clear_loss
from simgrad._optim.search import Search
from simgrad._protocol.modes import exact

# Validation runs and fingerprints take the seeds before these.
_FIRST_SEED = 1000
_SHARE_OF_RUNS = 0.05
_SHARE_OF_TIME = 0.03
_MAX_SEEDS = 20_000
_SEEDS_PER_CALL = 500
_MIN_SEEDS = 10
_SECOND_LOOK = 2


def selected(search: Search, incumbent: Floats, least: int, is_hasty: bool) -> Floats:
    """Return the last point, or the `incumbent` if that is clearly better, or else the start.

    The few validation seeds may hold none of the rare events that the search has weighed, or that
    it has missed. So this takes many more, and at least `least` unless those are too slow.
    """
    budget, problem, last = search.budget, search.trials.problem, search.state.x
    uses_gradients = not {"estimator", "pairs", "guesses"}.isdisjoint(search.notes)
    runs = budget.clock.spent * (search.runs_per_gradient if uses_gradients else 2)
    count = max(
        least if budget.is_timed else min(least, int(budget.total)), int(_SHARE_OF_RUNS * runs)
    )
    if budget.is_timed:
        fit = int(_SHARE_OF_TIME * budget.total / (2 * search.trials.seconds_per_run))
        count = min(count, fit)
    count = min(count, _MAX_SEEDS)
    if is_hasty or count <= _MIN_SEEDS:
        return last if problem.output_constraints else incumbent
    seeds = seeds_for(Purpose.VALIDATION, search.settings.seed, _SECOND_LOOK * count, _FIRST_SEED)
    if (
        problem.output_constraints
        and problem.with_mode(exact).violations(search.start, seeds[:count]).any()
    ):
        return last
    x, losses = last, _losses(search, last, seeds[:count])
    # Validation runs know the objective only, and would prefer a point that breaks a constraint.
    if not (problem.output_constraints or np.array_equal(last, incumbent)):
        others = _losses(search, incumbent, seeds[:count])
        if _fails_more(losses, others) or is_clear_loss(_excess(losses, others)):
            x, losses = incumbent, others
    if np.array_equal(x, search.start):
        return x
    first = _losses(search, search.start, seeds[:count])
    if not is_clear_loss(_excess(first, losses)):
        first = np.append(first, _losses(search, search.start, seeds[count:]))
        losses = np.append(losses, _losses(search, x, seeds[count:]))
    return search.start if _fails_more(losses, first) or _excess(losses, first).mean() > 0 else x


def _losses(search: Search, x: Floats, seeds: range) -> Floats:
    parts = (seeds[i : i + _SEEDS_PER_CALL] for i in range(0, len(seeds), _SEEDS_PER_CALL))
    return np.concatenate([search.losses_at(x, part) for part in parts])


def _excess(losses: Floats, others: Floats) -> Floats:
    """Return the differences on the seeds on which neither failed, or a zero if there are none."""
    excess = (losses - others)[~np.isnan(losses - others)]
    return excess if len(excess) else np.zeros(1)


def _fails_more(losses: Floats, others: Floats) -> bool:
    return bool(2 * np.sum(~np.isnan(losses)) <= np.sum(~np.isnan(others)))
