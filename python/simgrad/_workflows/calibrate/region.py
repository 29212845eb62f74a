"""One region's model beside its data: a run's outputs become values at the data's times."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.traced.model import Model
from simgrad._backends.traced.simulation import traced
from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError
from simgrad._io.data.reports import MAX_POINTS
from simgrad._io.data.series import Series
from simgrad._protocol.modes import exact
from simgrad._protocol.simulation import Outputs

_SHARE_OF_DYING_RUN = 0.1
_VALUES_PER_CALL = 20_000_000


def output_of(target: str) -> str:
    return target.partition("[")[0]


class Region:
    """A curve has a row for each of `targets`, such as "ill" or "cases[2]", and a column per time.

    The times are the data's and then the forecast's. `y` is NaN where nothing is to be fitted.
    """

    def __init__(
        self,
        name: str,
        model: Model,
        series: Series,
        targets: Sequence[str],
        holdout: int,
        forecast: int | None,
        threads: int | None,
    ) -> None:
        self.name, self.series, self.targets = name, series, list(targets)
        self.flows = np.array([output_of(target) in model.flows for target in targets])
        self.fitted = len(series.times) - holdout
        if len(series.times) > MAX_POINTS:
            raise InputError(f"a series may have {MAX_POINTS:,} points.\nUse --since and --until.")
        if forecast is None:
            forecast = 0 if holdout else min(max(4, len(series.times) // 4), 28)
        ahead = series.times[-1] + series.interval * np.arange(1, forecast + 1)
        self.times = np.concatenate([series.times, ahead])
        self.data = np.pad(series.values, [(0, 0), (0, forecast)], constant_values=np.nan)
        self.y = np.where(np.arange(len(self.times)) < self.fitted, self.data, np.nan)
        self.known = ~np.isnan(self.y)
        if self.known.sum(axis=1).min() < 3:
            raise InputError(
                f"{name or 'the data'}: a series has fewer than 3 values to fit.\n"
                "Hold fewer out, or check the columns."
            )
        self.origin = self._origin(model)
        begins = np.hstack([series.begins, np.tile(ahead - series.interval, (len(targets), 1))])
        self._ends, self._begins = (
            np.rint(np.maximum(moments - self.origin, 0) / model.dt).astype(int)
            for moments in (self.times, begins)
        )
        if np.any(np.diff(self._ends) == 0):
            raise InputError(
                f"the data's times are closer than the model's step of {model.dt:g}.\nLower its dt."
            )
        steps, weekday = int(self._ends[-1]), (int(self.origin) - 1) % 7 if series.is_dated else 0
        self.model = model.for_data(steps * model.dt, weekday)
        self.simulation = traced(self.model, steps, exact, None, threads, None)
        self.parameters = self.simulation.parameters
        self.start = concatenated(parameter.start for parameter in self.parameters)
        self._shapes = self.simulation._engines.recording(exact).shapes
        self._places = [self._place(target) for target in targets]
        self.runs = 0
        self.drops_dying = False

    def _origin(self, model: Model) -> float:
        """The data's time at the model's start."""
        series, first = self.series, float(self.series.times[0])
        if model.lead is None and not series.is_dated and 0 <= first <= series.first_interval:
            is_start = first == 0 and not np.any(series.values[self.flows, 0] > 0)
            if first > 0 or is_start:
                return 0.0
        return first - max(model.lead or 0.0, series.first_interval * bool(self.flows.any()))

    def _place(self, target: str) -> Any:
        """The index of its values, for all seeds and steps."""
        series = {name: shape[1:] for name, shape in self._shapes.items() if shape}
        if output_of(target) not in series:
            raise InputError(f'the model has no output "{target}", only {", ".join(series)}.')
        shape = series[output_of(target)]
        place = tuple(map(int, re.findall(r"\d+", target.partition("[")[2])))
        if len(place) != len(shape) or any(i >= n for i, n in zip(place, shape, strict=True)):
            first = f"{output_of(target)}{[0] * len(shape) or ''}"
            raise InputError(
                f'"{output_of(target)}" has shape {shape}.\nMatch one value, as in {first}.'
            )
        return (slice(None), slice(None), *place)

    def curves(self, x: Floats, seeds: Sequence[int]) -> Floats:
        """By seed, target and time. `x` has a row per seed."""
        size = sum(map(math.prod, self._shapes.values()))
        count = max(1, _VALUES_PER_CALL // size)
        parts = [slice(first, first + count) for first in range(0, len(seeds), count)]
        return np.concatenate([self.curves_of(self.outputs(x[p], seeds[p])) for p in parts])

    def survive(self, curves: Floats) -> NDArray[np.bool_]:
        """Which runs did not die out, as the data did not. Seeds are the last axis but one."""
        sizes = np.abs(np.where(self.known, curves, 0)).sum(axis=(-2, -1))
        usual = np.minimum(sizes.mean(axis=-1, keepdims=True), np.nansum(np.abs(self.y)))
        return np.asarray(~(sizes < _SHARE_OF_DYING_RUN * usual))

    def counted(self, curves: Floats) -> NDArray[np.bool_]:
        """The runs of which the mean is taken."""
        return self.survive(curves) | (not self.drops_dying)

    def outputs(self, x: Floats, seeds: Sequence[int]) -> Outputs:
        self.runs += len(seeds)
        return self.simulation.run(x, seeds)

    def curves_of(self, outputs: Outputs) -> Floats:
        rows = []
        for number, (target, place) in enumerate(zip(self.targets, self._places, strict=True)):
            values = outputs[output_of(target)][place]
            if self.flows[number]:
                sums = np.cumsum(values, axis=1)
                rows.append(sums[:, self._ends] - sums[:, self._begins[number]])
            else:
                rows.append(values[:, self._ends])
        return np.stack(rows, axis=1)

    def others(self, outputs: Outputs) -> Outputs:
        """The summaries, and the single values that were observed and not matched, at the times."""
        skipped = {*map(output_of, self.targets), *self.model.flows}
        return {
            name: rows if rows.ndim == 1 else rows[:, self._ends]
            for name, rows in outputs.items()
            if rows.ndim <= 2 and name not in skipped
        }

    def cotangent(self, bars: Floats) -> Mapping[str, Floats]:
        """The adjoint of `curves_of`."""
        found = {
            name: np.zeros((len(bars), *self._shapes[name]))
            for name in map(output_of, self.targets)
        }
        for number, (target, place) in enumerate(zip(self.targets, self._places, strict=True)):
            rows = np.zeros((self._ends[-1] + 1, len(bars)))
            np.add.at(rows, self._ends, bars[:, number].T)
            if self.flows[number]:
                np.subtract.at(rows, self._begins[number], bars[:, number].T)
                rows = np.cumsum(rows[::-1], axis=0)[::-1]
            found[output_of(target)][place] += rows.T
        return found
