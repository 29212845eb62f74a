"""Searches in a sorted table, and what is built on them: interpolation and histograms."""

import operator
from typing import Any

import numpy as np

from simgrad._backends.common.distributions import LARGEST
from simgrad._backends.common.smoothing import thresholded
from simgrad._backends.traced import functions, indexing, ranges, reductions
from simgrad._backends.traced.array import (
    Array,
    Like,
    elementwise,
    is_literal,
    is_whole,
    lift,
    mapped,
)
from simgrad._backends.traced.decisions import ARITHMETIC
from simgrad._backends.traced.nodes import Level, Node
from simgrad._backends.traced.order import sized
from simgrad._backends.traced.order_operations import (
    exactly_greater,
    gathered,
    marked_as_jumping,
    nan_of,
    order_of,
    searched,
)
from simgrad._backends.traced.trace import MAX_VALUES, current, do
from simgrad._base.errors import check_whole
from simgrad._base.mistakes import Mistake, failure_ignored

# A distance beyond the ends of a table, which even float32 can multiply by a slope.
FAR = 1e30
_TINY = 1e-18
_select = mapped("select")


def _table(values: Like, name: str) -> Array:
    table = sized(values)
    if table.ndim != 1:
        raise Mistake(f"{name} has shape {table.shape}, but must have one axis.\nGive one row.")
    return table


def _nan_if_unsorted(table: Array, name: str) -> Array:
    """numpy would give a wrong answer in silence. The result is 0 for a sorted table."""
    if table.size == 1:
        return lift(0)
    descents = mapped("floor")(mapped("heaviside")(table[:-1], table[1:])).sum()
    fault = f"{name} is not in increasing order\nSort it first, as np.sort does."
    if is_literal(descents) and float(descents):
        raise Mistake(fault.replace("\n", ".\n"))
    return ranges.checked(descents, 0, 0, fault)


def _smooth_place(table: Array, queries: Array, is_right: bool) -> Node:
    """Each step is a logistic, stretched so that it meets its neighbours half way."""
    x = queries.clip(-FAR / 2, FAR / 2)
    if is_whole(table.node, queries.node):  # Whole numbers are compared half way between.
        x = x + (0.5 if is_right else -0.5)
    place = searched(table, x, is_right)
    padded = reductions.concatenate([[-FAR], table.clip(-FAR, FAR), [FAR]])
    below, above = x - gathered(padded, place), gathered(padded, place + 1) - x
    # A guess takes its slope from the gaps of the table, and outside it from the distance.
    gap = below + above
    reach = _select(exactly_greater(gap, FAR / 4), 2 * mapped("minimum")(below, above), gap)
    slope = Array(ARITHMETIC.steepness(None, reach.full, reach.node, reach.node), ()) / 2

    def half_step(distance: Node, width: Node) -> Node:
        rise = do("tanh", do("minimum", distance, width)) / (do("tanh", width) + _TINY)
        step: Node = thresholded(ARITHMETIC, 0.5 - 0.5 * rise)
        return step

    width = gap / 2 * slope
    up, down = (elementwise(half_step, side * slope, width) for side in (above, below))
    return (place + up - down).full


def _place(table: Array, queries: Array, is_right: bool) -> Array:
    node = ARITHMETIC.decided(
        searched(table, queries, is_right).node,
        (table.node, queries.node),
        lambda: _smooth_place(table, queries, is_right),
    )
    found = Array(node, queries.shape)
    if (faults := ranges.faults_in(queries)) is not None:
        found = found + faults
    return found if (faults := ranges.faults_in(table)) is None else found + faults.sum()


def searchsorted(a: Like, v: Like, side: str = "left", sorter: Like | None = None) -> Array:
    if side not in ("left", "right"):
        raise Mistake(f'a search has no side {side!r}.\nGive "left" or "right".')
    table = _table(a, "the table")
    table = table if sorter is None else _table(indexing.take(table, sorter), "the sorter")
    return _place(table, sized(v), side == "right") + _nan_if_unsorted(table, "the table")


def digitize(x: Like, bins: Like, right: bool = False) -> Array:
    """Only constant bins may decrease."""
    edges = _table(bins, "bins")
    if is_literal(edges) and float(edges[0]) > float(edges[-1]):
        return edges.size - digitize(x, edges[::-1], right)
    return _place(edges, sized(x), not right) + _nan_if_unsorted(edges, "bins")


def _may_repeat(knots: Array) -> bool:
    """A knot that is given twice makes a step. Computed real ones are taken to differ."""
    if knots.node.level == Level.STEP or current().is_eager:
        return is_whole(knots.node)
    with failure_ignored():
        return bool((np.diff(current().examples([knots.full])[0]) == 0).any())
    return True


def _periodic(x: Array, knots: Array, values: Array, period: Like) -> tuple[Array, Array, Array]:
    """The result is continuous where x wraps, so this remainder is no decision."""
    length = ranges.positive(abs(sized(period)), "the period is 0 or infinite\nGive a finite one.")
    x, knots = (mapped("remainder")(own, length) for own in (x, knots))
    order = order_of(knots)
    knots, values = gathered(knots, order), gathered(values, order)
    knots = reductions.concatenate([knots[-1:] - length, knots, knots[:1] + length])
    return x, knots, reductions.concatenate([values[-1:], values, values[:1]])


def _differs(given: Like | None, end: Array) -> bool:
    if given is None:
        return False
    return not (is_literal(own := sized(given)) and is_literal(end) and float(own) == float(end))


def interp(
    x: Like,
    xp: Like,
    fp: Like,
    left: Like | None = None,
    right: Like | None = None,
    period: Like | None = None,
) -> Array:
    """It is continuous, but for the steps to a `left` or a `right`, which are comparisons."""
    at, knots, values = sized(x), _table(xp, "xp"), _table(fp, "fp")
    if knots.size != values.size:
        raise Mistake(f"xp has {knots.size} values, and fp {values.size}.\nGive one for each.")
    if period is not None:
        at, knots, values = _periodic(at, knots, values, period)
        left = right = None
    found = values[0] + nan_of(at)
    if knots.size > 1:
        piece = (searched(knots, at, True) - 1).clip(0, knots.size - 2)
        start, first = gathered(knots, piece), gathered(values, piece)
        slope = (gathered(values, piece + 1) - first) / (gathered(knots, piece + 1) - start)
        found = _select(exactly_greater(knots[-1], at), slope * (at - start) + first, values[-1])
        found = _select(exactly_greater(knots[0], at), values[0], found)
        found = found + _nan_if_unsorted(knots, "xp")
        if ARITHMETIC.depends_on_parameters(at.node, knots.node) and _may_repeat(knots):
            found = marked_as_jumping(found, at, knots)
    if left is not None and _differs(left, values[0]):
        found = functions.where(at < knots[0], left, found)
    if right is not None and _differs(right, values[-1]):
        found = functions.where(at > knots[-1], right, found)
    return found


def _even_edges(values: Array, bins: Any, ends: Any) -> Array:
    if isinstance(bins, str) or (isinstance(bins, Array) and not is_literal(bins)):
        raise Mistake("the number of bins must be known.\nGive a whole number, or the edges.")
    check_whole("bins", count := operator.index(bins), 1, MAX_VALUES)
    if ends is None:
        ends = [
            reductions.pairwise(getattr(ARITHMETIC, name), values)
            for name in ("minimum", "maximum")
        ]
    low, high = map(sized, ends)
    fault = "a histogram's range is not finite, or ends below its start\nGive range=(low, high)."
    margin = 0.5 - 0.5 * exactly_greater(ranges.checked(high - low, 0, LARGEST, fault), 0)
    low, high = low - margin, high + margin
    return reductions.concatenate([np.arange(count) * ((high - low) / count) + low, high[None]])


def histogram(
    a: Like,
    bins: Any = 10,
    range: Any = None,
    density: bool | None = None,
    weights: Like | None = None,
) -> tuple[Array, Array]:
    values, terms = sized(a), lift(1 if weights is None else weights)
    if weights is not None and terms.shape != values.shape:
        raise Mistake(
            f"the values have shape {values.shape}, and their weights {terms.shape}.\n"
            "Give one weight for each value."
        )
    has_edges = not isinstance(bins, str) and lift(bins).ndim > 0
    edges = _table(bins, "bins") if has_edges else _even_edges(values, bins, range)
    if edges.size < 2:
        raise Mistake("a histogram needs two edges or more.\nGive both ends of each bin.")
    # The places 0 and `edges.size` collect what is outside. The last bin includes its end.
    if has_edges or range is not None:
        place = _place(edges[:-1], values, True) + (values > edges[-1])
    else:
        place = 1 + (_place(edges[1:-1], values, True) if edges.size > 2 else nan_of(values))
    counts = indexing.sum_by(terms, place, edges.size + 1)[1:-1] + nan_of(edges[-1])
    counts = counts + _nan_if_unsorted(edges, "bins")
    return counts / (edges[1:] - edges[:-1]) / counts.sum() if density else counts, edges
