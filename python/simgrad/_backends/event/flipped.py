"""Gives some discrete draws another outcome, if the parameters set their probabilities.

An output that changes with it jumps as the parameters move, however rare that outcome is.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

from simgrad import _core
from simgrad._backends.common.arithmetic import Kind
from simgrad._backends.common.distributions import DISTRIBUTIONS, Size
from simgrad._backends.event.decisions import ARITHMETIC
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.random import RandomStream, variate_of
from simgrad._backends.event.watch import users_site
from simgrad._backends.event.weights import Weights

# A comparison with a uniform number may also be a `min`, so only a lopsided one counts as a draw.
_RARE = 0.1
_EXTREMES = (1e-9, 1 - 1e-9)


class FlippedStream(RandomStream):
    """It flips the first, second, fourth, eighth and so on of the draws at each place in the code.
    To flip all might make a loop endless."""

    def __init__(self, seed: int, name: str = "", counts: Counter[Hashable] | None = None) -> None:
        super().__init__(seed, name)
        self._counts: Counter[Hashable] = Counter() if counts is None else counts

    def _substream(self, name: str) -> RandomStream:
        return FlippedStream(self._seed, name, self._counts)

    def _is_due(self, arguments: Sequence[Any]) -> bool:
        if not any(isinstance(own, _core.Scalar) for own in arguments):
            return False
        self._counts[site := users_site()] += 1
        return self._counts[site].bit_count() == 1

    def comparing(self, holds: bool, larger: Any, smaller: Any) -> bool:
        """The tape's hook, for `rng.random() < p`."""
        for u, p in ((larger, smaller), (smaller, larger)):
            if type(u) is _core.Uniform and 0 < min(p.value, 1 - p.value) < _RARE:
                return holds != self._is_due([p])
        return holds

    def _draw(self, distribution: str, size: Size, name: str | None, /, *arguments: Any) -> Any:
        if name is not None:
            return self.stream(name)._draw(distribution, size, None, *arguments)
        record, drawn = (
            DISTRIBUTIONS[distribution],
            super()._draw(distribution, size, None, *arguments),
        )
        if record.kind == Kind.REAL or type(drawn) is not int or not self._is_due(arguments):
            return drawn
        variates = (variate_of(record, itertools.repeat(u).__next__) for u in _EXTREMES)
        others = (int(record.sample(ARITHMETIC, own, *map(plain, arguments))) for own in variates)
        return next((other for other in others if other != drawn), drawn)

    def _other(self, weights: Weights, place: int) -> int:
        """Return the rarest of the other places, if a flip is due."""
        if not self._is_due(weights.totals[-1:]):
            return place
        values = weights.fixed.each
        others = (k for k, weight in enumerate(values) if k != place and weight > 0)
        return min(others, key=values.__getitem__, default=place)

    def _one_hot(self, weights: Sequence[Any], name: str | None, gumbel: float | None) -> list[Any]:
        place = self._other(
            Weights(weights), super()._one_hot(list(map(plain, weights)), name, gumbel).index(1)
        )
        return [int(k == place) for k in range(len(weights))]

    def _place(self, weights: Weights, name: str | None) -> int:
        return self._other(weights, super()._place(weights.fixed, name))
