"""Steers a search away from plans that make one approach much worse.

It judges by the delay on the edges before each approach, which every run gives. The limit itself is
checked afterwards, on a survey of the vehicles.
"""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._protocol.simulation import Outputs
from simgrad.traffic._city.approaches import has_real_traffic
from simgrad.traffic._search.layout import Layout

# The search keeps this share of the limit, for noise and for the error of its measure.
_SHARE_OF_LIMIT = 0.7
# Seconds of mean delay that each second past the limit counts as.
_PRICE = 0.05
_MEMORY = 0.9
_RISE, _FALL, _FIRST_PRESSURE, _MAX_PRESSURE = 1.08, 0.97, 0.05, 30.0


class Guard:
    def __init__(self, layout: Layout, seconds: float, today: Outputs, limit: float | None) -> None:
        """`today` has some runs of today's plan, in which vehicles depart for `seconds`."""
        shares, rates = layout.approaches()
        kept = np.flatnonzero(has_real_traffic(rates * seconds, seconds) & (limit is not None))
        self._shares = shares[kept]
        self._per_vehicle = today["vehicles"].mean() / (rates[kept] * seconds)
        self._most = self._delays(today["edge_delay_s"].mean(axis=0)) + _SHARE_OF_LIMIT * (
            limit or 0
        )

    def _delays(self, edge_delays: Floats) -> Floats:
        return np.asarray(self._shares @ edge_delays * self._per_vehicle)

    def excess(self, edge_delays: Floats) -> Floats:
        return self._delays(edge_delays) - self._most

    def penalty(self, edge_delays: Floats) -> float:
        return _PRICE * float(self.excess(edge_delays).clip(0).sum())


class Pressure:
    """Weights of the edges' delay for one descent. They rise for as long as an approach is over."""

    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._excess, self._pressures = np.zeros((2, len(guard._most)))

    def weights(self, edge_delays: Floats) -> Floats:
        self._excess += (1 - _MEMORY) * (self._guard.excess(edge_delays) - self._excess)
        risen = np.minimum(_RISE * self._pressures + _FIRST_PRESSURE, _MAX_PRESSURE)
        self._pressures = np.where(self._excess > 0, risen, _FALL * self._pressures)
        return np.asarray(1 + self._guard._shares.T @ self._pressures)
