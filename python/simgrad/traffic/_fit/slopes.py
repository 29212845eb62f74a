"""The simulator's Jacobian, from runs in which all inputs are perturbed at once.

If inputs have Gaussian noise, then by Stein's lemma the regression of an output on them is the
gradient of its smoothed value, jumps and all. Each measurement depends on few inputs, those near
it, so a hundred runs give all rows of the Jacobian, however large the network is.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from simgrad._base.arrays import Floats
from simgrad.traffic._demand.demand import Driving
from simgrad.traffic._fit.influences import Influences
from simgrad.traffic._fit.prior import period_of

_MEMORY, _MOST_VALUES = 500, 20_000_000
_ROWS_AT_ONCE = 200
# A queue that is left from an earlier period lasts into the next by this share.
_CARRY = 0.5
_EXPLAINED = 0.15


class Slopes:
    """Inputs are the turns' volumes and then the origins' surges, by period; and then driving."""

    def __init__(
        self, influences: Influences, spans: Sequence[tuple[float, float]], periods: Floats
    ) -> None:
        """Each output has its span of time."""
        self._influences, self._count = influences, len(periods) - 1
        begins, ends = np.array(spans).T
        self._spans = np.column_stack(
            [period_of(begins + 1, periods), period_of(ends - 1, periods)]
        )
        self._spans[:, 1] = self._spans.max(axis=1)
        self._rounds: deque[tuple[Floats, Floats]] = deque()

    def add(self, inputs: Floats, outputs: Floats) -> None:
        """Take in the runs around one point, a row each. Old points are forgotten."""
        is_known = np.isfinite(outputs)
        mean = np.where(is_known, outputs, 0).sum(axis=0) / is_known.sum(axis=0).clip(1)
        self._rounds.append((inputs - inputs.mean(axis=0), np.where(is_known, outputs - mean, 0)))
        most = min(_MEMORY, _MOST_VALUES // (inputs.shape[1] + outputs.shape[1]))
        while sum(len(own[0]) for own in list(self._rounds)[1:]) >= most:
            self._rounds.popleft()

    def jacobian(self) -> sparse.csr_array:
        inputs, outputs = map(np.vstack, zip(*self._rounds, strict=True))
        count, kinds = self._count, len(Driving())
        series, driving = inputs[:, :-kinds].reshape(len(inputs), -1, count), inputs[:, -kinds:]
        cells = []
        for first, last in np.unique(self._spans, axis=0):
            weights = self._weights(first, last)
            table = np.moveaxis(series @ weights.T, 0, -1).astype(np.float32)
            chosen = np.flatnonzero((self._spans == (first, last)).all(axis=1))
            for rows in np.array_split(chosen, -(-len(chosen) // _ROWS_AT_ONCE)):
                sources, strengths = (
                    self._influences.sources[rows],
                    self._influences.strengths[rows],
                )
                shared = np.broadcast_to(
                    driving.T.astype(np.float32), (len(rows), kinds, len(inputs))
                )
                design = np.hstack([table[sources].reshape(len(rows), -1, len(inputs)), shared])
                expected = (strengths[:, :, None] * [1.0, 0.3][: len(weights)]).reshape(
                    len(rows), -1
                )
                found = _ridge(
                    design,
                    outputs[:, rows].T,
                    np.pad(expected, ((0, 0), (0, kinds)), constant_values=0.3),
                )
                values = found[:, :-kinds].reshape(*sources.shape, -1) @ weights
                columns = (sources[:, :, None] * count + np.arange(count)).reshape(len(rows), -1)
                last_columns = np.broadcast_to(
                    inputs.shape[1] - kinds + np.arange(kinds), (len(rows), kinds)
                )
                values = np.hstack([values.reshape(len(rows), -1), found[:, -kinds:]])
                row, place = np.nonzero(values)
                cells.append(
                    (values[row, place], rows[row], np.hstack([columns, last_columns])[row, place])
                )
        values, row, column = map(np.concatenate, zip(*cells, strict=True))
        return sparse.csr_array((values, (row, column)), shape=(outputs.shape[1], inputs.shape[1]))

    def _weights(self, first: int, last: int) -> Floats:
        """Return the weights of the periods in an output's own time, and in the time before."""
        period = np.arange(self._count)
        now = ((first <= period) & (period <= last)) / (last - first + 1)
        before = (period < first) * (period >= first - 4) * _CARRY ** abs(first - 1 - period)
        return np.array([now, before] if first else [now])


def _ridge(design: Floats, outputs: Floats, expected: Floats) -> Floats:
    """Return a row of coefficients per regression. A second pass shrinks those that are noise."""
    runs, size = design.shape[2], design.shape[1]
    gram = (design @ design.transpose(0, 2, 1)).astype(float)
    moments = (design @ outputs[:, :, None].astype(np.float32)).astype(float)[:, :, 0]
    scales = np.sqrt(np.einsum("rii->ri", gram) / runs)
    scales[scales < 1e-9] = np.inf
    deviation = np.sqrt((outputs**2).mean(axis=1, keepdims=True)).clip(1e-9)
    gram /= scales[:, :, None] * scales[:, None, :]
    moments /= scales * deviation

    def solved(precisions: Floats) -> Floats:
        system = gram + precisions[:, :, None] * np.eye(size)
        return np.linalg.solve(system, moments[:, :, None])[:, :, 0]

    variances = _EXPLAINED * expected
    found = solved(1 / variances.clip(1e-12))
    noise = (1 - (found * moments).sum(axis=1, keepdims=True) / runs).clip(0.05)
    found = solved(noise / (found**2 + 0.02 * variances).clip(1e-12))
    return np.asarray(found * (expected > 0) * deviation / scales)
