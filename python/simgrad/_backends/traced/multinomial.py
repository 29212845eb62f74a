"""A multinomial draw, as binomial draws that halve the categories until each stands alone."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from simgrad._backends.common.counts import share_of
from simgrad._backends.common.distributions import (
    ADVICE,
    DISTRIBUTIONS,
    MULTINOMIAL_N,
    MULTINOMIAL_SUM,
    ROUNDING,
)
from simgrad._backends.traced.array import Array, Shape, broadcast, elementwise, lift
from simgrad._backends.traced.decisions import ARITHMETIC, RULES
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.ranges import checked, largest
from simgrad._backends.traced.reductions import concatenate, stack
from simgrad._backends.traced.trace import current


def multinomial(n: Array, pvals: Array, uniforms: Callable[[Shape, int], Array]) -> Array:
    """`n` has the shape of the agents. `uniforms(shape, level)` gives each level its numbers."""
    length, agents = pvals.shape[-1], n.shape
    current().hold_exactly(largest(n.node))
    n = checked(elementwise(RULES["rint"], n), 0, math.inf, f"{MULTINOMIAL_N.fault}\n{ADVICE}")
    if length == 1:
        return n[..., None]
    masses = [_completed(pvals, 2 ** (length - 1).bit_length())]
    while masses[-1].shape[-1] > 1:
        masses.append(masses[-1][..., ::2] + masses[-1][..., 1::2])
    counts, binomial = n[..., None], partial(DISTRIBUTIONS["binomial"].draw, ARITHMETIC)
    for level in reversed(range(len(masses) - 1)):
        share = share_of(masses[level][..., ::2], masses[level + 1])
        first = elementwise(binomial, uniforms(counts.shape, level), counts, share)
        counts = stack([first, counts - first], -1).reshape(*agents, -1)
    return counts[..., :length]


def _completed(pvals: Array, width: int) -> Array:
    """The last category gets what the others leave, and those past it get nothing."""
    others, (low, high, fault, *_) = pvals[..., :-1], MULTINOMIAL_SUM
    rest = 1 - checked(others.sum(-1), low or 0.0, high, f"{fault}\n{ADVICE}")
    parts = [others, elementwise(_last, rest, pvals[..., -1])[..., None]]
    if padding := width - pvals.shape[-1]:
        parts.append(broadcast(lift(np.zeros(padding)), (*rest.shape, padding)))
    return concatenate(parts, -1)


def _last(rest: Node, given: Node) -> Node:
    """Where the two differ by rounding alone, the given one has the better digits, as at 0."""
    ops = ARITHMETIC
    gap = ops.stop_gradient(given) - ops.stop_gradient(rest)
    last = rest + gap * ops.greater(ROUNDING, ops.absolute(gap))
    return last * (1.0 - ops.greater(0.0, ops.stop_gradient(last)))
