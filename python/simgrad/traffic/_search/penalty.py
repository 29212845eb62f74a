"""The constraint penalty, which steers a search away from plans that make one approach much worse.

It goes by the delay on the edges before each approach, which every run gives. The limit itself is
checked afterwards, on a survey of the vehicles.
"""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.checkpoint import Memory
from simgrad._protocol.simulation import Outputs
from simgrad.traffic._city.approaches import has_real_traffic
from simgrad.traffic._search.layout import Layout

# The search keeps this share of the limit, for noise and for the error of its measure.
_SHARE_OF_LIMIT = 0.7
# Seconds of mean delay that each second past the limit counts as.
_PRICE = 0.05
_MEMORY = 0.9
_RISE, _FALL, _FIRST_MULTIPLIER, _MAX_MULTIPLIER = 1.08, 0.97, 0.05, 30.0


class Penalty:
    def __init__(self, layout: Layout, seconds: float, today: Outputs, limit: float | None) -> None:
        """`today` has some runs of today's plan, in which vehicles depart for `seconds`."""
        shares, rates = layout.approaches()
        kept = np.flatnonzero(has_real_traffic(rates * seconds, seconds) & (limit is not None))
        self._shares = shares[kept]
        self._per_vehicle = today["vehicles"].mean() / (rates[kept] * seconds)
        todays = self._delays(today["edge_delay_s"].mean(axis=0))
        self._limits = todays + _SHARE_OF_LIMIT * (limit or 0)

    def _delays(self, edge_delays: Floats) -> Floats:
        return np.asarray(self._shares @ edge_delays * self._per_vehicle)

    def of(self, edge_delays: Floats) -> float:
        """Return the seconds to add to the mean delay of a plan."""
        return _PRICE * float((self._delays(edge_delays) - self._limits).clip(0).sum())

    def weights(self, edge_delays: Floats, memory: Memory) -> Floats:
        """Return a weight for each edge's delay. It rises for as long as an approach is over."""
        excess, multipliers = memory.get("excess", 0.0), memory.get("multipliers", 0.0)
        excess = excess + (1 - _MEMORY) * (self._delays(edge_delays) - self._limits - excess)
        risen = np.minimum(_RISE * multipliers + _FIRST_MULTIPLIER, _MAX_MULTIPLIER)
        memory.update(excess=excess, multipliers=np.where(excess > 0, risen, _FALL * multipliers))
        return np.asarray(1 + self._shares.T @ memory["multipliers"])
