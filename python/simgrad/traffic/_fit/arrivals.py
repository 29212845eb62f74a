"""Fits when in its period each origin's traffic comes, which no gradient can tell.

A surge that meets another, or that lasts into the next period, makes a different queue. So each
origin and period is offered other times. Runs that take the offers at random show what each one
does, and those that help are kept.
"""

from dataclasses import replace

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._fit.guess import Guess
from simgrad.traffic._fit.influences import Influences
from simgrad.traffic._fit.misfit import Measurements
from simgrad.traffic._fit.outputs import Outputs
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit.slopes import Slopes

_TRIED, _LEAST_GAIN = 0.35, 0.1
# The regression shrinks the effects, so an offer must still help if its effect is this much more.
_CAUTION = 1.5


class Arrivals:
    def __init__(self, outputs: Outputs, influences: Influences, periods: Floats) -> None:
        self._outputs, self._sources, self._periods = outputs, influences.on_times, periods

    def improved(
        self,
        guess: Guess,
        simulated: Floats,
        simulator: Simulator,
        runs: int,
        rng: np.random.Generator,
    ) -> Guess:
        vehicles, flows, outputs = guess.vehicles, guess.flows, self._outputs
        numbers, offered = vehicles.numbers(flows), vehicles.draw_times(rng)
        tried = rng.random((runs, len(offered.surge_at))) < _TRIED
        demands = [vehicles.taking(offered, own).demand(numbers, guess.manner) for own in tried]
        slopes = Slopes(self._sources, outputs.spans, self._periods, shared=0)
        slopes.add(tried.astype(float), outputs.of(simulator(demands)))
        effects, (values, variances) = slopes.jacobian().tocsc(), outputs.measurements(simulated)
        simulated, taken = np.nan_to_num(simulated), np.zeros(tried.shape[1], bool)
        for offer in np.argsort(-abs(effects).sum(axis=0), kind="stable"):
            own = slice(*effects.indptr[offer : offer + 2])
            rows, change = effects.indices[own], effects.data[own]
            loss, now = Measurements(values[rows], variances[rows]).loss, simulated[rows]
            if loss(now).value.sum() - loss(now + _CAUTION * change).value.sum() > _LEAST_GAIN:
                simulated[rows], taken[offer] = now + change, True
        return replace(guess, vehicles=vehicles.taking(offered, taken))
