"""A model's parameters, and the one vector that holds them all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class Parameter:
    """A named array of parameters. Its shape is that of `start`.

    `scale` is the size of a large change, of which optimisers' steps are a share. By default it
    is the width of the bounds, or without those the value's own size, and at least 1.
    """

    name: str
    start: Floats
    low: Floats
    high: Floats
    scale: Floats | None

    def __init__(
        self,
        name: str,
        start: ArrayLike,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
        *,
        scale: ArrayLike | None = None,
    ) -> None:
        object.__setattr__(self, "name", name)
        for field, values in (("start", start), ("low", low), ("high", high)):
            array = np.broadcast_to(np.array(values, dtype=float), np.shape(start))
            object.__setattr__(self, field, array)
        if not np.all((self.low <= self.start) & (self.start <= self.high)):
            raise InputError(f'parameter "{name}" must start within its bounds.')
        sizes = None if scale is None else np.broadcast_to(np.array(scale, float), self.shape)
        if sizes is not None and not np.all((sizes > 0) & np.isfinite(sizes)):
            raise InputError(f'the scale of parameter "{name}" must be a positive number.')
        object.__setattr__(self, "scale", sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.shape


def labels_of(parameters: Sequence[Parameter]) -> list[str]:
    """Of each place in the vector of all, as in "rate" or "means[2]"."""
    return [f"{p.name}{list(i) or ''}" for p in parameters for i in np.ndindex(p.shape)]


def by_name(parameters: Sequence[Parameter], x: Floats) -> dict[str, Floats]:
    """The last axis of `x` is split."""
    parts = np.split(x, np.cumsum([p.start.size for p in parameters], dtype=int), axis=-1)
    pairs = zip(parameters, parts, strict=False)
    return {p.name: part.reshape(x.shape[:-1] + p.shape) for p, part in pairs}


def point_of(
    parameters: Sequence[Parameter], x: ArrayLike | Mapping[str, ArrayLike] | None
) -> Floats:
    """One finite value per parameter, from a flat vector or by name. None is the start."""
    known = {parameter.name: parameter.start for parameter in parameters}
    start = concatenated(known.values())
    if x is None:
        return start
    if isinstance(x, Mapping):
        for name, values in x.items():
            if name not in known:
                raise InputError(f'the model has no parameter "{name}", only {", ".join(known)}.')
            if np.shape(values) not in ((), known[name].shape):
                raise InputError(
                    f'parameter "{name}" must have shape {known[name].shape}, '
                    f"not {np.shape(values)}."
                )
            known[name] = np.broadcast_to(np.asarray(values, float), known[name].shape)
        point = concatenated(known.values())
    else:
        point = np.array(x, dtype=float)
    if point.shape != start.shape:
        raise InputError(f"x must have shape {start.shape}, not {point.shape}.")
    if not np.all(np.isfinite(point)):
        raise InputError("the parameters must hold no NaN and no infinity.")
    return point


def typical_sizes(parameters: Sequence[Parameter], x: Floats) -> Floats:
    """Of which a difference moves a small share. Bounds are often far wider than a rate itself.

    It is half of a stated scale. Else it is the value's size, but no less than is usual for that
    parameter: all of that if it may be negative, and else a quarter.
    """
    sizes = [np.empty((*x.shape[:-1], 0))]
    for parameter, shaped in zip(parameters, by_name(parameters, x).values(), strict=True):
        values = np.abs(shaped).reshape(*x.shape[:-1], -1)
        low, width = parameter.low.ravel(), (parameter.high - parameter.low).ravel()
        first = math.sqrt(np.mean(parameter.start**2)) or np.minimum(width, 1.0)
        now = np.sqrt(np.mean(values**2, axis=-1, keepdims=True))
        size = np.maximum(values, np.where(low < 0, first, 0.25 * np.maximum(now, 0.25 * first)))
        if parameter.scale is not None:
            size = np.broadcast_to(parameter.scale.ravel() / 2, values.shape)
        sizes.append(np.minimum(size, width / 2))
    return np.concatenate(sizes, axis=-1)
