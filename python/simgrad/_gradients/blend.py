"""Differences and a likelihood ratio for one gradient, of which the better gets the runs."""

import warnings

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.likelihood_ratio import BiasedRatioError
from simgrad._protocol.estimator import Measurement

_FIRST_RUNS = (160, 64)
_GROWTH = 0.5


class Blend(Measurement):
    """Each entry is weighted by the inverse of its variance. The first part can begin alone."""

    def __init__(self, first: Measurement, second: Measurement) -> None:
        self._parts = [first, second]
        self._lost_runs = 0

    @property
    def name(self) -> str:
        return ", and a ".join(part.name for part in self._parts if part.runs)

    @property
    def runs(self) -> int:
        return self._lost_runs + sum(part.runs for part in self._parts)

    @property
    def warnings(self) -> list[str]:
        return [warning for part in self._parts for warning in part.warnings]

    def extend(self, runs: int, to_come: int = 0) -> None:
        end = self.runs + runs
        for part, first in zip(list(self._parts), _FIRST_RUNS, strict=False):
            if not part.runs and (first <= end - self.runs or part is self._parts[0]):
                self._give(part, min(first, end - self.runs), to_come)
        while (before := self.runs) < end:
            begun = [part for part in self._parts if part.runs]
            best = min(begun, key=lambda part: np.sum(part.result()[1] ** 2) * part.runs)
            size = min(end - before, int(_GROWTH * before) + _FIRST_RUNS[1])
            self._give(best, size, end - before - size + to_come)
            if self.runs == before:
                return

    def _give(self, part: Measurement, runs: int, to_come: int) -> None:
        """More seeds may show a likelihood ratio to be biased, or to rest on an unseen outcome."""
        if part is self._parts[0]:
            part.extend(runs, to_come)
            return
        before = part.runs
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", category=RuntimeWarning, message=".*rare outcome")
                part.extend(runs, to_come)
        except (BiasedRatioError, RuntimeWarning):
            self._parts.remove(part)
            self._lost_runs = before + runs

    def result(self) -> tuple[Floats, Floats]:
        means, errors = np.swapaxes([part.result() for part in self._parts if part.runs], 0, 1)
        # An error of zero is that of a fixed parameter, or of a score that has seen nothing.
        with np.errstate(divide="ignore", invalid="ignore"):
            weights = np.where(np.isfinite(means) & (errors > 0), errors**-2, 0.0)
            total = weights.sum(axis=0)
            mean = np.sum(weights * np.nan_to_num(means), axis=0) / total
            return np.where(total > 0, mean, means[0]), np.where(total > 0, total**-0.5, errors[0])
