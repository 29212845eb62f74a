"""Measures a search's point on the exact model now and then, and keeps the one to return."""

from dataclasses import dataclass

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import standard_error

# A later point has had more runs behind it than the watch's few seeds, so it is preferred
# unless it loses by this many standard errors.
_CLEAR_LOSS = 2.0


@dataclass(frozen=True)
class Milestone:
    """The exact objective of a search's point, on seeds that stay the same and steer no step."""

    seconds: float
    runs: int
    value: float


@dataclass(frozen=True, eq=False)
class Watch:
    """Losses have one entry per seed of the watch. `best` are those with the lowest mean so far."""

    x: Floats
    first: Floats
    best: Floats
    improved_at: float = 0.0
    history: tuple[Milestone, ...] = ()

    def after(self, x: Floats, losses: Floats, share: float, milestone: Milestone) -> "Watch":
        history = (*self.history, milestone)
        excess = losses - self.best
        excess = excess[~np.isnan(excess)]
        if 2 * len(excess) <= np.sum(~np.isnan(self.best)):
            return Watch(self.x, self.first, self.best, self.improved_at, history)
        if excess.mean() < 0:
            return Watch(x, self.first, losses, share, history)
        kept = self.x if is_clear_loss(excess) else x
        return Watch(kept, self.first, self.best, self.improved_at, history)


def is_clear_loss(excess: Floats) -> bool:
    """`excess` is one point's loss less another's, for each seed."""
    return bool(excess.mean() > _CLEAR_LOSS * np.nan_to_num(standard_error(excess)))
