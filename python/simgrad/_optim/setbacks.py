"""A descent that has fallen clearly behind its own start begins again, with shorter steps.

Its first steps are a share of the bounds, which may be far wider than any sensible value. They can
then end where nothing responds, such as at a price that no one pays, and no gradient leads back.
"""

import math

import numpy as np

from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._optim.search import Search

_SEEDS, _FIRST_SEED = 8, 500
_CLEARLY, _SHARE_MISSED = 3.0, 0.25
_SHRINKAGE, _LEAST_REACH = 0.5, 0.01


def is_set_back(search: Search) -> bool:
    """Compare after 2, 4, 8 and more steps. A setback shortens the `reach` of all later ones."""
    memory = search.memory
    steps = int(memory.get("steps_taken", 0))
    memory["steps_taken"] = np.asarray(steps + 1.0)
    reach = _SHRINKAGE * memory.get("reach", np.ones(()))
    if steps < 2 or not math.log2(steps).is_integer() or reach < _LEAST_REACH:
        return False
    # Each attempt has its own seeds, so that one unlucky batch cannot end them all.
    first = _FIRST_SEED + _SEEDS * round(math.log(reach, _SHRINKAGE))
    seeds = seeds_for(Purpose.VALIDATION, search.settings.seed, _SEEDS, first)
    points = [search.state.x] if "origin" in memory else [search.state.x, memory["best"]]
    table = search.trials.probed_table(np.array(points), seeds, search.runs_per_gradient)
    excess = table[0] - memory.setdefault("origin", table[-1])
    losses, excess = (own[~np.isnan(excess)] for own in (table[0], excess))
    if len(excess) < 2:
        return False
    # So few seeds may have missed a jump that makes up for it. If all gave one loss, only the size
    # of that says how large a jump may be.
    jump = np.ptp(losses) or abs(losses[0])
    if not excess.mean() > _CLEARLY * standard_error(excess) + _SHARE_MISSED * jump:
        return False
    memory["reach"] = np.asarray(reach)
    return True
