"""The simulator's Jacobian, from runs in which all inputs are perturbed at once.

If inputs have Gaussian noise, then by Stein's lemma the regression of an output on them is the
gradient of its smoothed value, jumps and all. Each output depends on few inputs, those near it, so
a hundred runs give all rows of the Jacobian, however large the network is.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._fit.gauges import known_mean
from simgrad.traffic._fit.influences import Sources
from simgrad.traffic._fit.periods import period_of

_MOST_RUNS, _MOST_VALUES, _ROWS_AT_ONCE = 500, 20_000_000, 200
# A queue that is left from a period lasts into the next by this share, for so many periods.
_CARRY, _LAGS = 0.5, 4
# The share of an output's variance that its strongest source is expected to explain, and beside
# that the strengths of the earlier periods and of the shared inputs.
_EXPLAINED, _EARLIER, _SHARED = 0.15, 0.3, 0.3
_SECOND_CHANCE = 0.02


class Slopes:
    """The inputs are each source's value in each period, and then some that all outputs share."""

    def __init__(
        self, sources: Sources, spans: Sequence[tuple[float, float]], periods: Floats, shared: int
    ) -> None:
        """Each output has its span of time."""
        self._sources, self._periods, self._shared = sources, len(periods) - 1, shared
        begins, ends = np.array(spans).T
        first, last = period_of(begins + 1, periods), period_of(ends - 1, periods)
        self._spans = np.column_stack([first, np.maximum(first, last)])
        self._rounds: deque[tuple[Floats, Floats]] = deque()

    def add(self, inputs: Floats, outputs: Floats) -> None:
        """Take in the runs around one point, a row each. Old points are forgotten."""
        deviations = np.nan_to_num(outputs - known_mean(outputs))
        self._rounds.append((inputs - inputs.mean(axis=0), deviations))
        most = min(_MOST_RUNS, _MOST_VALUES // (inputs.shape[1] + outputs.shape[1]))
        while sum(len(own[0]) for own in self._rounds) - len(self._rounds[0][0]) >= max(most, 1):
            self._rounds.popleft()

    def jacobian(self) -> sparse.csr_array:
        inputs, outputs = map(np.vstack, zip(*self._rounds, strict=True))
        series, shared = np.hsplit(inputs, [inputs.shape[1] - self._shared])
        cells = []
        for span in np.unique(self._spans, axis=0):
            weights = self._weights(*span)
            table = np.moveaxis(series.reshape(len(series), -1, self._periods) @ weights.T, 0, -1)
            alike = np.flatnonzero((self._spans == span).all(axis=1))
            for rows in np.array_split(alike, -(-len(alike) // _ROWS_AT_ONCE)):
                values, columns = self._regress(rows, table, weights, shared, outputs[:, rows])
                row, place = np.nonzero(values)
                cells.append((values[row, place], rows[row], columns[row, place]))
        values, row, columns = map(np.concatenate, zip(*cells, strict=True))
        return sparse.csr_array((values, (row, columns)), shape=(outputs.shape[1], inputs.shape[1]))

    def _weights(self, first: int, last: int) -> Floats:
        """Return the weights of the periods in an output's own time, and in the time before."""
        period = np.arange(self._periods)
        now = ((first <= period) & (period <= last)) / (last - first + 1)
        before = ((first - _LAGS <= period) & (period < first)) * _CARRY ** abs(first - 1 - period)
        return np.array([now, before] if first else [now])

    def _regress(
        self, rows: Ints, table: Floats, weights: Floats, shared: Floats, outputs: Floats
    ) -> tuple[Floats, Ints]:
        """Return the slopes of some outputs, and the inputs that they belong to."""
        numbers, strengths = self._sources.numbers[rows], self._sources.strengths[rows]
        (runs, common), count = shared.shape, len(rows)
        design = [table[numbers].reshape(count, -1, runs), np.tile(shared.T, (count, 1, 1))]
        expected = (strengths[:, :, None] * [1.0, _EARLIER][: len(weights)]).reshape(count, -1)
        expected = np.hstack([expected, np.full((count, common), _SHARED)])
        found = _ridge(np.hstack(design), outputs.T, expected.astype(float))
        own, of_shared = np.hsplit(found, [found.shape[1] - common])
        values = (own.reshape(*numbers.shape, -1) @ weights).reshape(count, -1)
        columns = (numbers[:, :, None] * self._periods + np.arange(self._periods)).reshape(
            count, -1
        )
        last = np.tile(len(table) * self._periods + np.arange(common), (count, 1))
        return np.hstack([values, of_shared]), np.hstack([columns, last])


def _ridge(design: Floats, outputs: Floats, expected: Floats) -> Floats:
    """Return a row of coefficients per regression. A second pass shrinks those that are noise."""
    _, size, runs = design.shape
    gram, moments = design @ design.transpose(0, 2, 1), (design @ outputs[:, :, None])[:, :, 0]
    scales = np.sqrt(np.einsum("rii->ri", gram) / runs)
    scales[(scales < 1e-9) | (expected == 0)] = np.inf
    deviation = np.sqrt((outputs**2).mean(axis=1, keepdims=True)).clip(1e-9)
    gram /= scales[:, :, None] * scales[:, None, :]
    moments /= scales * deviation

    def solved(noise: Floats | float, variances: Floats) -> Floats:
        system = gram + (noise / variances.clip(1e-12))[:, :, None] * np.eye(size)
        return np.linalg.solve(system, moments[:, :, None])[:, :, 0]

    found = solved(1.0, _EXPLAINED * expected)
    noise = (1 - (found * moments).sum(axis=1, keepdims=True) / runs).clip(0.05)
    found = solved(noise, found**2 + _SECOND_CHANCE * _EXPLAINED * expected)
    return np.asarray(found * deviation / scales)
