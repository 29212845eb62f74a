"""What a plan saves, paired by seed, and how well that is known."""

from dataclasses import dataclass

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import Interval, half_width, interval


@dataclass(frozen=True, eq=False)
class Gains:
    seconds: Floats
    """A row for each round of seeds, and a column for each demand."""

    @property
    def by_demand(self) -> Floats:
        return np.asarray(self.seconds.mean(axis=0))

    @property
    def overall(self) -> Interval:
        """Several demands are a sample of what may come, so each is one observation. More seeds
        on the same demands must not make their spread look smaller."""
        return interval(self.by_demand if self.seconds.shape[1] > 1 else self.seconds[:, 0])

    @property
    def on_these_demands(self) -> Interval | None:
        """The interval for the noise of the seeds alone, if several demands had several seeds.

        It is that of a stratified sample, with Satterthwaite's degrees of freedom.
        """
        rounds, demands = self.seconds.shape
        if rounds < 2 or demands < 2:
            return None
        parts = self.seconds.var(axis=0, ddof=1) / rounds / demands**2
        freedom = (rounds - 1) * (parts.sum() ** 2 / (parts**2).sum() if parts.any() else 1)
        half = float(half_width(np.sqrt(parts.sum()), int(freedom + 1e-9) + 1))
        mean = float(self.seconds.mean())
        return Interval(mean, mean - half, mean + half)

    @property
    def are_sure(self) -> bool:
        """Whether the mean over the given demands falls, beyond the noise of the seeds."""
        intervals = filter(None, (self.overall, self.on_these_demands))
        # A few jams under today's plan widen the interval, though they only add to the gain.
        return any(own.low > 0 for own in intervals) or bool(np.all(self.seconds > 0))

    @property
    def are_unclear(self) -> bool:
        """Whether there is a gain that more seeds may show, or a loss that they may rule out."""
        gain = self.on_these_demands or self.overall
        return gain.mean > 0 and not (gain.low > 0 and self.by_demand.min() > 0)
