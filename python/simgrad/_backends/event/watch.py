"""Watches one replication: which of its decisions are closest to a tie, and what it draws."""

import bisect
import contextvars
import functools
import math
import sys
from collections import defaultdict
from collections.abc import Hashable
from typing import Any

from simgrad import _core
from simgrad._backends.common.distributions import Size
from simgrad._backends.event import scalar as _scalar
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.random import RandomStream
from simgrad._backends.event.scalar import Scalar
from simgrad._base.mistakes import SIMPY, is_users

WATCH: contextvars.ContextVar["Watch | None"] = contextvars.ContextVar("watch", default=None)

_KEPT_AT_A_SITE = 3
_MAX_STREAMS = 64
# Two sides that differ by rounding alone are one number, reached in two ways.
_ROUNDING = 1e-11
_NUMBERS = (Scalar, float, int)

_value: Any = vars(_core.Scalar)["value"].__get__


@functools.cache
def _decides(file: str) -> bool:
    """SimPy compares times, levels and priorities on the user's behalf."""
    return is_users(file) or file.startswith(SIMPY)


def _number(x: Any) -> Any:
    """As `plain`, but unnoticed by a `WatchedScalar`."""
    return _value(x) if isinstance(x, Scalar) else x


def users_site() -> Hashable:
    frame: Any = sys._getframe(2)
    while frame.f_back and not _decides(frame.f_code.co_filename):
        frame = frame.f_back
    return id(frame.f_code), frame.f_lasti


class Watch:
    """The comparisons of one replication that are closest to a tie, and its draws.

    With `aligns`, each distribution has a stream of its own. That leaves the model's law as it is,
    but two events that change places no longer swap their random numbers. Only if it `lists` does
    it keep its `draws`, which is slow. With a `tail`, the first uniform number at each place in the
    code is that one, so that the run takes rare paths. If it `flips`, the model is to give some of
    the discrete draws that depend on parameters another outcome.
    """

    def __init__(
        self,
        seed: int,
        aligns: bool,
        lists: bool = False,
        tail: float | None = None,
        flips: bool = False,
    ) -> None:
        self.draws: list[str] = []
        self.decisions = 0
        self.reads_values = False
        self.seed, self.flips, self._aligns, self._tail = seed, flips, aligns, tail
        self.rng: Any = RandomStream(seed) if tail is None else _TailStream(self, "")
        if aligns or lists:
            self.rng = _WatchedStream(self, "")
        self._drawn_at: set[Hashable] = set()
        self._sites: dict[Hashable, list[tuple[float, Any, Any]]] = defaultdict(list)
        self._widest: dict[Hashable, float] = {}
        self._kinds: dict[Hashable, str] = {}
        self._varying = 0
        self._streams: dict[str, RandomStream] = {}

    def anew(self) -> "Watch":
        """Return a watch whose `rng` gives the same numbers again."""
        return Watch(self.seed, self._aligns, tail=self._tail)

    def comparing(self, holds: bool, larger: Any, smaller: Any) -> bool:
        self.note(users_site(), larger, smaller)
        return holds

    def forced(self, u: Any) -> Any:
        """Return the uniform number that the model is to get in place of `u`."""
        if (
            self._tail is None
            or not isinstance(u, float)
            or (site := users_site()) in self._drawn_at
        ):
            return u
        self._drawn_at.add(site)
        return type(u)(self._tail)

    def note(self, site: Hashable, a: Any, b: Any) -> None:
        self.decisions += 1
        first = _value(a) if isinstance(a, Scalar) else a
        gap = abs(first - (_value(b) if isinstance(b, Scalar) else b))
        if gap < self._widest.get(site, math.inf) and gap > _ROUNDING * abs(first):
            kept = self._sites[site]
            bisect.insort(kept, (gap, a, b), key=lambda entry: entry[0])
            if len(kept) > _KEPT_AT_A_SITE:
                self._widest[site] = kept.pop()[0]

    def closest(self) -> list[tuple[Hashable, Any, Any]]:
        """Return a few comparisons from each place in the code."""
        return [(site, a, b) for site, own in self._sites.items() for _, a, b in own]

    def stream_for(self, name: str, distribution: str, arguments: tuple[Any, ...]) -> RandomStream:
        numbers = [_number(x) for x in arguments if isinstance(x, _NUMBERS)]
        kind = self._kinds.get(key := (name, distribution, *numbers), name)
        if kind is name and len(self._kinds) < _MAX_STREAMS:
            # An argument that moves with the parameters is known by when it first appears.
            varies = any(isinstance(x, Scalar) for x in arguments)
            self._varying += varies
            kind = self._kinds[key] = f"{name}/{self._varying if varies else key}"
        self.draws.append(kind)
        name = kind if self._aligns else name
        if name not in self._streams:
            self._streams[name] = RandomStream(self.seed, name)
        return self._streams[name]


class _TailStream(RandomStream):
    def __init__(self, watch: Watch, name: str) -> None:
        super().__init__(watch.seed, name)
        self._watch = watch

    def _substream(self, name: str) -> RandomStream:
        return _TailStream(self._watch, name)

    def random(self, size: Size = None, *, name: str | None = None) -> Any:
        return self._watch.forced(self._draw("random", size, name))

    def bernoulli(self, p: Any, size: Size = None, **options: Any) -> Any:
        if size is None and not options and type(p) is float and 0 <= p <= 1:
            return int(self.random() < p)
        return super().bernoulli(p, size, **options)


class _WatchedStream(_TailStream):
    def __init__(self, watch: Watch, name: str) -> None:
        self._watch, self._name = watch, name

    def stream(self, name: str) -> "_WatchedStream":
        return _WatchedStream(self._watch, f"{self._name}/{name}")

    def _draw(self, distribution: str, size: Size, name: str | None, /, *arguments: Any) -> Any:
        own = self._name if name is None else f"{self._name}/{name}"
        stream = self._watch.stream_for(own, distribution, arguments)
        return RandomStream._draw(stream, distribution, size, None, *arguments)


class WatchedScalar(Scalar):
    """It tells when the model rounds it or takes its value, after which a decision is unseen."""

    __slots__ = ()

    @property
    def value(self) -> float:
        frame = sys._getframe(1)
        file = (frame.f_back if frame.f_code is plain.__code__ and frame.f_back else frame).f_code
        if (file.co_filename == _scalar.__file__ or is_users(file.co_filename)) and (
            watch := WATCH.get()
        ):
            watch.reads_values = True
            watch.decisions += 1
        return float(_value(self))

    def __eq__(self, other: object) -> Any:
        return _noted(super().__eq__(other), True)

    def __ne__(self, other: object) -> Any:
        return _noted(super().__ne__(other), False)

    def __bool__(self) -> bool:
        return bool(_noted(_value(self) != 0, False))

    __hash__ = Scalar.__hash__


def _noted(result: Any, at_a_tie: bool) -> Any:
    """Real numbers are equal only where a `max` or the like makes them so, and that can end."""
    if result is at_a_tie and _decides(sys._getframe(2).f_code.co_filename) and (w := WATCH.get()):
        w.reads_values = True
    return result
