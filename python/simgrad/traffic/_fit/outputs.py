"""What a fit compares: the counts that it trusts, and then the logs of the speeds."""

from collections.abc import Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._demand.demand import Measured
from simgrad.traffic._fit.gauges import known_mean
from simgrad.traffic._fit.misfit import Measurements
from simgrad.traffic._fit.task import Task

# Differences between speeds below the first hardly count. The second is that of a speed's log.
_CRAWL, _SPEED_ERROR = 1.5, 0.05
_NOISE_MEMORY, _BIAS_MEMORY = 0.8, 0.7


class Outputs:
    """It learns from the runs how noisy each output is, and how far the engine is from SUMO."""

    def __init__(self, task: Task) -> None:
        counts, speeds, self._rows = task.counts, task.observations.speeds, task.rows
        self.counts = len(counts)
        self.spans = [(own.begin, own.end) for own in counts] + [own[1:3] for own in speeds]
        self.roads = [tuple(path[0] for path in own.site.paths) for own in counts]
        self.roads += [own.edges for own in speeds]
        self._values = np.append(task.vehicles, np.log([own.speed + _CRAWL for own in speeds]))
        self._errors = np.append(task.variances, np.full(len(speeds), _SPEED_ERROR**2))
        self._noise, self._noise_runs = np.zeros(len(self.roads)), 0.0
        self._differences, self._weights, self._squared_weights = np.zeros((3, len(self.roads)))

    def of(self, runs: Sequence[Measured]) -> Floats:
        """Return a row per run. A speed is NaN where nobody drove."""
        rows = [np.append(run.counts[self._rows], np.log(run.speeds + _CRAWL)) for run in runs]
        return np.array(rows)

    def mean(self, runs: Sequence[Measured]) -> Floats:
        """Return the mean of some runs of one demand."""
        outputs = self.of(runs)
        known, mean = np.isfinite(outputs).sum(axis=0), known_mean(outputs)
        if freedom := len(runs) - 1:
            self._noise_runs = _NOISE_MEMORY * self._noise_runs + freedom
            variances = np.nansum((outputs - mean) ** 2, axis=0) / (known - 1).clip(1)
            self._noise += freedom / self._noise_runs * (variances - self._noise)
        return mean

    def compare(self, differences: Floats, runs: int) -> None:
        """Take in SUMO's mean less the engine's. Those of earlier demands count ever less."""
        weights = runs * np.isfinite(differences)
        self._differences = _BIAS_MEMORY * self._differences + weights * np.nan_to_num(differences)
        self._weights = _BIAS_MEMORY * self._weights + weights
        self._squared_weights = _BIAS_MEMORY**2 * self._squared_weights + weights

    def corrected(self, by_engine: Floats) -> Floats:
        """Return what SUMO would give. A difference counts as far as it stands out from noise."""
        weights = self._weights.clip(1e-9)
        bias, variance = self._differences / weights, self._squared_weights / weights**2
        return np.asarray(by_engine + bias**3 / (bias**2 + self._noise * variance + 1e-12))

    def measurements(self, simulated: Floats) -> Measurements:
        variances = np.where(np.isfinite(simulated), self._errors + self._noise, np.inf)
        return Measurements(self._values, variances)

    def misfit(self, simulated: Floats) -> float:
        """Return the mean loss. Errors that are as large as their noise give a half."""
        return float(self.measurements(simulated).loss(np.nan_to_num(simulated)).value.mean())
