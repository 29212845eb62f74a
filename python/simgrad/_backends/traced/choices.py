"""What `argmax` and `argmin` choose is a category, so nothing lies between two of its values.

Each round of their knock-out has a weight, and a candidate's share is the product of those on its
way to the final. Whatever is looked up by the choice is smoothed as a mix by these shares.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.traced.array import Array, Like, elementwise, is_whole, lift, picked
from simgrad._backends.traced.decisions import ARITHMETIC, RULES
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.operations import CHOSEN
from simgrad._backends.traced.trace import MAX_VALUES, current, do

# Beyond this many shares, a choice is smoothed as any other whole number.
_MAX_SHARES = MAX_VALUES // 4


def chosen(place: Array, count: int, rounds: Sequence[Array]) -> Array:
    """Mark the winner among `count`. A round has the weights that each pair's second wins."""
    if not place.node.traits.is_active:
        return place
    shares = lift(np.ones((1, place.size)))
    for number, wins in reversed(list(enumerate(rounds))):
        players = np.arange(-(-count // 2**number))
        # The last of an odd number has no opponent.
        has_opponent = (players ^ 1) < len(players)
        first = np.where(has_opponent, 1 - players % 2, 1)[:, None]
        sign = (has_opponent * (2 * (players % 2) - 1))[:, None]
        weights = Array(wins.node, wins.shape).reshape(len(wins), -1)
        shares = shares[players // 2] * (first + sign * weights[players // 2])
    return Array(do("chosen", place.full, shares.full, size=place.size), place.shape)


def _origin(node: Node) -> tuple[Node, int, NDArray[np.int32]] | None:
    """If the node holds choices in any layout, return their shares, the number of candidates, and
    each value's place among one candidate's shares."""
    is_laid_out = node.operation.name == "gather_fixed"
    if (base := node.operands[0] if is_laid_out else node).operation is not CHOSEN:
        return None
    places = node.detail.values if is_laid_out else np.arange(node.size, dtype=np.int32)
    return base.operands[1], base.operands[1].size // base.size, places


def shares_of(index: Array, length: int, uses: int) -> Array | None:
    """Return a flat row of shares for each candidate, if the index is a choice among at most
    `length`. The caller makes `uses` values of each row."""
    if (origin := _origin(index.node)) is None:
        return None
    shares, count, places = origin
    if count > length or count * max(uses, index.size) > _MAX_SHARES:
        return None
    starts = np.arange(count)[:, None] * (shares.size // count)
    return picked(Array(shares, (shares.size,)), starts + np.broadcast_to(places, index.size))


def mixed(hard: Array, index: Array, mix: Callable[[], Array]) -> Array:
    """Return `hard`, which was looked up by the choice `index`, with `mix` as its smooth form."""
    node = ARITHMETIC.decided(hard.full, (index.node,), lambda: mix().full, role="lookup")
    return Array(node, hard.shape)


def equal(a: Like, b: Like) -> Array:
    """A choice equals a fixed number with that candidate's share."""
    return elementwise(_equal, a, b, is_mask=True)


def not_equal(a: Like, b: Like) -> Array:
    return elementwise(lambda *nodes: 1.0 - _equal(*nodes), a, b, is_mask=True)


def _equal(a: Node, b: Node) -> Node:
    choice, other = (a, b) if a.traits.is_active else (b, a)
    if (origin := _origin(choice)) is None or other.traits.is_active or not is_whole(other):
        return RULES["equal"](a, b)
    (shares, count, places), size = origin, max(a.size, b.size)

    def share() -> Node:
        current().hold_exactly(shares.size)
        row = do("minimum", do("maximum", other, 0.0), count - 1)
        index = do("copy", row * (shares.size // count) + lift(places).node, size=size)
        return do("gather", shares, index, size=size) * RULES["equal"](row, other)

    hard = RULES["equal"](ARITHMETIC.stop_gradient(choice), other)
    return ARITHMETIC.decided(hard, (choice,), share, role="lookup")
