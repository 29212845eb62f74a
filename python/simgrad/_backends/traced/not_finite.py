"""Tests for NaN and infinity. Unlike other decisions, these give 0 or 1 on NaN too."""

import numpy as np

from simgrad._backends.traced.array import Array, Like, elementwise, lift, mapped
from simgrad._backends.traced.order_operations import exactly_greater, jumping_with
from simgrad._backends.traced.trace import current
from simgrad._base.mistakes import Mistake

_heaviside, _select = mapped("heaviside"), mapped("select")


def _ends(x: Array) -> tuple[Array, Array]:
    """Return a half at infinity and a half at minus infinity, or else 0. NaN has both halves."""
    return _heaviside(x, np.inf), _heaviside(-np.inf, x)


def _marked(mask: Array, x: Like) -> Array:
    return elementwise(jumping_with, mask, x, is_mask=True)


def isnan(x: Like) -> Array:
    high, low = _ends(lift(x))
    return _marked(exactly_greater(high * low, 0), x)


def isinf(x: Like) -> Array:
    high, low = _ends(lift(x))
    return _marked(exactly_greater(abs(high - low), 0), x)


def isfinite(x: Like) -> Array:
    high, low = _ends(lift(x))
    return _marked(exactly_greater(0.25, high + low), x)


def nan_to_num(
    x: Like,
    copy: bool = True,
    nan: Like = 0.0,
    posinf: Like | None = None,
    neginf: Like | None = None,
) -> Array:
    if not copy:
        raise Mistake("an array of a model cannot be changed in place.\nLeave copy= out.")
    most, (high, low) = float(np.finfo(current().dtype).max), _ends(lift(x))
    found = _select(exactly_greater(high, 0), most if posinf is None else posinf, x)
    found = _select(exactly_greater(low, 0), -most if neginf is None else neginf, found)
    return _select(isnan(x), nan, found)
