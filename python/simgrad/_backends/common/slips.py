"""Watches the beginning of a first run for slips that SimPy would let pass.

A look at each event would slow every run. An event that no process waits for may well be meant, as
a deadline or as a place that is known to be free, so only what cannot be meant is told of.
"""

import contextlib
import dis
import functools
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any

from simgrad._backends.common.simpy_runs import is_simpys
from simgrad._base.mistakes import Line, error_at, users_line, warn_at

# This many of a profiler's events take a few milliseconds.
_CALLS_TO_FOLLOW = 20_000
_TIMEOUT = "no process waits for this timeout, so it takes no time. Write yield before it."
_REQUEST = (
    "this process never waits for its request, and went on while the resource was taken. "
    "Write `with resource.request() as turn:`, and then `yield turn`."
)
_RELEASE = (
    "this releases a request that was not granted yet, which then takes the resource for good. "
    "Wait for it with `yield request`, or give it up with `request.cancel()`."
)


@contextlib.contextmanager
def slips_told() -> Iterator[None]:
    if "simpy" not in sys.modules or sys.getprofile() is not None:
        yield
        return
    seen = _Slips()
    sys.setprofile(seen.follow)
    try:
        yield
    finally:
        sys.setprofile(None)
        if seen.nan_delay:  # It spoils the order of events, and so explains any other failure.
            message = "this delay is NaN.\nGive a number from 0, or leave it out."
            raise error_at(seen.nan_delay, message)
    for line, text in sorted(seen.warnings()):
        warn_at(line, text)


class _Slips:
    def __init__(self) -> None:
        self.nan_delay: Line | None = None
        self._left = _CALLS_TO_FOLLOW
        # The callbacks of each timeout that its process has dropped.
        self._timeouts: list[tuple[Line, list[Any]]] = []
        # Where and when a process has dropped a request that has to wait.
        self._queued: dict[Any, tuple[Line, Any]] = {}
        self._skipped: set[Line] = set()
        self._released: list[tuple[Line, Any]] = []

    def follow(self, frame: FrameType, event: str, _: object) -> None:
        if event == "return" and is_simpys(frame) and frame.f_back:
            # A call that has failed leaves its event half made, and SimPy tells why.
            with contextlib.suppress(AttributeError):
                self._note(frame, frame.f_back)
        self._left -= 1
        if self.nan_delay or self._left <= 0:
            sys.setprofile(None)

    def _note(self, frame: FrameType, caller: FrameType) -> None:
        match frame.f_code.co_qualname:
            case "Timeout.__init__":
                # To compare it or take its value would be a decision.
                if "nan" in repr(frame.f_locals.get("delay")):
                    self.nan_delay = users_line()
                elif _is_dropped(caller):
                    self._timeouts.append((users_line(), frame.f_locals["self"].callbacks))
            case "Put.__enter__":
                request = frame.f_locals["self"]
                if not request.triggered and _is_dropped(caller):
                    self._queued[request] = users_line(), request.env.now
            case "Request.__exit__" if frame.f_locals["self"] in self._queued:
                line, then = self._queued.pop(request := frame.f_locals["self"])
                if request.env.active_process and request.env.now != then:
                    self._skipped.add(line)
            case "Release.__init__":
                request = frame.f_locals["request"]
                if not request.triggered and request.env.active_process:
                    self._released.append((users_line(), request))

    def warnings(self) -> set[tuple[Line, str]]:
        return {
            *((line, _TIMEOUT) for line, callbacks in self._timeouts if not callbacks),
            *((line, _REQUEST) for line in self._skipped),
            *((line, _RELEASE) for line, own in self._released if own in own.resource.users),
        }


def _is_dropped(caller: FrameType) -> bool:
    """Say whether a process can never use the result of the call that it is making."""
    code = caller.f_code
    return bool(code.co_flags & inspect.CO_GENERATOR) and _drops_after(code, caller.f_lasti)


@functools.lru_cache(maxsize=256)
def _drops_after(code: CodeType, offset: int) -> bool:
    steps = list(dis.get_instructions(code))
    following = next(step for step in steps if step.offset > offset)
    if following.opname != "STORE_FAST" or {"locals", "vars", "eval"} & {*code.co_names}:
        return following.opname == "POP_TOP"
    read = [step.argval for step in steps if "LOAD_FAST" in step.opname]
    # From Python 3.13, one instruction may name two variables.
    return not any(following.argval in (own if type(own) is tuple else (own,)) for own in read)
