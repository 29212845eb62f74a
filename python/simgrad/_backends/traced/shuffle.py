"""Random orders, by the inside-out Fisher-Yates shuffle."""

import numpy as np

from simgrad._backends.traced.array import Array
from simgrad._backends.traced.nodes import KernelArguments, Kind, Node, Operation
from simgrad._backends.traced.operations import register
from simgrad._backends.traced.trace import current, do
from simgrad._base.arrays import Floats

# With fewer uniform numbers for each whole one, some would be noticeably likelier than others.
MIN_UNIFORMS_PER_CHOICE = 16


def _shuffle(node: Node, u: Floats) -> Floats:
    (length,) = node.detail
    places = np.arange(length)
    swaps = np.minimum((u.reshape(-1, length) * (places + 1)).astype(int), places)
    orders = []
    for row in swaps.tolist():
        order = [0] * length
        for i, j in enumerate(row):
            order[i] = order[j]
            order[j] = i
        orders.append(order)
    return np.array(orders, float)


register(Operation("shuffle", _shuffle, (), Kind.WHOLE, "whole", KernelArguments))


def shuffled(u: Array) -> Array:
    """Return a random order of the places along the last axis, from a uniform number for each."""
    current().hold_exactly(MIN_UNIFORMS_PER_CHOICE * u.shape[-1])
    return Array(do("shuffle", u.full, size=u.size, detail=(u.shape[-1],)), u.shape)
