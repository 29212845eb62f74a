"""The uniform numbers from which all draws of a traced model are made."""

import math

from simgrad._backends.traced.array import Array, Shape
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.trace import do


def uniforms(t: Node, stream: str, shape: Shape) -> Array:
    return Array(do("uniform", t, size=math.prod(shape), detail=f"{stream}#0"), shape)
