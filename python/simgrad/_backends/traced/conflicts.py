"""Ranks within groups, and what they settle: who wins a place, and who is paired with whom.

All sort the agents by group and then by priority, and count along that order. The order is exact in
every mode. The masks of who takes part are weights, which pass their derivatives on.
"""

import numpy as np

from simgrad._backends.traced import functions, ranges, reductions
from simgrad._backends.traced.array import (
    Array,
    Like,
    broadcast,
    elementwise,
    is_literal,
    is_whole,
    lift,
    mapped,
)
from simgrad._backends.traced.decisions import ARITHMETIC, truth
from simgrad._backends.traced.order import sized
from simgrad._backends.traced.order_operations import (
    exactly_greater,
    gathered,
    marked_as_jumping,
    nan_of,
    order_of,
    rounded,
    scattered,
)
from simgrad._backends.traced.trace import current
from simgrad._base.mistakes import Mistake

# Beside a group's number up to this one, float64 keeps 20 bits of a lot.
_MAX_GROUP = 2.0**31
_rint, _select = mapped("rint"), mapped("select")


class _Lines:
    """The agents in one line for each group, where the lowest key comes first, or the highest.

    `order` lists them line by line. The methods take and give values in that order.
    """

    def __init__(self, keys: Array, groups: Array, is_reversed: bool = False) -> None:
        is_lottery, keys = ARITHMETIC.is_uniform(keys.node), -keys if is_reversed else keys
        self.size, groups = keys.size, _rint(groups)
        self._line: Array | None = None
        if groups.node.size == 1:
            self.order = order_of(keys)
            return
        if is_lottery and current().dtype == np.float64:  # One number then holds both keys.
            self.order = order_of(2 * groups + keys)
            listed = gathered(groups, self.order)
        else:
            by_key = order_of(keys)
            by_group = order_of(listed := gathered(groups, by_key))
            self.order, listed = gathered(by_key, by_group), gathered(listed, by_group)
        before = listed[np.maximum(np.arange(self.size) - 1, 0)]
        is_first = mapped("floor")(mapped("heaviside")(listed, before))
        self._line = is_first.cumsum()
        self._first = self._of_own_line(is_first * np.arange(self.size))

    def _of_own_line(self, values: Array) -> Array:
        if self._line is None:
            return values.sum()
        return gathered(scattered(values, self._line, self.size), self._line)

    def listed(self, values: Array) -> Array:
        return values if values.node.size == 1 else gathered(values, self.order)

    def by_agent(self, listed: Array) -> Array:
        return scattered(listed, self.order, self.size)

    def total(self, weights: Array) -> Array:
        """Return the sum over each one's line."""
        return self._of_own_line(weights)

    def ahead(self, weights: Array) -> tuple[Array, Array]:
        """Return the sum over those ahead of each in its own line, and over all earlier lines."""
        if weights.node.is_number(1):
            first = lift(0) if self._line is None else self._first
            return np.arange(self.size) - first, first
        before = weights.cumsum() - weights
        earlier = lift(0) if self._line is None else gathered(before, self._first)
        return before - earlier, earlier

    def roll(self, mask: Array) -> Array:
        """Return the agents of the mask, line by line, and after them zeros."""
        return scattered(mask * self.order, mask.cumsum() - mask, self.size)


def _for_each(values: Like, count: int, name: str) -> Array:
    array = lift(values)
    if array.shape not in ((), (count,)):
        raise Mistake(
            f"{name} has shape {array.shape}, and there are {count:,} agents.\n"
            "Give one value for each agent."
        )
    return broadcast(array, (count,))


def _row(values: Like, name: str) -> Array:
    array = sized(values)
    if array.ndim != 1:
        raise Mistake(
            f"{name} has shape {array.shape}, but must have one axis.\n"
            "Give one value for each agent. Flatten a grid with ravel()."
        )
    return array


def _groups(values: Like, name: str) -> Array:
    """A negative group is refused, as an index would take it for one counted from the end."""
    groups = _row(values, name)
    if not is_whole(groups.node):
        raise Mistake(f"{name} must be whole numbers.\nRound it first: {name}.astype(int).")
    fault = f"a {name} is negative, or over {_MAX_GROUP:,.0f}\nCount from 0, and wrap with %."
    return ranges.checked(groups, 0, _MAX_GROUP, fault)


def _mask(among: Like | None, count: int) -> Array:
    return elementwise(truth, _for_each(1 if among is None else among, count, "among"))


def _nan_among(mask: Array, *arrays: Array) -> Array:
    """Return NaN if an agent of the mask has it in one of the arrays, and otherwise 0."""
    return _select(exactly_greater(mask, 0), sum(map(nan_of, arrays), lift(0)), 0).sum()


def _rounded(weights: Array) -> Array:
    return elementwise(rounded, weights, is_mask=True)


def _as_mask(weights: Array) -> Array:
    return Array(weights.node, weights.shape, is_mask=True)


def rank_by(values: Like, group: Like | None) -> Array:
    keys = _row(values, "values")
    groups = _for_each(0 if group is None else group, keys.size, "group")
    groups = _groups(groups, "group")
    lines = _Lines(keys, groups)
    ranks = lines.by_agent(lines.ahead(lift(1))[0]) + nan_of(keys) + nan_of(groups)
    return marked_as_jumping(ranks, keys, groups)


def _places_for(capacity: Like, targets: Array, asks: Array) -> Array:
    """Return the capacity of each agent's target."""
    fault = "a capacity is negative\nKeep it from 0, as np.clip does."
    places = ranges.checked(sized(capacity), 0, np.inf, fault)
    if places.ndim > 1:
        raise Mistake(
            f"capacity has shape {places.shape}.\nGive one number, or one for each target."
        )
    if is_literal(places) and np.any(np.asarray(places.clip(0, 2.0**52)) % 1 > 0):
        raise Mistake("a capacity is not whole.\nRound it first.")
    if places.ndim:
        places = gathered(places, _select(exactly_greater(asks, 0), _rint(targets), 0))
    return places if is_whole(places.node) else places.round()


def winners(target: Like, priority: Like, among: Like | None, capacity: Like) -> Array:
    targets = _groups(target, "target")
    keys, asks = _for_each(priority, targets.size, "priority"), _mask(among, targets.size)
    lines = _Lines(keys, targets, is_reversed=True)
    ahead = lines.by_agent(lines.ahead(lines.listed(asks))[0]) + _nan_among(asks, keys, targets)
    wins = functions.where(asks, ahead < _places_for(capacity, targets, asks), 0)
    return marked_as_jumping(_as_mask(wins), keys, targets)


def random_pairs(draws: Like, group: Like, among: Like | None) -> Array:
    """Neighbours in a line of the given random order are a pair."""
    groups = _groups(group, "group")
    joins = _mask(among, groups.size)
    lines = _Lines(sized(draws), groups)
    listed = lines.listed(_rounded(joins))
    ahead, earlier = lines.ahead(listed)
    other = ahead + 1 - 2 * (ahead - 2 * mapped("floor")(ahead / 2))
    is_paired = listed * exactly_greater(lines.total(listed), other)
    found = gathered(lines.roll(listed), _select(is_paired, earlier + other, 0))
    partners = lines.by_agent(_select(is_paired, found, lines.order)) + _nan_among(joins, groups)
    return marked_as_jumping(partners, groups, joins)


def match(
    draws: Like, group: Like, other_group: Like, among: Like | None, other_among: Like | None
) -> tuple[Array, Array, Array]:
    """Both kinds stand in the same lines, where the k-th of one gets the k-th of the other."""
    own, other = _groups(group, "group"), _groups(other_group, "group")
    masks, count = (_mask(among, own.size), _mask(other_among, other.size)), own.size
    is_one_group = own.node is other.node and own.node.size == 1
    groups = own[0] if is_one_group else reductions.concatenate([own, other])
    joins = reductions.concatenate(masks)
    lines = _Lines(sized(draws), groups)
    is_first = exactly_greater(count, lines.order)

    def counted(listed: Array) -> tuple[Array, Array, Array]:
        """Return how many of each one's kind are ahead, how many of the other kind there are, and
        each one's place on the roll of the second kind."""
        firsts, seconds = listed * is_first, listed * (1 - is_first)
        ahead, (seconds_ahead, earlier) = lines.ahead(firsts)[0], lines.ahead(seconds)
        rivals = _select(is_first, ahead, seconds_ahead)
        return rivals, _select(is_first, lines.total(seconds), lines.total(firsts)), earlier + ahead

    rivals, offered, place = counted(listed := lines.listed(joins))
    fault = _nan_among(joins, groups)
    has_one = functions.where(joins, lines.by_agent(offered - rivals) + fault > 0, 0)
    has_one = marked_as_jumping(_as_mask(has_one), groups)

    if current().style == "smooth":  # Its partners go by the rounded weights.
        rivals, offered, place = counted(listed := _rounded(listed))
    gets = listed * is_first * exactly_greater(offered, rivals)
    found = gathered(lines.roll(listed * (1 - is_first)), _select(gets, place, 0))
    partners = lines.by_agent(_select(gets, found - count, 0)) + fault
    partners = elementwise(ARITHMETIC.stop_gradient, partners)
    return has_one[:count], has_one[count:], marked_as_jumping(partners[:count], groups, joins)
