"""Tells whether code takes random numbers from anywhere but its `rng`.

All threads share the generators of `random` and `np.random`, and Dask's threads, for one, draw now
and then. So a change during one call proves nothing.
"""

import contextlib
import random
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from simgrad._backends.common.snapshot.code import is_library
from simgrad._base.mistakes import Line, error_at, first_line_of

# Another thread's draws pass for the caller's in at most one round of four.
_ROUNDS = 10
_LINES_BETWEEN_LOOKS = 200
_GENERATORS_OWN_PACKAGES = ("random", "numpy", "contextlib")
_SEED_ARGUMENTS = {"seed", "random_state", "rng"}
_OWN_GENERATOR = (
    "this model has a generator of its own and never draws from `rng`, so a replication does not "
    "depend on its seed.\nDraw from rng, or seed that generator from it. Make fixed data "
    "beforehand, outside the run."
)


def shared_state() -> object:
    if "numpy.random" not in sys.modules:
        return random.getstate()
    legacy: Any = np.random.get_state()  # noqa: NPY002 - It is the user's use that is sought.
    return random.getstate(), legacy[1].tobytes(), *legacy[2:]


def has_drawn(call: Callable[[], object], before: object) -> bool:
    """`call` has just run, and `before` was the `shared_state` then. It may be run again."""
    if shared_state() == before:
        return False
    return threading.active_count() == 1 or all(_moves_only_in(call) for _ in range(_ROUNDS))


def _moves_only_in(call: Callable[[], object]) -> bool:
    before, started = shared_state(), time.perf_counter()
    call()
    after = shared_state()
    if after == before:
        return False
    time.sleep(time.perf_counter() - started)
    return shared_state() == after


def run_watched(call: Callable[[], Any]) -> tuple[Any, bool]:
    """Return its result, and whether it drew from the shared generators or seeded them."""
    with _moved_on():
        before, found = shared_state(), call()
        if shared_state() == before:
            return found, False
    for _ in range(_ROUNDS if threading.active_count() > 1 else 0):
        with _moved_on():
            if not _moves_only_in(call):
                return found, False
    return found, True


@contextlib.contextmanager
def _moved_on() -> Iterator[None]:
    """Code that seeds a generator leaves it in the same state each time, unless it has moved."""
    legacy: Any = np.random
    states = random.getstate(), legacy.get_state()
    random.random()
    legacy.random()
    moved = shared_state()
    try:
        yield
    finally:
        if shared_state() == moved:
            random.setstate(states[0])
            legacy.set_state(states[1])


class _Found(BaseException):
    """It ends a run that has shown the line that was sought."""


def line_of_shared_draw(
    call: Callable[[], object],
    function: Callable[..., object],
    state: Callable[[], object] = shared_state,
) -> Line:
    """`call` runs `function`, which is known to change the `state` of some generators.

    A look at those takes far longer than a line does, so a first run looks only now and then.
    """
    start, line = 0, None
    package = str(getattr(function, "__module__", "")).partition(".")[0]

    def is_models(frame: FrameType) -> bool:
        is_own = _package_of(frame) == package
        return is_own or not is_library(frame.f_globals.get("__name__", "__main__"))

    for stride in (_LINES_BETWEEN_LOOKS, 1):
        with _moved_on():
            start, line = _first_change(call, is_models, start, stride, state)
    return line or first_line_of(function)


def _first_change(
    call: Callable[[], object],
    is_models: Callable[[FrameType], bool],
    start: int,
    stride: int,
    state: Callable[[], object],
) -> tuple[int, Line | None]:
    """Return how many of the user's lines surely run before the change, and the last that ran."""
    before, count, other = state(), 0, sys.gettrace()
    last: Line | None = None

    def follow(frame: FrameType, event: str, _: object) -> Any:
        nonlocal start, count, last
        if event == "call" and not is_models(frame):
            return None
        if (count := count + 1) > start and not count % stride:
            if state() != before:
                raise _Found
            start = count - 1
        if event == "return":  # The line that called it goes on.
            callers = (own for own, _ in traceback.walk_stack(frame.f_back))
            frame = next(filter(is_models, callers), frame)
        last = Line(frame.f_code.co_filename, frame.f_lineno)
        return follow

    sys.settrace(follow)
    try:
        with contextlib.suppress(_Found, Exception):
            call()
    finally:
        sys.settrace(other)
    return start, last


def refuse_own_generator(call: Callable[[], object], function: Callable[..., object]) -> None:
    """`call` runs `function`, which is known to draw nothing from its `rng`."""
    lines: list[Line] = []
    if run_watched(lambda: lines.extend(lines_where(call, _seeds_a_generator)))[1] or lines:
        raise error_at(lines[0] if lines else first_line_of(function), _OWN_GENERATOR)


def lines_where(
    call: Callable[[], object], holds: Callable[[FrameType, str, Any], bool]
) -> list[Line]:
    """Return the user's first line at which a profiler's event `holds`, if there is one."""
    lines: list[Line] = []

    def follow(frame: FrameType, event: str, called: Any) -> None:
        if not lines and holds(frame, event, called):
            lines.extend(_blamed(frame))

    other: Any = sys.getprofile()
    sys.setprofile(follow)
    try:
        call()
    finally:
        getattr(other, "enable", lambda: sys.setprofile(other))()  # cProfile has its own way.
    return lines


def _seeds_a_generator(frame: FrameType, event: str, called: Any) -> bool:
    if event == "c_call":
        is_pythons = isinstance(getattr(called, "__self__", None), random.Random)
        return called.__name__ == "manual_seed" or (is_pythons and called.__name__ == "seed")
    # numpy's generators are compiled, and show only by the decorator on this step of their seeding.
    is_wrapper = event == "call" and "func" in frame.f_code.co_freevars
    return is_wrapper and getattr(frame.f_locals["func"], "__name__", "") == "generate_state"


def _blamed(innermost: FrameType) -> list[Line]:
    """Return the user's line, unless a library made the generator for ends of its own."""
    frames: list[FrameType] = []
    for frame, _ in traceback.walk_stack(innermost):
        if frame.f_code.co_filename == __file__:
            break
        if frames or _package_of(frame) not in _GENERATORS_OWN_PACKAGES:
            frames.append(frame)
    others = [frame for frame in frames if _package_of(frame) != "simgrad"]
    for frame in others:
        module = frame.f_globals.get("__name__", "__main__")
        if not is_library(module) or _package_of(frame) == _package_of(others[-1]):
            keywords = [names for names in frame.f_code.co_consts if isinstance(names, tuple)]
            is_asked = any(not _SEED_ARGUMENTS.isdisjoint(names) for names in keywords)
            is_asked |= _package_of(frames[0]) == "torch"
            if frame is frames[0] or (is_asked and frames[0] in others):
                return [Line(frame.f_code.co_filename, frame.f_lineno)]
    return []


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]
