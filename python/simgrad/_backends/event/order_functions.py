"""The functions of order and of bins for which numpy takes no objects, or would drop derivatives.

Each takes numpy's arguments, as arrays of objects or as single numbers. Comparisons of objects
would put NaN anywhere, so places are numpy's own for the plain values. Neighbours are compared all
the same, since the search for jumps learns of ties only so.
"""

import bisect
import functools
import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simgrad._backends.event.decisions import outcome
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.scalar import Refusal, Scalar, array, as_objects, packed, value
from simgrad._backends.event.watch import WATCH
from simgrad._base.mistakes import Mistake

_SIGNATURES = {own: inspect.signature(own) for own in (np.median, np.quantile, np.percentile)}


def _exact(x: Any) -> Any:
    """A `Scalar` in a list comes as an array without axes."""
    return outcome(x.item() if isinstance(x, np.ndarray) else x)


def _floats(x: Any) -> Any:
    """Return the values that a plain run has. Unlike `value`, this is no decision."""
    objects = as_objects(x)
    found = [own.value if type(own) is Scalar else _exact(own) for own in objects.flat]
    return np.array(found, float).reshape(objects.shape)


def _note_ties(a: Any, b: Any) -> None:
    for x, y in zip(a.flat, b.flat, strict=True) if WATCH.get() else ():
        if math.isfinite(_exact(x) - _exact(y)):
            _ = x < y


def _sort(a: Any, axis: int | None = -1, *_: Any, **__: Any) -> Any:
    objects = as_objects(a).ravel() if axis is None else as_objects(a)
    found = np.take_along_axis(objects, _floats(objects).argsort(axis or 0, "stable"), axis or 0)
    rows = np.moveaxis(found, axis or 0, -1)
    _note_ties(rows[..., :-1], rows[..., 1:])
    return found


def _argsort(a: Any, axis: int | None = -1, *more: Any, **options: Any) -> Any:
    _sort(a, axis)
    return np.argsort(_floats(a), axis, *more, **options)


def _argpartition(a: Any, kth: Any, axis: int | None = -1, *more: Any, **options: Any) -> Any:
    _sort(a, axis)
    return np.argpartition(_floats(a), np.asarray(kth).tolist(), axis, *more, **options)


def _partition(a: Any, kth: Any, axis: int | None = -1, *more: Any, **options: Any) -> Any:
    """The sorted values are dealt out in the order in which numpy leaves the plain ones."""
    plains = np.partition(_floats(a), np.asarray(kth).tolist(), axis, *more, **options)
    ranks = plains.argsort(axis or 0, "stable").argsort(axis or 0)
    return np.take_along_axis(_sort(a, axis), ranks, axis or 0)


def _place_of_extreme(function: Callable[..., Any], a: Any, *more: Any, **options: Any) -> Any:
    has_nan = np.isnan(values := _floats(a)).any()
    found = function(a, *more, **options)
    return function(values, *more, **options) if has_nan else found


def _ptp(a: Any, axis: Any = None, out: None = None, keepdims: bool = False) -> Any:
    own = array(a)
    return own.max(axis, keepdims=keepdims) - own.min(axis, keepdims=keepdims)


def _unique(ar: Any, *more: Any, **options: Any) -> Any:
    if more or options or not np.isnan(values := _floats(ar)).any():
        return np.unique(ar, *more, **options)
    return np.append(np.unique(as_objects(ar)[~np.isnan(values)]), np.nan)


def _check_sorted(table: Any, name: str) -> None:
    """numpy would give a wrong answer in silence."""
    if any(a > b for a, b in itertools.pairwise(_floats(table).tolist())):
        raise Refusal(f"{name} is not in increasing order.\nSort it first, as np.sort does.")


def _beside(table: Any, queries: Any, places: Any) -> Any:
    """Note the ties of each query with its two neighbours in the table, and return its place."""
    for side in (places - 1, places) if len(table) else ():
        _note_ties(
            as_objects(queries), as_objects(table)[np.clip(np.ravel(side), 0, len(table) - 1)]
        )
    return places


def _searchsorted(a: Any, v: Any, side: Any = "left", sorter: Any = None) -> Any:
    places = np.searchsorted(_floats(a), _floats(v), side, sorter)
    table = as_objects(a) if sorter is None else as_objects(a)[sorter]
    _check_sorted(table, "the table")
    return _beside(table, v, places)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return _beside(bins, x, np.digitize(_floats(x), _floats(bins), right))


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
    _check_sorted(knots, "xp")
    plains = _floats(knots), _floats(values)

    def at(x: Any) -> Any:
        x = x if period is None else x % period
        if math.isnan(_exact(x)):
            return math.nan if len(knots) > 1 else values[0]
        if not (i := bisect.bisect(knots, x)):
            return values[0] if left is None else left
        if i == len(knots):
            return right if right is not None and x > knots[-1] else values[-1]
        rise, start = values[i] - values[i - 1], knots[i - 1]
        found = values[i - 1] + rise * (x - start) / (knots[i] - start)
        # numpy has rules of its own beside a value that is not finite.
        return float(np.interp(_exact(x), *plains)) if math.isnan(_exact(found)) else found

    with np.errstate(invalid="ignore"):  # numpy takes a comparison with NaN for a fault.
        return np.frompyfunc(at, 1, 1)(as_objects(x))


def _statistic(function: Callable[..., Any], a: Any, *more: Any, **options: Any) -> Any:
    """A row that holds NaN gives NaN. numpy takes a q with derivatives only beside objects."""
    given = _SIGNATURES[function].bind(a, *more, **options).arguments
    axis, keepdims = given.get("axis"), given.pop("keepdims", False)
    is_nan = np.isnan(_floats(a))
    found = function(**given | {"a": np.where(is_nan, 0.0, as_objects(a))})
    if is_nan.any():
        found = np.where(is_nan.any(axis), np.nan, as_objects(found))
    if not keepdims:
        return found
    kept = is_nan.any(axis, keepdims=True).shape
    return as_objects(found).reshape(np.shape(given.get("q", 0)) + kept)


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
    if (is_nan := np.isnan(_floats(a))).any():
        if range is None and not np.ndim(bins):
            raise Mistake("values that hold NaN have no range.\nGive range=, or the bins' edges.")
        a, weights = (own if own is None else as_objects(own)[~is_nan] for own in (a, weights))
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
    np.sort: _sort,
    np.argsort: _argsort,
    np.partition: _partition,
    np.argpartition: _argpartition,
    np.searchsorted: _searchsorted,
    np.digitize: _digitize,
    np.ptp: _ptp,
    np.unique: _unique,
    **{own: functools.partial(_place_of_extreme, own) for own in (np.argmax, np.argmin)},
    **{own: functools.partial(_statistic, own) for own in _SIGNATURES},
    np.bincount: _bincount,
    np.histogram: _histogram,
    np.nan_to_num: _nan_to_num,
}
