"""The records of the operations on lists of pairs. cpp/src/engine/varying.hpp has their form."""

from typing import Any

import numpy as np

from simgrad import _core
from simgrad._backends.traced.elementwise import BINARY, WHOLE, unchanged
from simgrad._backends.traced.nodes import Do, KernelArguments, Level, Node, Operation
from simgrad._backends.traced.operations import register
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Mistake

TARGETS, SOURCES = 0, 1
"""The two ends of a pair, as the detail of a gather or a scatter."""


def _number(detail: int) -> KernelArguments:
    return KernelArguments([detail])


def _within(node: Node, points: Floats, radius: Floats, among: Floats, side: Floats) -> Any:
    try:
        return _core.pairs_within(points, radius, among, side)
    except ValueError as error:
        raise Mistake(str(error)) from None


def _listed(node: Node, table: Floats) -> Any:
    return np.concatenate([np.flatnonzero(table >= 0) // node.detail, table[table >= 0]])


def _ends(node: Node, pairs: Floats) -> Any:
    return pairs.reshape(2, -1)[node.detail].astype(np.int32)


def _firsts(node: Node, pairs: Floats) -> Any:
    targets, places = np.unique(pairs.reshape(2, -1)[TARGETS].astype(int), return_index=True)
    return np.bincount(targets, places, node.size)


def _gather_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    (table, pairs), terms = node.operands, do("copy", cotangent, size=node.size)
    return do("scatter_pairs", 0.0, terms, pairs, size=table.size, detail=node.detail)


def _scatter_vjp(do: Do, node: Node, cotangent: Node) -> Node:
    if cotangent.size == 1:
        return cotangent
    return do("gather_pairs", cotangent, node.operands[2], detail=node.detail)


def _uniform(node: Node, t: Floats, pairs: Floats, seed: int, dtype: np.dtype) -> Any:
    numbers = _core.uniforms_of_pairs(seed, node.detail, int(t[0]), pairs)
    return np.minimum(numbers, 1 - np.finfo(dtype).epsneg)


register(
    Operation("within", _within, runs="whole", kernel=_number),
    Operation("listed_pairs", _listed, runs="whole", kernel=_number),
    Operation("first_pairs", _firsts, kind=WHOLE, runs="whole"),
    Operation(
        "gather_pairs",
        lambda node, table, pairs: table[_ends(node, pairs)],
        (_gather_vjp, None),
        BINARY,
        "blocks",
        _number,
        reads_table=True,
    ),
    Operation(
        "scatter_pairs",
        lambda node, base, terms, pairs: base + np.bincount(_ends(node, pairs), terms, node.size),
        (unchanged, _scatter_vjp, None),
        WHOLE,
        "whole",
        _number,
        accumulates=True,
    ),
    Operation(
        "fill_pairs",
        lambda node, value, pairs: np.repeat(value, len(pairs) // 2),
        (lambda do, y, g: do("sum", do("copy", g, size=y.size), size=1), None),
        BINARY,
        "blocks",
    ),
    Operation(
        "uniform_pairs",
        _uniform,
        runs="blocks",
        kernel=lambda stream: KernelArguments(text=stream),
        level=Level.FIXED,
        is_random=True,
    ),
)
