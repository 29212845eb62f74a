"""The incumbent: the point that a search would return, as validation runs have ranked it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import standard_error

# A later point has had more runs behind it than the few validation seeds, so it is preferred
# unless it loses by this many standard errors.
_CLEAR_LOSS = 2.0


@dataclass(frozen=True)
class Milestone:
    """The exact objective of a search's point, on seeds that stay the same and steer no step."""

    seconds: float
    runs: int
    value: float


@dataclass(frozen=True, eq=False)
class Incumbent:
    """`first` has the start's loss on each validation seed, and `best` those of the lowest mean."""

    x: Floats
    first: Floats
    best: Floats
    improved_at: float = 0.0
    history: tuple[Milestone, ...] = ()

    def after(self, x: Floats, losses: Floats, share: float, milestone: Milestone) -> Self:
        history = (*self.history, milestone)
        excess = losses - self.best
        excess = excess[~np.isnan(excess)]
        if 2 * len(excess) <= np.sum(~np.isnan(self.best)):
            return replace(self, history=history)
        if excess.mean() < 0:
            return replace(self, x=x, best=losses, improved_at=share, history=history)
        return replace(self, x=self.x if is_clear_loss(excess) else x, history=history)


def is_clear_loss(excess: Floats) -> bool:
    """`excess` is one point's loss less another's, for each seed."""
    return bool(excess.mean() > _CLEAR_LOSS * np.nan_to_num(standard_error(excess)))
