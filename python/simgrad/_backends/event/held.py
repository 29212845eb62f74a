"""Draws whose outcomes are held fixed, so that the parameters act through their likelihood.

Such a draw is a plain number, and the derivatives of its log-density go to the score. A standard
uniform number that is compared with a parameter is a draw of the interval that it lies in.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from simgrad import _core
from simgrad._backends.common.distributions import DISTRIBUTIONS, Size
from simgrad._backends.common.rng import Distributions
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.random import RandomStream
from simgrad._backends.event.weights import Weights

_Scalar, _draw = _core.Scalar, RandomStream._draw


class Likelihood:
    """What the held draws of one replication add up to.

    Given an `earlier` one that `is_kept`, each draw repeats its outcome, wherever the parameters
    are. A uniform number then lies elsewhere in its interval, which shows if its value matters too.

    Attributes:
        rng: The replication's generator.
        edges: The arguments that have made some outcome impossible, as a probability of 0 does.
        intervals: The uniform numbers that were compared with a parameter.
    """

    def __init__(
        self, seed: int, earlier: "Likelihood | None" = None, is_kept: bool = False
    ) -> None:
        self.edges: list[Any] = []
        self.intervals: list[_Uniform] = []
        self.outcomes: dict[str, list[Any]] = defaultdict(list)
        self.earlier, self.is_kept = earlier, is_kept
        self.linear: Any = 0.0
        self.rng = _HeldStream(self, seed, "")

    def logarithm(self) -> Any:
        """Return a number that has the derivatives of the log-likelihood, but not its value."""
        total = self.linear
        for own in self.intervals:
            total += (own.high - own.low) / (plain(own.high) - plain(own.low))
        return total

    def repeated(self, stream: str) -> Iterator[Any] | None:
        return None if self.earlier is None else iter(self.earlier.outcomes[stream])


def comparing(otherwise: Callable[[bool, Any, Any], bool] | None) -> Callable[..., bool]:
    """Return the tape's hook, which sees `p > u`. Other comparisons go to `otherwise`."""

    def compare(holds: bool, larger: Any, smaller: Any) -> bool:
        if type(smaller) is _Uniform:
            return smaller.is_below(larger, holds)
        if type(larger) is _Uniform:
            return not larger.is_below(smaller, not holds)
        return otherwise(holds, larger, smaller) if otherwise else holds

    return compare


def _comparison(relation: Callable[[Any, Any], Any], is_less: bool) -> Any:
    def method(self: "_Uniform", other: Any) -> Any:
        if isinstance(other, _Scalar):
            return self.is_below(other, relation(float(self), plain(other)) == is_less) == is_less
        holds = relation(float(self), other)
        if isinstance(other, float | int):
            self.narrow(other, holds == is_less)
        return holds

    return method


class _Uniform(float):
    """A standard uniform number, which its comparisons have shown to lie from `low` to `high`."""

    low: Any = 0.0
    high: Any = 1.0
    sides: list[bool] | None = None
    repeated: Iterator[bool] | None = None
    likelihood: Likelihood

    __lt__, __le__ = _comparison(operator.lt, True), _comparison(operator.le, True)
    __gt__, __ge__ = _comparison(operator.gt, False), _comparison(operator.ge, False)

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return float, (float(self),)

    def narrow(self, threshold: Any, is_below: bool) -> None:
        if is_below and plain(threshold) < plain(self.high):
            self.high = threshold
        elif not is_below and plain(threshold) > plain(self.low):
            self.low = threshold

    def is_below(self, threshold: Any, holds: bool) -> bool:
        """Note a comparison with a parameter, and return its outcome."""
        if self.repeated is not None:
            return next(self.repeated, holds)
        if self.sides is None:
            self.sides = []
            self.likelihood.intervals.append(self)
        self.sides.append(holds)
        for end in (self.low, self.high):
            if plain(threshold) == plain(end):
                self.likelihood.edges.append(threshold - end)
        self.narrow(threshold, holds)
        return holds

    def mirrored(self) -> "_Uniform":
        twin = _Uniform(plain(self.low) + plain(self.high) - self if self.sides else self)
        twin.repeated = iter(self.sides or ())
        return twin


class _HeldStream(RandomStream):
    random = Distributions.random  # The compiled one would not go through `_draw`.

    def __init__(self, likelihood: Likelihood, seed: int, name: str) -> None:
        super().__init__(seed, name)
        self._likelihood = likelihood
        self._last_weights: Weights | None = None
        self._outcomes, self._repeated = likelihood.outcomes[name], likelihood.repeated(name)

    def _substream(self, name: str) -> RandomStream:
        return _HeldStream(self._likelihood, self._seed, name)

    def _held(self, kind: object, drawn: Any) -> Any:
        if self._repeated is None:
            self._outcomes.append((kind, drawn))
            return drawn
        earlier, outcome = next(self._repeated, (None, None))
        return outcome if earlier == kind else drawn

    def _draw(self, distribution: str, size: Size, name: str | None, /, *arguments: Any) -> Any:
        if name is not None:
            return self.stream(name)._draw(distribution, size, None, *arguments)
        for own in arguments:
            if size is None and isinstance(own, _Scalar):
                return self._scored(distribution, arguments)
        drawn = _draw(self, distribution, size, None, *arguments)
        if type(drawn) is not _core.Uniform:
            return drawn
        uniform = _Uniform(drawn)
        uniform.likelihood = self._likelihood
        held = self._held(_Uniform, uniform) if self._likelihood.is_kept else uniform
        return held if held is uniform else held.mirrored()

    def _scored(self, key: str, arguments: tuple[Any, ...]) -> Any:
        """A draw whose range moves with a parameter is not held, and keeps its derivatives."""
        record, likelihood, values = DISTRIBUTIONS[key], self._likelihood, []
        for own in arguments:
            if isinstance(own, _Scalar):
                values.append(own.value)
            elif type(own) is float or not np.ndim(own):
                values.append(own)
            else:  # Each of the array's draws comes back here.
                return _draw(self, key, None, None, *arguments)
        is_moved = record.ranges[0].is_whole and isinstance(arguments[0], _Scalar)
        if record.score is None or is_moved or record.is_degenerate(*values):
            return _draw(self, key, None, None, *arguments)
        drawn = _draw(self, key, None, None, *values)
        if likelihood.is_kept:
            drawn = self._held(key, drawn)
        if self._repeated is None:
            for own, derivative in zip(arguments, record.score(drawn, *values), strict=True):
                if isinstance(own, _Scalar):
                    if math.isnan(derivative):
                        likelihood.edges.append(own)
                    else:
                        likelihood.linear += own * derivative
        return drawn

    def _one_hot(self, weights: Sequence[Any], name: str | None, gumbel: float | None) -> list[Any]:
        drawn = super()._one_hot(list(map(plain, weights)), name, gumbel)
        place = self._picked(Weights(weights), drawn.index(1))
        return [int(k == place) for k in range(len(drawn))]

    def _place(self, weights: Weights, name: str | None) -> int:
        return self._picked(weights, super()._place(weights.fixed, name))

    def _picked(self, weights: Weights, place: int) -> int:
        if isinstance(total := weights.totals[-1], _Scalar):
            place, likelihood = self._held(len(weights.each), place), self._likelihood
            if self._repeated is None:
                weight = weights.each[place]
                likelihood.linear += weight / plain(weight) - total / total.value
                if weights is not self._last_weights:
                    likelihood.edges += [
                        w for w in weights.each if isinstance(w, _Scalar) and not w
                    ]
                    self._last_weights = weights
        return place
