"""Random numbers in sequence, as those of variates.hpp."""

import bisect
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simgrad import _core
from simgrad._backends.common import smoothing
from simgrad._backends.common.arithmetic import Kind
from simgrad._backends.common.distributions import ADVICE, DISTRIBUTIONS, Distributions, Range, Size
from simgrad._backends.event.decisions import (
    ARITHMETIC,
    RUNNING,
    is_active,
    is_exact,
    outcome,
    paired,
)
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.scalar import array, as_objects, outcomes, packed, value
from simgrad._base.mistakes import Mistake

_VARIATES: dict[str, Callable[[float], float]] = {
    "uniform": float,
    "exponential": lambda u: -math.log(u),
    "log_exponential": lambda u: math.log(-math.log(u)),
    "normal": _core.normal_quantile,
}


class RandomStream(_core.UniformSequence, Distributions[Any]):
    """The `rng` of an event model, which `simgrad.events` exports as `Random`.

    Each draw inverts the stream's next uniform number, and so carries the derivatives of its
    arguments. With single numbers and no `size`, a draw is a single number.

    Args:
        seed: The replication's seed.
        name: The name of the stream. The main one has none.
    """

    def __init__(self, seed: int, name: str = "") -> None:
        super().__init__(seed, name)
        self._seed, self._name = seed, name
        self._streams: dict[str, RandomStream] = {}

    _random = Distributions.random  # The compiled `random` calls it if it has arguments.

    @property
    def is_used(self) -> bool:
        """Whether it has been drawn from, or asked for a stream."""
        return self._has_drawn or bool(self._streams)

    def stream(self, name: str) -> "RandomStream":
        if name not in self._streams:
            if not isinstance(name, str) or not name:
                raise Mistake('a stream needs a name, as in rng.stream("arrivals").')
            full = f"{self._name}/{name}" if self._name else name
            self._streams[name] = self._substream(full)
        return self._streams[name]

    def _substream(self, name: str) -> "RandomStream":
        return RandomStream(self._seed, name)

    def _draw_in_general(self, key: str, size: Size, name: str | None, *arguments: Any) -> Any:
        """Take the cases that the compiled `_draw` does not: it makes one valid, plain draw."""
        if name is not None:
            return RandomStream._draw(self.stream(name), key, size, None, *arguments)
        if size is not None or any(map(np.ndim, arguments)):
            return _each(lambda *own: self._draw(key, None, None, *own), size, arguments)
        distribution = DISTRIBUTIONS[key]
        numbers = [x if is_active(x) else float(x) for x in arguments]
        if distribution.kind != Kind.REAL:
            values = list(map(value, numbers))  # This also tells a `Watch` of the decision.
            numbers = values if is_exact() else numbers
        _check_ranges(numbers, distribution.ranges)
        variate = _VARIATES[distribution.variate](self._uniform())
        drawn = distribution.draw(ARITHMETIC, variate, *numbers)
        if distribution.kind == Kind.REAL and any(map(is_active, outcomes(numbers))):
            return drawn
        # A count may serve as an index, so it must be in the range that the exact outcomes give it.
        sample = _COUNTS.get(key, distribution.sample)
        return paired(sample(ARITHMETIC, variate, *map(outcome, numbers)), drawn)

    def _integers(self, low: Any, high: Any, size: Size, name: str | None) -> Any:
        try:
            count = high - low
        except TypeError:  # A bound is a list.
            count = np.subtract(high, low)
        return self._draw("integers", size, name, low, count)

    def _categorical(self, p: Any, size: Size, name: str | None, gumbel: float | None) -> Any:
        weights = as_objects(p)
        if not weights.ndim:
            raise Mistake("categorical needs a row of weights.\nFor one event, use bernoulli.")
        shape = weights.shape[:-1] if size is None else _shape(size)
        rows = np.broadcast_to(weights, (*shape, weights.shape[-1])).reshape(-1, weights.shape[-1])
        drawn = [x for row in rows.tolist() for x in self._one_hot(row, name, gumbel)]
        return _array_of(drawn).reshape(*shape, -1)

    def _one_hot(self, weights: Sequence[Any], name: str | None, gumbel: float | None) -> list[Any]:
        totals, ops = _running_totals(weights), ARITHMETIC
        is_smooth = RUNNING.get().name == "smooth"
        shares = [weight / totals[-1] for weight in weights]
        if gumbel is None:
            u = self._draw("random", None, name)
            chosen = bisect.bisect_right(totals, totals[-1] * u)
            passed = [
                smoothing.weight_of_success(ops, total / totals[-1], u)
                for total in totals
                if is_smooth
            ]
            smooth = list(map(operator.sub, passed, [0.0, *passed]))
        else:
            noise = [math.log(self._draw("exponential", None, name, 1.0)) for _ in shares]
            scores = [
                ops.log(ops.maximum(s, 1e-30)) - e for s, e in zip(shares, noise, strict=True)
            ]
            chosen = scores.index(max(scores))
            odds = [ops.exp((score - plain(scores[chosen])) / gumbel) for score in scores]
            shares = smooth = [own / sum(odds) for own in odds]
        return [
            ops.decided(int(k == chosen), (share,), lambda k=k: smooth[k], lambda own=share: own)
            for k, share in enumerate(shares)
        ]

    def _permutation(self, x: Any, axis: int, name: str | None) -> Any:
        stream, values = self if name is None else self.stream(name), np.asarray(x)
        order = [0] * values.shape[axis]
        for i in range(len(order)):
            j = stream._draw("integers", None, None, 0, i + 1)
            order[i] = order[j]
            order[j] = i
        return np.take(values, order, axis)

    def _choice(self, options: Any, p: Any, size: Size, name: str | None) -> Any:
        if size is not None:
            return _each(lambda: self._choice(options, p, None, name), size, ())
        if p is None:
            return options[self._draw("integers", None, name, 0, len(options))]
        if len(p) != len(options):
            raise Mistake(
                f"choice has {len(options)} options, and {len(p)} weights.\nGive one each."
            )
        if not is_exact() and any(map(is_active, p)) and all(map(_is_number, options)):
            return sum(map(operator.mul, self._one_hot(p, name, None), options))
        totals = _running_totals(p)
        u = self.random() if name is None else self.random(name=name)
        return options[bisect.bisect_right(totals, totals[-1] * u)]


def _is_number(x: object) -> bool:
    return is_active(x) or isinstance(x, int | float | np.number)


def _check_ranges(numbers: Sequence[Any], ranges: Sequence[Range]) -> None:
    for k, (x, own) in enumerate(zip(map(plain, numbers), ranges, strict=True)):
        involved = numbers[k - (own.low is None) : k + 1]
        may_overstep = RUNNING.get().name == "smooth" and any(map(is_active, involved))
        least = plain(involved[0]) if own.low is None else own.low
        if math.isnan(x) or not (least <= x <= own.high or own.saturates or may_overstep):
            given = ", ".join(f"{plain(number):g}" for number in involved)
            raise Mistake(f"{own.fault}: it got {given}.\nBound the parameters, or use np.clip.")


def _running_totals(weights: Sequence[Any]) -> list[Any]:
    totals = list(itertools.accumulate(weights))
    if not (min(weights) >= 0 and 0 < totals[-1] < math.inf):
        raise Mistake(f"p needs finite weights, none negative and not all 0.\n{ADVICE}")
    return totals


def _shape(size: Any) -> tuple[int, ...]:
    lengths = list(map(outcome, size if isinstance(size, tuple | list) else [size]))
    if not all(_is_number(n) and n >= 0 and n % 1 == 0 for n in lengths):
        raise Mistake(f"{size} is no size.\nGive one or more whole numbers.")
    return tuple(map(int, lengths))


def _each(draw: Callable[..., Any], size: Size, arguments: Sequence[Any]) -> Any:
    """Draw once for each place of an array, in reading order."""
    shape = np.broadcast_shapes(*map(np.shape, arguments)) if size is None else _shape(size)
    columns = [np.broadcast_to(as_objects(x), shape).flat for x in arguments]
    drawn = _array_of([draw(*map(next, columns)) for _ in range(math.prod(shape))])
    return drawn.reshape((*shape, *drawn.shape[1:]))[()]


def _array_of(drawn: list[Any]) -> Any:
    """An array of floats would lose the derivatives, and the mark of a standard uniform draw."""
    is_marked = not is_exact() and any(map(ARITHMETIC.is_uniform, drawn))
    return (
        array(drawn)
        if is_marked
        else packed(array(drawn), None)
        if any(map(is_active, drawn))
        else np.array(drawn)
    )


def _plain_integer(ops: object, u: float, low: float, count: float) -> int:
    if low % 1 or count % 1:
        raise Mistake("the bounds of integers must be whole.\nRound them first.")
    return int(low) + int(count * u)


def _as_int(sample: Callable[..., float]) -> Callable[..., int]:
    return lambda *arguments: int(sample(*arguments))


# A discrete draw from plain numbers is an `int`.
_COUNTS: dict[str, Callable[..., Any]] = {
    key: _as_int(own.sample) for key, own in DISTRIBUTIONS.items() if own.kind != Kind.REAL
}
_COUNTS["integers"] = _plain_integer
for _key, _own in DISTRIBUTIONS.items():
    _core.add_sampler(
        _key,
        _COUNTS.get(_key, _own.sample if _own.ranges else None),
        ARITHMETIC,
        _own.variate,
        [(math.nan if low is None else low, high) for low, high, *_ in _own.ranges],
        _own.kind == Kind.REAL,
    )
