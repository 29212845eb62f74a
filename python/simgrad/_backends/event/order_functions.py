"""The functions of order and of bins for which numpy takes no objects, or would drop derivatives.

Each takes numpy's arguments, as arrays of objects or as single numbers.
"""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.scalar import as_objects, packed, value
from simgrad._base.mistakes import Mistake


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    knots, values = list(xp), list(fp)
    if len(knots) != len(values):
        raise Mistake(f"xp has {len(knots)} values, and fp {len(values)}.\nGive one for each.")
    if period is not None:
        period = abs(period)
        pairs = sorted(zip((k % period for k in knots), values, strict=True), key=lambda p: p[0])
        knots = [pairs[-1][0] - period, *(k for k, _ in pairs), pairs[0][0] + period]
        values = [pairs[-1][1], *(v for _, v in pairs), pairs[0][1]]

    def at(x: Any) -> Any:
        x = x if period is None else x % period
        if not (i := bisect.bisect(knots, x)):
            return values[0] if left is None else left
        if i == len(knots):
            return right if right is not None and x > knots[-1] else values[-1]
        rise, start = values[i] - values[i - 1], knots[i - 1]
        return values[i - 1] + rise * (x - start) / (knots[i] - start)

    return np.frompyfunc(at, 1, 1)(as_objects(x))


def _quantile(function: Callable[..., Any], a: Any, *more: Any, **options: Any) -> Any:
    """numpy takes a q with derivatives only beside values that are objects too."""
    return function(as_objects(a), *more, **options)


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if weights is None:
        return np.bincount(x, minlength=minlength)
    places = np.asarray(np.asarray(x).tolist())
    sums = np.zeros(len(np.bincount(places, np.ones(np.shape(weights)), minlength)), object)
    np.add.at(sums, places.astype(int), as_objects(weights))
    return sums


def _histogram(
    a: Any, bins: Any = 10, range: Any = None, density: Any = None, weights: Any = None
) -> Any:
    counts, edges = np.histogram(a, bins, range, weights=weights)
    if density:
        counts = counts / np.diff(edges) / counts.sum()
    return tuple(packed(own) if own.dtype == object else own for own in (counts, edges))


def _nan_to_num(x: Any, copy: bool = True, *more: Any, **options: Any) -> Any:
    objects = as_objects(x)
    found = objects.copy() if copy else objects
    is_wrong = ~np.isfinite(np.frompyfunc(plain, 1, 1)(objects.ravel()).astype(float))
    if is_wrong.any():
        found.flat[is_wrong] = np.nan_to_num(value(objects.flat[is_wrong]), True, *more, **options)
    return found


ON_OBJECTS: dict[Any, Callable[..., Any]] = {
    np.interp: _interp,
    np.quantile: functools.partial(_quantile, np.quantile),
    np.percentile: functools.partial(_quantile, np.percentile),
    np.bincount: _bincount,
    np.histogram: _histogram,
    np.nan_to_num: _nan_to_num,
}
