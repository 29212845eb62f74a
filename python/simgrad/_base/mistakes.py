"""Errors in a user's model, which name the user's line."""

import bdb
import contextlib
import functools
import importlib.util
import linecache
import os
import re
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from simgrad._base.errors import InputError

_PACKAGE = Path(__file__).parents[1]
_PYTHONS = Path(contextlib.__file__).parent


def _folder_of(package: str) -> tuple[str, ...]:
    """Return it as the beginning of its files' names, if it is installed."""
    origin = getattr(importlib.util.find_spec(package), "origin", None)
    return (f"{Path(origin).parent}{os.sep}",) if origin else ()


SIMPY = _folder_of("simpy")
_NOT_THE_USERS = (
    str(_PACKAGE / "_"),
    str(_PACKAGE / "events"),
    str(_PACKAGE / "torch.py"),
    str(Path(np.__file__).parent),
    contextlib.__file__,
    functools.__file__,
    str(_PYTHONS / "random.py"),
    str(_PYTHONS / "statistics.py"),
    *SIMPY,
)
# A library's compiled code is named by the path that it was built from.
_CYTHON = (".pyx", ".pxi", ".pxd")
# Python's record of the warnings that it has shown, for each file.
_SHOWN: dict[str, dict[Any, Any]] = {}


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}"


class ModelError(InputError):
    """A mistake in a model. The message gives the line, and the fix."""


class NoDerivativesError(ModelError):
    """A model runs on plain numbers, but not alike on numbers that carry derivatives."""


class Mistake(InputError):  # noqa: N818 - `explained` makes the error of it.
    """A `ModelError` that has yet to learn its line."""


@functools.cache
def is_users(file: str) -> bool:
    return not (file.startswith(_NOT_THE_USERS) or file.endswith(_CYTHON))


def users_line() -> Line:
    frame: FrameType = sys._getframe(1)
    while frame.f_back is not None and not is_users(frame.f_code.co_filename):
        frame = frame.f_back
    return Line(frame.f_code.co_filename, frame.f_lineno)


def first_line_of(function: Callable[..., object]) -> Line:
    code = getattr(function, "__code__", None)
    return Line(code.co_filename, code.co_firstlineno) if code else users_line()


def error_at(line: Line, message: str) -> ModelError:
    what, _, fix = message.partition("\n")
    source = linecache.getline(line.file, line.number).strip()
    return ModelError("\n".join(filter(None, [f"{line}: {what}", source and f"    {source}", fix])))


def warn_at(line: Line, message: str) -> None:
    """Warn at the user's line. Python then shows each such warning once."""
    warnings.warn_explicit(message, UserWarning, *line, registry=_SHOWN.setdefault(line.file, {}))


def _copies(error: BaseException) -> list[BaseException]:
    """SimPy raises a copy of what a process raised, whose cause is the one before."""
    found = [error]
    while (cause := found[-1].__cause__) and type(cause) is type(error) and cause not in found:
        if str(cause) != str(error):
            break
        found.append(cause)
    return found


def original_of(error: BaseException) -> BaseException:
    return _copies(error)[-1]


def is_installed(file: str) -> bool:
    return "site-packages" in file or file.startswith((f"{_PYTHONS}{os.sep}", "<frozen "))


def _advice_on(error: BaseException) -> str | None:
    """A class may know what replaces a member that it lacks. A `__getattr__` would slow it."""
    if not isinstance(error, AttributeError):
        return None
    if error.name == "at" and isinstance(error.obj, np.ndarray):
        return (
            "a plain numpy array has no `at`.\n"
            "Keep it in the state, or start from a traced one, as np.zeros_like(s.x) does."
        )
    advice: dict[str | None, str] = getattr(type(error.obj), "__missing_members__", {})
    return advice.get(error.name)


def _advice_on_seed(error: BaseException) -> str:
    """Return a line of advice if a library has refused a model's `rng` as its seed."""
    if not re.search("seed|random_?state|random.Random", str(error), re.IGNORECASE):
        return ""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for frame in frames:
        has_refused = frame is frames[-1] and is_installed(frame.f_code.co_filename)
        for own in frame.f_locals.values():
            advice = getattr(type(own), "__advice_as_seed__", None)
            # Compiled code shows no variables, but its message names what it was given.
            if advice and (has_refused or repr(own) in str(error)):
                return f"\n{advice}"
    return ""


@contextlib.contextmanager
def explained(function: Callable[..., object]) -> Iterator[None]:
    """Whatever goes wrong inside is told at the user's deepest line, or else at `function`."""
    try:
        yield
    except (ModelError, MemoryError, bdb.BdbQuit):
        raise
    except Exception as error:
        lines = [
            Line(frame.f_code.co_filename, number)
            for copy in _copies(error)
            for frame, number in traceback.walk_tb(copy.__traceback__)
            if is_users(frame.f_code.co_filename)
        ]
        own = [line for line in lines if not is_installed(line.file)] or lines
        line = own[-1] if own else first_line_of(function)
        # numpy wraps what a conversion raised.
        first = original_of(error)
        cause = next((e for e in (first, first.__cause__) if isinstance(e, InputError)), None)
        if cause is not None:
            raise error_at(line, str(cause)) from None
        if advice := _advice_on(first):
            raise error_at(line, advice) from None
        message = f"{type(error).__name__}: {error}{_advice_on_seed(first)}"
        raise error_at(line, message) from error


@contextlib.contextmanager
def failure_ignored() -> Iterator[None]:
    """Let a run that no one asked for fail. A timeout or a signal is not its own failure."""
    try:
        yield
    except Exception as error:
        handlers = [getattr(signal.getsignal(s), "__code__", None) for s in signal.valid_signals()]
        for own in filter(None, (error, error.__cause__, original_of(error.__cause__ or error))):
            frames = traceback.walk_tb(own.__traceback__)
            if isinstance(own, TimeoutError) or any(f.f_code in handlers for f, _ in frames):
                raise own from None
