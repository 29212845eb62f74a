"""A traced model's random draws, for all agents at once. All are made from uniform numbers."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from simgrad._backends.common.distributions import ADVICE, DISTRIBUTIONS, Distributions, Range, Size
from simgrad._backends.common.smoothing import weight_of_success
from simgrad._backends.traced import reductions
from simgrad._backends.traced.array import (
    Array,
    Like,
    Shape,
    Unsized,
    as_shape,
    broadcast,
    common_shape,
    elementwise,
    is_literal,
    is_whole,
    lift,
)
from simgrad._backends.traced.decisions import ARITHMETIC
from simgrad._backends.traced.functions import exp, log
from simgrad._backends.traced.indexing import take
from simgrad._backends.traced.nodes import Kind, Node
from simgrad._backends.traced.ranges import checked, largest, positive
from simgrad._backends.traced.shuffle import MIN_UNIFORMS_PER_CHOICE, shuffled
from simgrad._backends.traced.trace import current, do
from simgrad._backends.traced.uniforms import uniforms
from simgrad._base.mistakes import Mistake

_MAX_CHOICES_OF_ONE_UNIFORM = 2**32 // MIN_UNIFORMS_PER_CHOICE
_MAX_INTEGER = 2**51


def _box_muller(u: Node) -> Node:
    radius = do("sqrt", do("log", u) * -2.0)
    return radius * do("cos", ARITHMETIC.second_uniform(u) * (2 * math.pi))


_VARIATES: dict[str, Callable[[Node], Node]] = {
    "uniform": lambda u: u,
    "exponential": lambda u: -do("log", u),
    "log_exponential": lambda u: do("log", -do("log", u)),
    "normal": _box_muller,
}


class Random(Distributions[Array]):
    """The `rng` of `start` and `step`. Its numbers depend on the seed, the step and the agent.

    A draw has the shape `size`, or that of its arguments. If those are single numbers, it takes
    the shape of the array that it meets: `ill * rng.bernoulli(0.1)` draws once per agent, and
    `size=()` once for all. Draws are told apart by their order within their kind, or by `name`.

    Args:
        t: The step. simgrad makes the generator, and passes it to the model.
        scope: What sets its streams apart from those of the model's other generators.
    """

    def __init__(self, t: Node, scope: str) -> None:
        self._t, self._scope = t, scope
        self._streams: dict[str, Self] = {}

    def stream(self, name: str) -> Self:
        return self._streams.setdefault(name, type(self)(self._t, f"{self._scope}/({name})"))

    def spawn(self, name: str) -> Self:
        """Return a new generator with numbers of its own, as each call of a substep gets.

        Args:
            name: The name of the substep.
        """
        return type(self)(self._t, self._key(f"[{name}]", None))

    def _key(self, kind: str, name: str | None) -> str:
        if name is not None:
            return f"{self._scope}/={name}"
        counts = current().draw_counts.setdefault(self, Counter())
        counts[kind] += 1
        return f"{self._scope}/{kind}{counts[kind]}"

    def _from_uniform(
        self, kind: str, make: Callable[..., Node], size: Size, name: str | None, *arguments: Array
    ) -> Array:
        """Return `make(u, *arguments)`, where `u` has a uniform number for each agent."""
        key = self._key(kind, name)

        def at(shape: Shape) -> Array:
            u = uniforms(self._t, key, shape)
            return elementwise(make, u, *(broadcast(a, shape) for a in arguments))

        shape = common_shape(*(argument.shape for argument in arguments))
        if size is None:
            return at(shape) if shape else Unsized(at)
        return at(_checked_size(size, shape))

    def _draw(self, distribution: str, size: Size, name: str | None, /, *arguments: Like) -> Array:
        record = DISTRIBUTIONS[distribution]

        def make(u: Node, *nodes: Node) -> Any:
            return record.draw(ARITHMETIC, _VARIATES[record.variate](u), *nodes)

        kind = distribution.partition(":")[0]
        return self._from_uniform(kind, make, size, name, *_in_ranges(arguments, record.ranges))

    def _integers(self, low: Like, high: Like, size: Size, name: str | None) -> Array:
        def make(u: Node, low: Node, count: Node) -> Any:
            if largest(count) > _MAX_CHOICES_OF_ONE_UNIFORM:
                u = u + (ARITHMETIC.second_uniform(u) - 0.5) * 2.0**-32
            return DISTRIBUTIONS["integers"].draw(ARITHMETIC, u, low, count)

        first = lift(low)
        return self._from_uniform("integers", make, size, name, first, _count(first, lift(high)))

    def _permutation(self, x: Any, axis: int, name: str | None) -> Array:
        values = None if isinstance(x, range) else lift(x)
        length = len(x) if values is None else values.shape[axis]
        order = shuffled(uniforms(self._t, self._key("permutation", name), as_shape(length)))
        if values is None:
            return x.start + x.step * order if (x.start, x.step) != (0, 1) else order
        taken = take(values, order, axis)
        return Array(taken.node, taken.shape, values.is_mask)

    def _choice(self, options: Any, p: Like | None, size: Size, name: str | None) -> Array:
        values = lift(np.asarray(options) if isinstance(options, range) else options)
        if p is not None:
            return self._categorical(p, size, name, None) @ values
        index = self._integers(0, len(values), size, name)
        if isinstance(index, Unsized) and values.ndim == 1:
            return Unsized(lambda shape: take(values, index.at(shape)))
        return take(values, index)

    def _categorical(self, p: Like, size: Size, name: str | None, gumbel: float | None) -> Array:
        weights = lift(p)
        if not weights.ndim or (weights.ndim == 1 and size is None):
            raise Mistake(
                "this draw needs a row of weights for each agent, or one row and a size.\n"
                "Write size=n for a choice per agent, or size=() for one."
            )
        agents = weights.shape[:-1] if size is None else _checked_size(size, weights.shape[:-1])
        shape = (*agents, weights.shape[-1])
        negative = f"a categorical's weight is negative\n{ADVICE}"
        fault = f"a categorical's weights add up to 0 or to infinity\n{ADVICE}"
        if weights.ndim == 1 and is_literal(weights):  # One row for all is refused at once.
            checked(weights.min(), 0, math.inf, negative)
            positive(weights.sum(), fault)
        weights = checked(weights, 0, math.inf, negative)
        shares = broadcast(weights / positive(weights.sum(-1, keepdims=True), fault), shape)
        if gumbel is not None:
            noise = -log(-log(self._from_uniform("categorical", lambda u: u, shape, name)))
            return _gumbel_softmax(log(shares.clip(1e-30, None)) + noise, gumbel)
        u = self._from_uniform("categorical", lambda u: u, agents, name)[..., None]
        below = reductions.cumsum(weights, -1)
        below = below / positive(below[..., -1:], fault)

        def one_hot(passes: Callable[[Node, Node], Node]) -> Node:
            passed = elementwise(passes, below, u)
            before = passed[..., np.arange(shape[-1]) - 1] * (np.arange(shape[-1]) > 0)
            return (passed - before).full

        hard = ARITHMETIC.stop_gradient(one_hot(ARITHMETIC.greater), Kind.BINARY)
        smooth = partial(one_hot, partial(weight_of_success, ARITHMETIC))
        node = ARITHMETIC.decided(hard, (shares.node,), smooth, lambda: shares.node, "mean")
        return Array(node, shape)


def _in_ranges(arguments: tuple[Like, ...], ranges: tuple[Range, ...]) -> Iterator[Array]:
    before: Like = 0.0
    for array, own in zip(map(lift, arguments), ranges, strict=True):
        if own.is_whole and is_literal(array):
            _check_whole(array, own.fault.partition(" is ")[0])
        # The kernels of those draws know what to do with any number that is computed.
        is_checked = is_literal(array) or not (own.saturates or own.is_whole)
        if is_checked and own != Range():
            low = before if own.low is None else own.low
            array = checked(array, low, own.high, f"{own.fault}\n{ADVICE}")
        yield (before := array)


def _checked_size(size: int | Shape, shape: Shape) -> Shape:
    wanted = as_shape(size)
    if common_shape(wanted, shape) != wanted:
        raise Mistake(
            f"a draw of size {wanted} cannot be made from arguments of shape {shape}.\n"
            "Leave the size out, or give that of the result."
        )
    return wanted


def _check_whole(constant: Array, what: str) -> None:
    if not is_whole(constant.node):
        raise Mistake(f"{what} must be whole.\nRound it first.")


def _count(first: Array, end: Array) -> Array:
    """Return how many whole numbers there are to draw from, which the precision must hold."""
    trace, count = current(), end - first
    for bound in filter(is_literal, (first, end)):
        _check_whole(bound, "a bound of integers")
        if largest(bound.node) > _MAX_INTEGER:
            raise Mistake(f"a bound of integers is over {_MAX_INTEGER:,}.\nGive a smaller one.")
        trace.hold_exactly(largest(bound.node))
    fault = DISTRIBUTIONS["integers"].ranges[1].fault
    if is_literal(count):
        trace.hold_exactly(MIN_UNIFORMS_PER_CHOICE * largest(count.node))
        return checked(count, 1, math.inf, f"{fault}\n{ADVICE}")
    most = min(trace.max_whole, 2**32)
    return checked(count, 1, most, f"{fault} (or is over {most:,} above it)\n{ADVICE}")


def _gumbel_softmax(scores: Array, temperature: float) -> Array:
    fixed = elementwise(ARITHMETIC.stop_gradient, scores)

    def softmax() -> Node:
        weights = exp((scores - fixed.max(-1, keepdims=True)) / temperature)
        return (weights / weights.sum(-1, keepdims=True)).full

    hard = fixed.argmax(-1)[..., None] == np.arange(scores.shape[-1])
    node = ARITHMETIC.decided(hard.full, (scores.node,), softmax, role="draw")
    return Array(node, scores.shape)
