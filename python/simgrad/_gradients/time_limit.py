"""Ends runs at parameters that no one asked for, where a model may fail or never end.

A loop may use plain floats and draw nothing, so only a clock can see it. A timer signal would take
the user's own, and works on the main thread alone. So another thread raises the exception.
"""

import contextvars
import ctypes
import gc
import math
import threading
import time
from collections.abc import Callable
from typing import Self, TypeVar

from simgrad._base.mistakes import failure_ignored

Result = TypeVar("Result")

_SECONDS_BETWEEN_LOOKS = 0.02


def work_clock() -> float:
    """Waiting counts for little, so that a busy machine does not make a run seem long."""
    return time.process_time() + time.perf_counter() / 50


class _TooLong(BaseException):
    """A model's own `except Exception` lets it pass."""


class TimeLimit:
    """Holds a watchdog thread for as long as it is entered."""

    def __enter__(self) -> Self:
        self._deadline = self._paused_at = math.inf
        self._paused_for = 0.0
        gc.callbacks.append(self._pause)
        self._lock, self._done = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._guard, args=[threading.get_ident()])
        self._thread.daemon = True
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        gc.callbacks.remove(self._pause)

    def attempt(self, call: Callable[[], Result], seconds: float) -> Result | None:
        """Return None if it fails, or takes longer than that on the `work_clock`."""
        try:
            with failure_ignored():
                try:
                    self._deadline = self._clock() + seconds
                    return contextvars.copy_context().run(call)
                finally:
                    with self._lock:
                        self._deadline = math.inf
        except _TooLong:
            self._deadline = math.inf
        return None

    def _clock(self) -> float:
        return min(work_clock(), self._paused_at) - self._paused_for

    def _pause(self, phase: str, _: object) -> None:
        """Collecting a large program's garbage may take longer than a short run's whole limit."""
        if phase == "start":
            self._paused_at = work_clock()
        else:
            self._paused_for += max(work_clock() - self._paused_at, 0.0)
            self._paused_at = math.inf

    def _guard(self, thread: int) -> None:
        while not self._done.wait(_SECONDS_BETWEEN_LOOKS):
            with self._lock:
                if self._clock() > self._deadline:
                    # It is raised again if the model catches it.
                    self._deadline = self._clock() + _SECONDS_BETWEEN_LOOKS
                    error = ctypes.py_object(_TooLong)
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), error)
