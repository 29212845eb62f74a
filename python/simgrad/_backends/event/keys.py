"""Keeps derivatives right where a `Scalar` is a key, as it is in `functools.cache`.

A `Scalar` finds the entry of any equal number, as sets and dicts need. But a cache's entry may be
from a plain run, from another replication, or for another parameter of the same value, and then has
the wrong derivative. So a key matches nothing once its run is over, and a run that has keys is
repeated at a point so near that only its caches can tell.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simgrad import _core
from simgrad._backends.event.decisions import KEYS, Decision
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.scalar import Scalar
from simgrad._base.arrays import Floats, concatenated
from simgrad._protocol.parameters import Parameter, typical_sizes, whole_entries

_NUDGE = 1e-10
_TOLERANCE, _NOTHING = 1e-6, 1e-8


class _SpentKey(Scalar):
    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = _core.Scalar.__hash__


class _SpentDecision(Decision):
    __slots__ = ()
    __eq__, __ne__, __hash__ = _SpentKey.__eq__, _SpentKey.__ne__, Decision.__hash__


def record(
    tape: _core.EventTape, kind: type[Scalar], x: Floats, call: Callable[[list[Any]], Any]
) -> tuple[Any, bool]:
    """Return what `call` gives on the tape, and whether it has used a `Scalar` as a key."""
    keys: dict[int, Scalar | Decision] = {}
    token = KEYS.set(keys)
    try:
        found = tape.record(kind, x.tolist(), call)
        return found, bool(keys) and any(isinstance(key, Scalar) for key in keys.values())
    finally:
        KEYS.reset(token)
        for key in keys.values():
            key.__class__ = _SpentKey if isinstance(key, Scalar) else _SpentDecision


def nudged(parameters: Sequence[Parameter], x: Floats, seed: int) -> Floats:
    """Return a point within the bounds at which no plain run has been, and no entries are equal."""
    shares = np.random.default_rng(seed).uniform(0.5, 1.0, x.size)
    step = _NUDGE * shares * typical_sizes(parameters, x) * ~whole_entries(parameters)
    is_at_top = x + step > concatenated(p.high for p in parameters)
    is_at_bottom = x - step < concatenated(p.low for p in parameters)
    return np.where(is_at_top, np.where(is_at_bottom, x, x - step), x + step)


def corrected(
    numbers: list[Any], jacobian: Floats, twins: list[Any], near_jacobian: Floats
) -> Floats:
    """Take the nearby derivatives where they differ, but not of a value that jumps on the way."""
    values, near = (np.array(list(map(plain, own)), float) for own in (numbers, twins))
    is_same = np.isclose(values, near, _TOLERANCE, _NOTHING)
    is_wrong = ~np.isclose(jacobian, near_jacobian, _TOLERANCE, 0)
    is_wrong &= np.repeat(is_same, jacobian.size // max(values.size, 1)).reshape(jacobian.shape)
    return np.where(is_wrong, near_jacobian, jacobian)
