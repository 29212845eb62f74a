"""Random numbers in sequence, as those of variates.hpp."""

import bisect
import itertools
from collections.abc import Sequence
from math import inf, log
from typing import Any, TypeVar

import numpy as np

from simgrad import _core
from simgrad._backends.event.derivatives import FUNCTIONS, chained, plain
from simgrad._base.mistakes import Mistake

Option = TypeVar("Option")

_exp, _sqrt = FUNCTIONS["exp"], FUNCTIONS["sqrt"]


class Random:
    """Each draw inverts one uniform number, and so carries the derivatives of its arguments.

    The arguments are numpy's, and single numbers.
    """

    def __init__(self, seed: int, name: str = "") -> None:
        blocks = iter(_core.Variates(seed, name).uniforms, None)
        self._next = itertools.chain.from_iterable(blocks).__next__
        self._seed, self._name = seed, name
        self._streams: dict[str, Random] = {}

    def stream(self, name: str) -> "Random":
        """Numbers for one purpose, which other draws do not shift. A name keeps its stream."""
        if name not in self._streams:
            if not isinstance(name, str) or not name:
                raise Mistake('a stream needs a name, as in rng.stream("arrivals").')
            full = f"{self._name}/{name}" if self._name else name
            self._streams[name] = Random(self._seed, full)
        return self._streams[name]

    def random(self) -> float:
        return self._next()

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> Any:
        width = high - low
        if isinstance(width, np.ndarray) and width.size > 1:
            raise _shared()
        if not 0 <= width < inf:
            raise _refusal("a uniform needs low <= high, both finite", low, high)
        return low + width * self._next()

    def exponential(self, scale: Any = 1.0) -> Any:
        """`scale` is the mean."""
        if not scale >= 0:
            raise _refusal("an exponential's mean must not be negative", scale)
        return scale * -log(self._next())

    def triangular(self, left: Any, mode: Any, right: Any) -> Any:
        if not -inf < left <= mode <= right < inf:
            raise _refusal("a triangular needs finite left <= mode <= right", left, mode, right)
        u, width = self._next(), right - left
        if not width:
            return mode
        if u * plain(width) < plain(mode) - plain(left):
            return left + _sqrt(u * width * (mode - left))
        return right - _sqrt((1 - u) * width * (right - mode))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0) -> Any:
        if isinstance(loc, np.ndarray) and loc.size > 1:
            raise _shared()
        if not scale >= 0:
            raise _refusal("a deviation must not be negative", scale)
        return loc + scale * _core.normal_quantile(self._next())

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0) -> Any:
        """The arguments are those of its logarithm."""
        return _exp(self.normal(mean, sigma))

    def weibull(self, shape: Any, scale: Any = 1.0) -> Any:
        if not (shape > 0 and scale >= 0):
            raise _refusal("a Weibull needs a positive shape and scale", shape, scale)
        return scale * _exp(log(-log(self._next())) / shape)

    def gamma(self, shape: Any, scale: Any = 1.0) -> Any:
        if not (shape > 0 and scale >= 0):
            raise _refusal("a gamma needs a positive shape and scale", shape, scale)
        u, at = self._next(), plain(shape)
        unit = _core.gamma_quantile(at, u)
        if at is shape:
            return scale * unit
        return scale * chained(shape, unit, _core.gamma_quantile_slope(at, u))

    def integers(self, low: int, high: int | None = None) -> int:
        """From `low` to one below `high`, or from 0 to one below `low`."""
        _check_plain([low, high])
        first, end = (0, low) if high is None else (low, high)
        if not first < end:
            raise _refusal("there is no whole number in this range", first, end)
        if first % 1 or end % 1:
            raise _refusal("the bounds of integers must be whole", first, end)
        return int(first) + int((end - first) * self._next())

    def choice(self, options: Sequence[Option], p: Sequence[float] | None = None) -> Option:
        """`p` is in proportion to the chances."""
        if p is None:
            return options[self.integers(len(options))]
        _check_plain(p)
        totals = list(itertools.accumulate(p))
        if not (len(p) == len(options) > 0 and min(p) >= 0 and 0 < totals[-1] < inf):
            raise Mistake("p needs a finite chance for each option, none negative and not all 0.")
        return options[bisect.bisect_right(totals, totals[-1] * self._next())]


def _refusal(rule: str, *given: Any) -> Mistake:
    return Mistake(f"{rule}, but got {', '.join(f'{x:g}' for x in given)}.\nBound the parameters.")


def _shared() -> Mistake:
    return Mistake(
        "a draw takes single numbers, as all of an array would share one random number.\n"
        "Draw once for each, in a loop."
    )


def _check_plain(arguments: Sequence[Any]) -> None:
    if any(isinstance(x, _core.Scalar) for x in arguments):
        raise Mistake(
            "a discrete draw has no pathwise derivative.\n"
            "Write sg.where(rng.random() < p, a, b), and use a smooth mode."
        )
