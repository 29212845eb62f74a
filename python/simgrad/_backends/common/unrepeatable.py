"""Finds out why two runs of a function on one seed differ."""

import contextlib
import functools
import gc
import random
import sys
import warnings
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any, NoReturn, Self

from simgrad._backends.common.generators import line_of_shared_draw, lines_where
from simgrad._base.mistakes import error_at, first_line_of

NOT_REPEATABLE = (
    "this function draws from {}, so its runs cannot be repeated.\n"
    "Draw from its second argument, as in rng.exponential(mean)."
)
SHARED_GENERATOR = (
    "this function draws from `random` or `np.random`, or seeds them. All threads share those "
    "generators, so even with a seed a run is not sure to repeat.\n"
    "Draw from its second argument, as in rng.exponential(mean), or from a generator of your own: "
    "random.Random(int(rng.integers(2**31))) or np.random.default_rng(int(rng.integers(2**31)))."
)
_OWN = NOT_REPEATABLE.format("a generator of its own")


class Generators:
    """Those of some objects that are generators of `random` or of numpy, and their states now."""

    def __init__(self, objects: Iterable[object]) -> None:
        numpys = sys.modules.get("numpy.random")
        kinds = (random.Random, *((numpys.Generator, numpys.RandomState) if numpys else ()))
        # The shared ones have checks of their own, as other threads draw from them too.
        shared = random.random.__self__, numpys and numpys.random.__self__  # type: ignore[attr-defined]
        self._all = [
            own
            for own in objects
            if issubclass(type(own), kinds)
            and not isinstance(own, random.SystemRandom)
            and own not in shared
        ]
        self._first = self.state()

    @classmethod
    def near(cls, function: Callable[..., object]) -> Self:
        """Return those that a function holds or sees as globals, which takes no time to find."""
        found: list[object] = []
        while isinstance(function, functools.partial):
            found += [*function.args, *function.keywords.values()]
            function = function.func
        found += getattr(function, "__globals__", {}).values()
        found += getattr(function, "__defaults__", None) or ()
        found += getattr(getattr(function, "__self__", function), "__dict__", {}).values()
        for cell in getattr(function, "__closure__", None) or ():
            with contextlib.suppress(ValueError):  # A cell may be empty.
                found.append(cell.cell_contents)
        return cls(found)

    def state(self) -> object:
        return list(map(_state_of, self._all))

    def have_moved(self) -> bool:
        return self.state() != self._first


def _state_of(generator: Any) -> object:
    if isinstance(generator, random.Random):
        return generator.getstate()
    state = generator.get_state(False) if hasattr(generator, "get_state") else None
    return _flat(state or generator.bit_generator.state)


def _flat(state: Any) -> object:
    if isinstance(state, dict):
        return [_flat(own) for own in state.values()]
    return state.tobytes() if hasattr(state, "tobytes") else state


def refuse_lasting_generator(
    call: Callable[[], object], function: Callable[..., object], moved: Generators
) -> NoReturn:
    raise error_at(line_of_shared_draw(call, function, moved.state), _OWN)


def tell_unrepeatable(
    call: Callable[[], object], function: Callable[..., object], name: str
) -> None:
    """`call` runs `function`, whose output `name` is known to differ between two such runs."""
    lasting = Generators(gc.get_objects())
    for line in lines_where(call, _takes_entropy):
        raise error_at(line, _OWN)
    if lasting.have_moved():
        refuse_lasting_generator(call, function, lasting)
    # A count of calls or a time may be meant, so this is no error.
    warnings.warn_explicit(
        f'"{name}" differs between two runs on one seed, so its gradient means little. Keep '
        "nothing between calls of this function, and take all random numbers from its `rng`.",
        UserWarning,
        *first_line_of(function),
    )


def _takes_entropy(frame: FrameType, event: str, called: Any) -> bool:
    """A generator that is given no seed asks the system for one."""
    if event == "c_call":
        return bool(called.__name__ == "urandom" and frame.f_globals.get("__name__") == "random")
    is_seeding = event == "call" and frame.f_code is random.Random.seed.__code__
    return is_seeding and frame.f_locals["a"] is None
