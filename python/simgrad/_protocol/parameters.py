"""A model's parameters, and the one vector that holds them all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._base.arrays import Floats, concatenated
from simgrad._base.errors import InputError


@dataclass(frozen=True, init=False, eq=False)
class Parameter:
    """A named array of parameters. Its shape is that of `start`.

    Args:
        name: What results and settings call it.
        start: Its first values.
        low: Its lower bounds.
        high: Its upper bounds.
        scale: The size of a large change, of which a search's steps are a share. By default it is
            the width of the bounds, or without those the value's own size, and at least 1.
        integer: Whether it takes whole values only. Its bounds are then drawn in to whole numbers.
    """

    name: str
    start: Floats
    low: Floats
    high: Floats
    scale: Floats | None
    integer: bool = False

    def __init__(
        self,
        name: str,
        start: ArrayLike,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
        *,
        scale: ArrayLike | None = None,
        integer: bool = False,
    ) -> None:
        if not isinstance(integer, bool | np.bool_):
            raise InputError(f'integer must be True or False for all of parameter "{name}".')
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "integer", bool(integer))
        if integer:
            check_whole_values(name, np.array(start, float))
            low, high = np.ceil(np.array(low, float)) + 0.0, np.floor(np.array(high, float))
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

    def named(self, name: str) -> "Parameter":
        """Return a copy under another name.

        Args:
            name: What the copy is called.
        """
        return self._with(name, self.start)

    def starting_at(self, start: ArrayLike) -> "Parameter":
        """Return a copy with other first values.

        Args:
            start: The copy's first values.
        """
        return self._with(self.name, start)

    def _with(self, name: str, start: ArrayLike) -> "Parameter":
        return Parameter(name, start, self.low, self.high, scale=self.scale, integer=self.integer)


def check_whole_values(name: str, values: Floats) -> None:
    for value in values[np.isinf(values) | (values != np.rint(values))][:1].tolist():
        near = f"\nGive {math.floor(value)} or {math.ceil(value)}." if math.isfinite(value) else ""
        raise InputError(f'parameter "{name}" takes whole numbers only, not {value}.{near}')


@runtime_checkable
class Declaration(Protocol):
    """First values with their bounds, as `sg.Param` states them, which a model gives a name."""

    def named(self, name: str) -> Parameter: ...


def declared(starts: Any) -> tuple[Parameter, ...]:
    """`starts` are first values or declarations by name, or a single one, which is called "x"."""
    named = starts if isinstance(starts, Mapping) else {"x": starts}
    return tuple(
        own.named(name) if isinstance(own, Declaration) else Parameter(name, first_values(own))
        for name, own in named.items()
    )


def first_values(start: ArrayLike) -> Floats:
    values = np.array(start, float)
    if not values.size or not np.isfinite(values).all():
        raise InputError("a parameter must start with one or more finite numbers.")
    return values


def start_of(parameters: Sequence[Parameter]) -> Floats:
    return concatenated(parameter.start for parameter in parameters)


def width_of(parameters: Sequence[Parameter]) -> int:
    return sum(parameter.start.size for parameter in parameters)


def movable_count(parameters: Sequence[Parameter]) -> int:
    return sum(int(np.sum(parameter.low < parameter.high)) for parameter in parameters)


def whole_entries(parameters: Sequence[Parameter]) -> NDArray[np.bool_]:
    """Mark the entries of the parameter vector that take whole values only."""
    flags = np.array([parameter.integer for parameter in parameters], bool)
    return np.repeat(flags, np.array([parameter.start.size for parameter in parameters], int))


def rounded(parameters: Sequence[Parameter], x: Floats) -> Floats:
    """Return `x`, a point or rows of points, with each whole entry at its nearest whole number."""
    # Adding zero turns the -0.0 that a small negative value rounds to into 0.0.
    return np.where(whole_entries(parameters), np.rint(x) + 0.0, x)


def check_whole_entries(parameters: Sequence[Parameter], x: ArrayLike) -> None:
    """Refuse a fraction in a whole entry of a point, or of rows. Its shape is checked elsewhere."""
    if any(p.integer for p in parameters) and np.shape(x)[-1:] == (width_of(parameters),):
        named = by_name(parameters, np.asarray(x, float))
        for name in (p.name for p in parameters if p.integer):
            check_whole_values(name, named[name])


def labels_of(parameters: Sequence[Parameter]) -> list[str]:
    """Name each entry of the parameter vector, as in "rate" or "means[2]"."""
    return [f"{p.name}{list(i) or ''}" for p in parameters for i in np.ndindex(p.shape)]


def by_name(parameters: Sequence[Parameter], x: Floats) -> dict[str, Floats]:
    """Split the last axis of `x` into the parameters."""
    parts = np.split(x, np.cumsum([p.start.size for p in parameters], dtype=int), axis=-1)
    pairs = zip(parameters, parts, strict=False)
    return {p.name: part.reshape(x.shape[:-1] + p.shape) for p, part in pairs}


def point_of(
    parameters: Sequence[Parameter], x: ArrayLike | Mapping[str, ArrayLike] | None
) -> Floats:
    """Return the parameter vector, from a flat one or from values by name. None is the start."""
    known = {parameter.name: parameter.start for parameter in parameters}
    start = concatenated(known.values())
    if x is None:
        return start
    if isinstance(x, Mapping):
        for name, values in x.items():
            if name not in known:
                raise InputError(f'the model has no parameter "{name}", only {", ".join(known)}.')
            values = _values_of(values)
            if np.shape(values) not in ((), known[name].shape):
                raise InputError(
                    f'parameter "{name}" must have shape {known[name].shape}, '
                    f"not {np.shape(values)}."
                )
            known[name] = np.broadcast_to(np.asarray(values, float), known[name].shape)
        point = concatenated(known.values())
    else:
        point = np.array(_values_of(x), dtype=float)
        if len(known) == 1 and point.shape == parameters[0].shape:
            point = point.ravel()
    if point.shape != start.shape:
        raise InputError(f"x must have shape {start.shape}, not {point.shape}.")
    if not np.all(np.isfinite(point)):
        raise InputError("the parameters must hold no NaN and no infinity.")
    check_whole_entries(parameters, point)
    return point


def _values_of(given: Any) -> Any:
    return given.named("").start if isinstance(given, Declaration) else given


def typical_sizes(parameters: Sequence[Parameter], x: Floats, cap: float = 0.5) -> Floats:
    """Return each parameter's typical size, from which finite-difference steps are taken.

    Bounds are often far wider than a rate itself. So it is half of a stated scale, and else the
    value's own size. That has a floor, which is the start's size if the value may change its sign.
    A rate or a time, which is positive with bounds or without, may go down to a share of that.
    No size is more than `cap` times the width of the bounds.
    """
    sizes = [np.empty((*x.shape[:-1], 0))]
    for parameter, shaped in zip(parameters, by_name(parameters, x).values(), strict=True):
        values, start = shaped.reshape(*x.shape[:-1], -1), parameter.start.ravel()
        low, width = parameter.low.ravel(), (parameter.high - parameter.low).ravel()
        first = math.sqrt(np.mean(start**2)) or np.minimum(width, 1.0)
        now = np.sqrt(np.mean(values**2, axis=-1, keepdims=True))
        floor = 0.25 * np.maximum(now, 0.25 * first)
        is_rate = low >= 0
        if np.all(start > 0):  # Entries of very different sizes each keep their own.
            floor, is_rate = floor * start / first, is_rate | (np.isinf(low) & (values > 0))
        size = np.maximum(np.abs(values), np.where(is_rate, floor, first))
        if parameter.scale is not None:
            size = np.broadcast_to(parameter.scale.ravel() / 2, values.shape)
        sizes.append(np.minimum(size, cap * width))
    return np.concatenate(sizes, axis=-1)
