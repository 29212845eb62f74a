"""The mask of the k largest values, and its smoothing rule. docs/order.md has the equations."""

from functools import partial

import numpy as np

from simgrad._backends.common.smoothing import thresholded
from simgrad._backends.traced import ranges
from simgrad._backends.traced.array import (
    Array,
    Like,
    broadcast,
    elementwise,
    is_literal,
    is_whole,
    mapped,
)
from simgrad._backends.traced.decisions import ARITHMETIC
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.order import between, sized
from simgrad._backends.traced.order_operations import (
    exactly_greater,
    gathered,
    nan_of,
    order_of,
    scattered,
)
from simgrad._backends.traced.searching import FAR
from simgrad._backends.traced.trace import current, do
from simgrad._base.mistakes import Mistake

_TINY = 1e-18
_logistic = mapped("logistic")


def _checked_count(k: Like, rows: Array) -> Array:
    """Return a k for each row, along an axis of its own."""
    count, length, trace = sized(k), rows.shape[-1], current()
    fault = f"k is not from 0 to the number of values, {length:,}\nKeep it so, as np.clip does."
    count = ranges.checked(count, 0, length, fault)
    if is_literal(count) and np.any(np.asarray(count) % 1 > 0):
        raise Mistake(f"k is {count}, which is not whole.\nRound it first.")
    if trace.style == "smooth":  # Smoothing itself may overstep, but only by about this much.
        slack = 0.5 + 1.0 / trace.slope
        count = Array(do("checked", count.node, -slack, slack + length, detail=fault), count.shape)
    if count.shape not in ((), rows.shape[:-1]):
        raise Mistake(
            f"k has shape {count.shape}, and the values {rows.shape}.\n"
            "Give one k, or one for each row."
        )
    return broadcast(count, rows.shape[:-1])[..., None]


def _weights(rows: Array, order: Array, k: Array, scale: Array | None) -> Array:
    length, values = rows.shape[-1], rows.clip(-FAR, FAR)
    threshold = between(gathered(values, order), (k - 0.5).clip(0, length - 1))
    # The slope of a guess leaves out the infinite values, with which a model excludes agents.
    gaps = (rows - threshold).full
    slope = ARITHMETIC.steepness(None if scale is None else scale.node, gaps, rows.node, rows.node)
    margin = (values - threshold) * Array(slope, ())
    weights = _logistic(margin)
    # What is missing to k goes to those near the threshold, so that ties share their places.
    near = weights * _logistic(-margin)
    shares = near / (near.sum(-1, keepdims=True) + _TINY)
    weights = mapped("clip_to_unit")(weights + (k - weights.sum(-1, keepdims=True)) * shares)
    # No threshold has all values or none above it.
    some, not_all = ((2 * room).clip(0, 1) for room in (k, length - k))
    return 1 - (1 - weights * some) * not_all


def top_k(values: Like, k: Like, scale: Like | None = None) -> Array:
    rows = sized(values)
    if not rows.ndim:
        raise Mistake("top_k needs an array, and this is one number.\nGive a value for each agent.")
    count, length, order = _checked_count(k, rows), rows.shape[-1], order_of(-rows)
    ranks = scattered(np.arange(length), order, length) + nan_of(rows)
    unit = None
    if scale is not None:
        fault = "the scale is not positive\nGive the size of a typical difference."
        unit = ranges.positive(broadcast(sized(scale), ()), fault)

    def smooth() -> Node:
        is_fixed = not rows.node.traits.is_active
        weights = (count - ranks).clip(0, 1) if is_fixed else _weights(rows, order, count, unit)
        return elementwise(partial(thresholded, ARITHMETIC), weights).full

    hard = exactly_greater(count if is_whole(count.node) else mapped("rint")(count), ranks)
    return Array(ARITHMETIC.decided(hard.full, (rows.node, count.node), smooth), rows.shape, True)
