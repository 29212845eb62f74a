"""Arrays by name, and the flat array that holds them in turn."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def concatenated(arrays: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])


def split(flat: Floats, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Floats]:
    """Split the last axis of `flat` into arrays of these shapes."""
    found, first = {}, 0
    for name, shape in shapes.items():
        end = first + math.prod(shape)
        found[name], first = flat[..., first:end].reshape((*flat.shape[:-1], *shape)), end
    return found
