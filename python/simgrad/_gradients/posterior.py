"""The Gaussian linear model of differences along many directions, for known covariances.

A move z gives the change y = z·g + w·b + noise. Here w is of the third order in z, so the posterior
of g allows for the bias of long moves. No matrix has a row and a column for each parameter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.kernels import Group, Kernel

_ROUNDING = 1e-12


class Changes(NamedTuple):
    """Each row has z, w and y, divided by its noise up to a common factor.

    Rows that say nothing of g may be left out. `spare` is their number and their sum of squares.
    """

    moves: Floats
    bends: Floats
    values: Floats
    spare: tuple[int, float] = (0, 0.0)

    def joined(self, other: "Changes") -> "Changes":
        """Return the rows of both, or fewer that say the same."""
        moves, bends, values = map(np.concatenate, zip(self[:3], other[:3], strict=True))
        (count, width), (spare, squares) = moves.shape, np.add(self.spare, other.spare)
        if count <= 2 * width + 1:
            return Changes(moves, bends, values, (int(spare), squares))
        rows = np.asarray(np.linalg.qr(np.column_stack([moves, bends, values]), mode="r"))
        left = int(spare) + count - 2 * width, squares + rows[-1, -1] ** 2
        return Changes(rows[:-1, :width], rows[:-1, width:-1], rows[:-1, -1], left)


class Covariance:
    """A sum of kernels, held as a diagonal and as a few columns for each group."""

    def __init__(self, groups: Sequence[Group], kernels: Sequence[Kernel]) -> None:
        width = sum(len(group.places) for group in groups)
        self._independent, self.diagonal, self._columns = np.zeros(width), np.zeros(width), []
        for number, (places, *_) in enumerate(groups):
            own = [kernel for kernel in kernels if kernel.group == number]
            columns = [kernel.factor for kernel in own if kernel.factor.ndim == 2]
            self._independent[places] = sum(k.factor**2 for k in own if k.factor.ndim == 1)
            self.diagonal[places] = sum(kernel.diagonal for kernel in own)
            self._columns += [(places, np.hstack(columns))] if columns else []

    def times(self, rows: Floats) -> Floats:
        product = rows * self._independent
        for places, columns in self._columns:
            product[:, places] += rows[:, places] @ columns @ columns.T
        return product


class Posterior:
    """That of g, whose prior has a mean of zero. `inverse` is that of the changes' covariance."""

    def __init__(
        self, changes: Changes, inverse: Floats, prior: Covariance, of_bias: Covariance
    ) -> None:
        self._prior, self._across = prior, prior.times(changes.moves)
        self._gain, solved = inverse @ self._across, inverse @ changes.values
        self.mean: Floats = solved @ self._across
        self.bias: Floats = of_bias.times((solved @ changes.bends)[None])[0]
        left = prior.diagonal - (self._gain * self._across).sum(axis=0)
        # The total variance grows by this much for each unit of noise.
        self.sensitivity = float((self._gain**2).sum())
        self.diagonal: Floats = np.maximum(left, _ROUNDING * prior.diagonal)

    def times(self, rows: Floats) -> Floats:
        """Multiply by the posterior covariance."""
        return np.asarray(self._prior.times(rows) - rows @ self._across.T @ self._gain)
