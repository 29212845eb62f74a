"""A graph's links as a sparse matrix, for numpy and for the engine."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from simgrad import _core
from simgrad._backends.traced.nodes import Kind, kind_of
from simgrad._base.arrays import Floats

Integers = NDArray[np.int32]


class Links:
    """Row i has the entries from `first[i]` to `first[i + 1]`. With no `weights`, all are 1."""

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Integers,
        columns: Integers,
        weights: Floats | None,
        is_symmetric: bool = False,
    ) -> None:
        """The entries are sorted by row, and then by column."""
        self.shape = shape
        self.first = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=np.int32))
        self.columns = columns
        self.weights = weights
        self.kind = Kind.WHOLE if weights is None else max(kind_of(weights), Kind.WHOLE)
        self._is_symmetric = is_symmetric

    @property
    def rows(self) -> Integers:
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.first))

    @property
    def transposed(self) -> "Links":
        return self if self._is_symmetric else self._transposed

    @cached_property
    def _transposed(self) -> "Links":
        order = np.argsort(self.columns, kind="stable")
        weights = None if self.weights is None else self.weights[order]
        other = Links(self.shape[::-1], self.columns[order], self.rows[order], weights)
        vars(other)["_transposed"] = self
        return other

    @cached_property
    def core(self) -> _core.SparseMatrix:
        weights = np.empty(0) if self.weights is None else self.weights
        return _core.SparseMatrix(self.first.astype(np.uint32), self.columns, weights)

    @cached_property
    def row_sums(self) -> Floats:
        return self.times(np.ones((self.shape[1], 1)))[:, 0]

    def times(self, matrix: Floats) -> Floats:
        rows, weights = self.rows, 1.0 if self.weights is None else self.weights
        sums = [np.bincount(rows, weights * x[self.columns], self.shape[0]) for x in matrix.T]
        return np.stack(sums, axis=1).astype(float)

    def __hash__(self) -> int:
        return hash((self.shape, len(self.columns)))

    def __eq__(self, other: object) -> bool:
        """A model may build its graph anew in each call."""
        return self is other or (
            isinstance(other, Links)
            and all(
                np.array_equal(getattr(self, name), getattr(other, name))
                for name in ("shape", "first", "columns", "weights")
            )
        )

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "core"}
