"""Reads the arguments of the draws that take them in numpy's order or in simgrad's own."""

import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad._base.mistakes import Mistake, is_users

_NUMPYS_ORDER = ("size", "replace", "p")
_INTEGERS, _TRUTHS = (int, np.integer), (bool, np.bool_)


def warn(message: str) -> None:
    """Warn at the user's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and not is_users(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def has_axes(x: Any) -> bool:
    return hasattr(x, "__len__") and getattr(x, "ndim", 1) > 0


def _is_shape(x: Any) -> bool:
    return isinstance(x, tuple) and all(isinstance(n, _INTEGERS) for n in x)


def _bound(draw: str, order: tuple[str, ...], given: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """Return the values of `named`, with those that were `given` in that order."""
    if len(given) > len(order):
        raise Mistake(f"{draw} has too many arguments.\nGive the later ones by name.")
    for name, value in zip(order, given, strict=False):
        if value is not None:
            if named[name] is not None:
                raise Mistake(f"{draw} has two values for {name}.\nGive each argument by name.")
            named[name] = value
    return tuple(named.values())


def weibull_arguments(given: tuple[Any, ...], scale: Any, size: Any) -> Any:
    """Return the scale and the size. A lone integer is a scale here, and a size in numpy."""
    if len(given) == 1 and size is None:
        (second,) = given
        if scale is not None and (isinstance(second, _INTEGERS) or _is_shape(second)):
            return scale, second
        if scale is None:
            if type(second) is not float and _may_be_a_size(second):
                warn(
                    "the second argument of weibull is read as its scale, where numpy has the "
                    "size. Write scale= or size= before it."
                )
            return second, None
    if not given:
        return scale, size
    return _bound("weibull", ("scale", "size"), given, {"scale": scale, "size": size})


def _may_be_a_size(x: Any) -> bool:
    """A size of 1 and a scale of 1 give the same law."""
    return _is_shape(x) or (isinstance(x, _INTEGERS) and x != 1)


def options_of(draw: str, a: Any, axis: int) -> Any:
    """Return the options along the first axis. A count stands for the numbers below it."""
    if not has_axes(a):
        try:
            a = range(operator.index(a))
        except (TypeError, Mistake):
            raise Mistake(
                f"{draw} takes some values, or a count that is an integer and known in advance.\n"
                "Give one of those. For a number below a computed count, use integers."
            ) from None
    if not axis:
        return a
    values = a if hasattr(a, "transpose") else np.stack(a)
    if not -values.ndim <= axis < values.ndim:
        raise Mistake(f"an array of shape {values.shape} has no axis {axis}.\nCheck its shape.")
    return np.moveaxis(values, axis, 0)


def choice_arguments(
    given: tuple[Any, ...], named: dict[str, Any], options: int, note: Callable[[str], None]
) -> Any:
    """Return the size, replace and p. `note` is told of a tuple that fits both orders."""
    first, *others = given
    if others:
        is_numpys = isinstance(others[0], _TRUTHS) or not (first is None or has_axes(first))
    elif not has_axes(first) or named["p"] is not None:
        is_numpys = True
    elif named["size"] is not None or not _is_shape(first):
        is_numpys = False
    elif not (is_numpys := len(first) != options or named["replace"] is not None) and all(first):
        note(f"the {first} of this choice could be its size or its weights")
    return _bound("choice", _NUMPYS_ORDER if is_numpys else ("p", "size"), given, named)


def check_choice(options: int, p: Any, replace: Any) -> None:
    if not options:
        raise Mistake("choice has no options.\nGive one or more.")
    if p is None:
        return
    if not has_axes(p):
        raise Mistake("choice needs a weight for each option.\nFor several draws, write size=n.")
    shape = getattr(p, "shape", None) or (len(p),)
    if isinstance(p, list | tuple) and p and has_axes(p[0]):
        shape = (len(p), *np.shape(p[0]))
    if shape[-1] != options:
        raise Mistake(f"choice has {options} options, and {shape[-1]} weights.\nGive one each.")
    if len(shape) > 1 and replace is not None and not replace:
        raise Mistake("a choice without replacement takes one row of weights.\nGive only one.")


def check_distinct(count: int, options: int) -> None:
    if count > options:
        raise Mistake(
            f"choice cannot draw {count} of {options} options without replacement.\n"
            "Draw fewer, or leave replace=False out."
        )


def fewer_weights(count: int) -> str:
    return (
        f"a choice of {count} without replacement has fewer weights than that above 0\n"
        "Draw fewer, or give more options a weight."
    )
