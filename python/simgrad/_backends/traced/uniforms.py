"""The uniform numbers from which all draws of a traced model are made."""

import math

import numpy as np

from simgrad._backends.traced.array import Array, Shape, is_by_pair
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.space.pair_array import PairArray
from simgrad._backends.traced.trace import current, do


def uniforms(t: Node, stream: str, shape: Shape) -> Array:
    if not is_by_pair(shape):
        return Array(do("uniform", t, size=math.prod(shape), detail=f"{stream}#0"), shape)
    pairs, places = current().lists_of_pairs[shape[0]], range(math.prod(shape[1:]))
    columns = [do("uniform_pairs", t, pairs, detail=f"{stream}[{k}]#0") for k in places]
    return PairArray(np.array(columns, object).reshape(shape[1:]), shape[0], None)
