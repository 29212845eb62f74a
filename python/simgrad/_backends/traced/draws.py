"""Random draws, each with its rule for gradients. All are made from uniform numbers."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from simgrad._backends.traced import decisions, reductions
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
from simgrad._backends.traced.decisions import complement, decided
from simgrad._backends.traced.functions import exp, log
from simgrad._backends.traced.nodes import Kind, Node, Traits
from simgrad._backends.traced.ranges import GUARD, checked, largest, positive
from simgrad._backends.traced.trace import current, do
from simgrad._base.errors import check_positive
from simgrad._base.mistakes import Mistake

Size = int | Shape | None
Uniforms = Callable[[int], Node]

# With fewer uniform numbers for each whole one, some would be noticeably likelier than others.
_MIN_UNIFORMS_PER_CHOICE = 16
_MAX_CHOICES_OF_ONE_UNIFORM = 2**32 // _MIN_UNIFORMS_PER_CHOICE
_MAX_INTEGER = 2**51
# A probability that is computed may miss its range by this much.
_ROUNDING = 1e-6


class Random:
    """The `rng` of `start` and `step`. Its numbers depend on the seed, the step and the agent.

    A draw has the shape `size`, or that of its arguments. If those are single numbers, it takes
    the shape of the array that it meets: `ill * rng.bernoulli(0.1)` draws once per agent, and
    `size=()` once for all. Draws are told apart by their order within their kind, or by `name`.
    """

    def __init__(self, t: Node, scope: str) -> None:
        self._t = t
        self._scope = scope
        self._counts: Counter[str] = Counter()

    def _within(self, scope: str) -> "Random":
        return Random(self._t, self._stream(f"[{scope}]", None))

    def _stream(self, kind: str, name: str | None) -> str:
        if name is not None:
            return f"{self._scope}/={name}"
        self._counts[kind] += 1
        return f"{self._scope}/{kind}{self._counts[kind]}"

    def _draw(
        self, kind: str, make: Callable[..., Node], size: Size, name: str | None, *given: Like
    ) -> Array:
        """`make(uniforms, *arguments)`, where `uniforms(k)` is the k-th number of each agent."""
        stream, arguments = self._stream(kind, name), [lift(value) for value in given]

        def at(shape: Shape) -> Array:
            def uniforms(k: int) -> Node:
                return do("uniform", self._t, size=math.prod(shape), detail=f"{stream}#{k}")

            return Array(make(uniforms, *(broadcast(a, shape)._node for a in arguments)), shape)

        shape = common_shape(*(argument.shape for argument in arguments))
        if size is None:
            return at(shape) if shape else Unsized(at)
        return at(_checked_size(size, shape))

    def uniform(
        self, low: Like = 0.0, high: Like = 1.0, size: Size = None, *, name: str | None = None
    ) -> Array:
        """Its gradient is pathwise, as are those of `normal`, `exponential` and `gamma`."""

        def make(uniforms: Uniforms, low: Node, width: Node) -> Node:
            return do("add", low, do("multiply", width, uniforms(0)))

        fault = f"a uniform's high - low is negative or infinite\n{GUARD}"
        width = checked(lift(high) - low, 0, float(np.finfo(current().dtype).max), fault)
        return self._draw("uniform", make, size, name, low, width)

    def integers(
        self, low: Like, high: Like | None = None, size: Size = None, *, name: str | None = None
    ) -> Array:
        """From `low` to one below `high`, or from 0 to one below `low`. It is a `floor`."""

        def make(uniforms: Uniforms, low: Node, count: Node) -> Node:
            u = uniforms(0)
            if largest(count) > _MAX_CHOICES_OF_ONE_UNIFORM:
                u = do("add", u, do("multiply", do("subtract", uniforms(1), 0.5), 2.0**-32))
            place = do("minimum", do("multiply", count, u), do("subtract", count, 0.5))
            if is_whole(low) and not low.traits.soft:  # Added first, it would round the place.
                return do("add", low, decisions.floor(place))
            return decisions.floor(do("add", low, place))

        first, end = map(lift, (0, low) if high is None else (low, high))
        return self._draw("integers", make, size, name, first, _count_between(first, end))

    def normal(
        self, loc: Like = 0.0, scale: Like = 1.0, size: Size = None, *, name: str | None = None
    ) -> Array:
        def make(uniforms: Uniforms, loc: Node, scale: Node) -> Node:
            radius = do("sqrt", do("multiply", do("log", uniforms(0)), -2.0))
            unit = do("multiply", radius, do("cos", do("multiply", uniforms(1), 2 * math.pi)))
            return do("add", loc, do("multiply", scale, unit))

        return self._draw("normal", make, size, name, loc, _from_0(scale, "a normal's scale"))

    def exponential(
        self, scale: Like = 1.0, size: Size = None, *, name: str | None = None
    ) -> Array:
        """`scale` is the mean."""

        def make(uniforms: Uniforms, scale: Node) -> Node:
            return do("multiply", do("negative", scale), do("log", uniforms(0)))

        return self._draw("exponential", make, size, name, _from_0(scale, "an exponential's scale"))

    def gamma(
        self, shape: Like, scale: Like = 1.0, size: Size = None, *, name: str | None = None
    ) -> Array:
        def make(uniforms: Uniforms, shape: Node, scale: Node) -> Node:
            return do("multiply", scale, do("gamma", shape, uniforms(0)))

        arguments = _from_0(shape, "a gamma's shape"), _from_0(scale, "a gamma's scale")
        return self._draw("gamma", make, size, name, *arguments)

    def bernoulli(
        self,
        p: Like,
        size: Size = None,
        *,
        name: str | None = None,
        scale: float = 1.0,
        gumbel: float | None = None,
    ) -> Array:
        """1 with probability p. Going back it counts as p. Smoothed, it keeps its mean exactly.

        `scale` is a typical p, to which the slope refers. `gumbel` is a temperature, and asks for
        the Gumbel-softmax rule, which overstates the gradient of a rare event.
        """

        def make(uniforms: Uniforms, p: Node) -> Node:
            u = uniforms(0)
            hard = do("greater", p, u)
            if gumbel is not None:
                return decided(hard, (p,), lambda: _gumbel_weight(p, u, gumbel), role="draw")
            return decided(
                hard, (p,), lambda: _weight(p, u, scale), lambda: do("chance", p), "mean"
            )

        check_positive("scale", scale)
        _check_temperature(gumbel)
        chance = lift(p)
        if is_literal(chance):
            chance = _probability(chance, "a Bernoulli's p")
        return self._draw("bernoulli", make, size, name, chance)

    def poisson(self, mean: Like, size: Size = None, *, name: str | None = None) -> Array:
        """Going back it counts as its mean. Smoothed, it is a gamma with that mean and variance."""

        def make(uniforms: Uniforms, mean: Node) -> Node:
            u = uniforms(0)
            hard = do("poisson", mean, u)
            return decided(hard, (mean,), lambda: do("gamma", mean, u), lambda: mean, "mean")

        return self._draw("poisson", make, size, name, _from_0(mean, "a Poisson's mean"))

    def binomial(self, n: Like, p: Like, size: Size = None, *, name: str | None = None) -> Array:
        """Going back it counts as its mean. Smoothed, it is n times a beta with that mean."""

        def make(uniforms: Uniforms, n: Node, p: Node) -> Node:
            chance = do("chance", p)

            def beta() -> Node:
                weight = do("maximum", do("subtract", n, 1.0), 1.0)  # For the same variance.
                yes = do("gamma", do("multiply", weight, chance), uniforms(0))
                no = do("gamma", do("multiply", weight, complement(chance)), uniforms(1))
                return do("multiply", n, do("divide", yes, do("add", yes, no)))

            hard = do("binomial", n, p, uniforms(0))
            return decided(hard, (n, p), beta, lambda: do("multiply", n, chance), "mean")

        trials = lift(n)
        if is_literal(trials):
            _check_whole(trials, "a binomial's n")
            trials = _from_0(trials, "a binomial's n")
        return self._draw("binomial", make, size, name, trials, _probability(p, "a binomial's p"))

    def categorical(
        self, p: Like, size: Size = None, *, name: str | None = None, gumbel: float | None = None
    ) -> Array:
        """One of the last axis of `p`, in proportion to it, as a 1 among 0s on that axis.

        `size` leaves that axis out. The rules are those of `bernoulli`.
        """
        _check_temperature(gumbel)
        weights = lift(p)
        if not weights.ndim or (weights.ndim == 1 and size is None):
            raise Mistake(
                "categorical needs a row of chances for each agent, or one row and a size.\n"
                "Write size=n for a choice per agent, or size=() for one."
            )
        agents = weights.shape[:-1] if size is None else _checked_size(size, weights.shape[:-1])
        shape = (*agents, weights.shape[-1])
        what = "a categorical's weight"
        fault = f"{what}s add up to 0 or to infinity\n{GUARD}"
        if weights.ndim == 1 and is_literal(weights):  # One row for all is refused at once.
            _from_0(weights.min(), what)
            positive(weights.sum(), fault)
        weights = _from_0(weights, what)
        shares = broadcast(weights / positive(weights.sum(-1, keepdims=True), fault), shape)
        if gumbel is not None:
            noise = -log(-log(self._draw("categorical", lambda u: u(0), shape, name)))
            return _gumbel_choice(log(shares.clip(1e-30, None)) + noise, gumbel)
        u = self._draw("categorical", lambda uniforms: uniforms(0), agents, name)[..., None]
        below = reductions.cumsum(weights, -1)
        below = below / positive(below[..., -1:], fault)

        def one_hot(passes: Callable[[Node, Node], Node]) -> Node:
            passed = elementwise(passes, below, u)
            before = passed[..., np.arange(shape[-1]) - 1] * (np.arange(shape[-1]) > 0)
            return (passed - before)._full

        hard = _binary(one_hot(lambda p, u: do("greater", p, u)))
        node = decided(
            hard, (shares._node,), lambda: one_hot(_weight), lambda: shares._node, "mean"
        )
        return Array(node, shape)


def _checked_size(size: int | Shape, shape: Shape) -> Shape:
    wanted = as_shape(size)
    if common_shape(wanted, shape) != wanted:
        raise Mistake(
            f"a draw of size {wanted} cannot be made from arguments of shape {shape}.\n"
            "Leave the size out, or give that of the result."
        )
    return wanted


def _from_0(value: Like, what: str) -> Array:
    return checked(value, 0, math.inf, f"{what} is negative\n{GUARD}")


def _probability(value: Like, what: str) -> Array:
    return checked(value, -_ROUNDING, 1 + _ROUNDING, f"{what} is not from 0 to 1\n{GUARD}")


def _check_whole(constant: Array, what: str) -> None:
    if not is_whole(constant._node):
        raise Mistake(f"{what} must be whole.\nRound it first.")


def _check_temperature(temperature: float | None) -> None:
    if temperature is not None:
        check_positive("gumbel", temperature)


def _count_between(first: Array, end: Array) -> Array:
    trace, count = current(), end - first
    for bound in filter(is_literal, (first, end)):
        _check_whole(bound, "a bound of integers")
        if largest(bound._node) > _MAX_INTEGER:
            raise Mistake(f"a bound of integers is over {_MAX_INTEGER:,}.\nGive a smaller one.")
        trace.hold_exactly(largest(bound._node))
    fault = "integers has no number to draw, as high is not above low"
    if is_literal(count):
        trace.hold_exactly(_MIN_UNIFORMS_PER_CHOICE * largest(count._node))
        return checked(count, 1, math.inf, f"{fault}\n{GUARD}")
    most = min(trace.max_whole, 2**32)
    return checked(count, 1, most, f"{fault} (or is over {most:,} above it)\n{GUARD}")


def _binary(node: Node) -> Node:
    return current().do("frozen", node, traits=Traits(Kind.BINARY))


def _weight(p: Node, u: Node, scale: float = 1.0) -> Node:
    """That of `bernoulli` in draws.hpp: a logistic in u, placed so that its mean is p."""
    slope, chance = do("divide", current().slope, scale), do("chance", p)
    lead = do("multiply", do("subtract", chance, u), slope)

    def odds(share: Node, lead: Node) -> Node:
        saturating = do("expm1", do("multiply", share, do("negative", slope)))
        return do("multiply", saturating, do("logistic", lead))

    yes, no = odds(chance, lead), odds(complement(chance), do("negative", lead))
    return decisions.rounded_off(do("divide", yes, do("add", yes, no)))


def _gumbel_weight(p: Node, u: Node, temperature: float) -> Node:
    def logit(x: Node) -> Node:
        return do("subtract", *(do("log", do("maximum", y, 1e-30)) for y in (x, complement(x))))

    return do("logistic", do("divide", do("subtract", logit(p), logit(u)), temperature))


def _gumbel_choice(scores: Array, temperature: float) -> Array:
    fixed = elementwise(decisions.frozen, scores)

    def softmax() -> Node:
        weights = exp((scores - fixed.max(-1, keepdims=True)) / temperature)
        return (weights / weights.sum(-1, keepdims=True))._full

    hard = fixed.argmax(-1)[..., None] == np.arange(scores.shape[-1])
    return Array(decided(hard._full, (scores._node,), softmax, role="draw"), scores.shape)
