"""Gives some discrete draws another outcome, if the parameters set their probabilities.

An output that changes with it jumps as the parameters move, however rare that outcome is.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

from simgrad import _core
from simgrad._backends.common.arithmetic import Kind
from simgrad._backends.common.distributions import DISTRIBUTIONS, Size
from simgrad._backends.event.decisions import ARITHMETIC
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.random import RandomStream
from simgrad._backends.event.watch import users_site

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
        others = (int(record.sample(ARITHMETIC, u, *map(plain, arguments))) for u in _EXTREMES)
        return next((other for other in others if other != drawn), drawn)

    def _other(self, weights: Sequence[Any], place: int) -> int:
        """Return the rarest of the other places, if a flip is due."""
        others = [k for k, weight in enumerate(weights) if k != place and plain(weight) > 0]
        return (
            min(others, key=lambda k: plain(weights[k]))
            if others and self._is_due(weights)
            else place
        )

    def _one_hot(self, weights: Sequence[Any], name: str | None, gumbel: float | None) -> list[Any]:
        place = self._other(
            weights, super()._one_hot(list(map(plain, weights)), name, gumbel).index(1)
        )
        return [int(k == place) for k in range(len(weights))]

    def _choice(self, options: Any, p: Any, size: Size, name: str | None) -> Any:
        if size is not None or p is None:
            return super()._choice(options, p, size, name)
        place = super()._choice(range(len(options)), list(map(plain, p)), None, name)
        return options[self._other(p, place)]
