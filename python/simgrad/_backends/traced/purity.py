"""A model's code runs once for all steps and replications, so it must not depend on anything else.

Running it twice shows whether it does. Running it a third time, line by line, shows where.
"""

import random
import sys
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import numpy as np

from simgrad._backends.common.generators import has_drawn, shared_state
from simgrad._backends.traced.array import Array
from simgrad._backends.traced.model import Model, attributes_of
from simgrad._backends.traced.nodes import Node, reached
from simgrad._base.mistakes import Line, error_at, first_line_of, is_users

_DRAWS = (
    "this random number comes from Python, so it would be the same in every step and replication."
    "\nDraw it from the model's rng, as in rng.normal(size=n). For fixed data, use __init__."
)
_REMEMBERS = (
    "this changes self.{}, but the code runs once for all steps.\n"
    "Keep what changes in the state, and return what to record from observe."
)
_DIFFERS = (
    "a value here differs from call to call, as a random number from Python or a counter does.\n"
    "Draw from the model's rng, as in rng.normal(size=n), and count with t or in the state."
)
_DEFAULTS = (Model.observe, Model.observe_end, Model.summarize)


def check_pure(
    model: Model,
    function: Callable[..., object],
    call: Callable[[], Sequence[Node]],
    first: Sequence[Node],
    may_remember: bool = False,
) -> None:
    """`call` runs `function`, and gave `first` before."""
    if getattr(function, "__func__", None) in _DEFAULTS:
        return

    def outside() -> dict[str, object]:
        return _outside(model, may_remember)

    before, shared = outside(), shared_state()
    again = call()
    if changed := [key for key, value in outside().items() if before.get(key) != value]:
        line = _line_that_changes(lambda: outside().get(changed[0]), call)
        message = _DRAWS if changed[0].startswith("?") else _REMEMBERS.format(changed[0])
        raise error_at(line or first_line_of(function), message)
    if has_drawn(call, shared):
        raise error_at(_line_that_changes(shared_state, call) or first_line_of(function), _DRAWS)
    known = set(reached(first, lambda node: node.operands))
    if list(again) != list(first):
        fresh = [node for node in reached(again, lambda node: node.operands) if node not in known]
        raise error_at(fresh[0].line if fresh else first_line_of(function), _DIFFERS)


def _outside(model: Model, may_remember: bool) -> dict[str, object]:
    """The model's attributes. The keys of its own random generators start with "?"."""
    found: dict[str, object] = {}
    for name, value in attributes_of(model):
        if isinstance(value, random.Random):
            found[f"?{name}"] = value.getstate()
        elif type(value).__name__ == "Generator" and isinstance(value, np.random.Generator):
            found[f"?{name}"] = repr(value.bit_generator.state)
        elif may_remember:
            continue
        elif isinstance(value, int | float):
            found[name] = repr(value)
        elif isinstance(value, list):
            found[name] = len(value)
        elif isinstance(value, Array):
            found[name] = _Identity(value)
    return found


class _Identity:
    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _line_that_changes(watched: Callable[[], object], call: Callable[[], object]) -> Line | None:
    before = watched()
    lines: list[Line] = []
    found: list[Line] = []

    def follow(frame: FrameType, event: str, argument: object) -> Any:
        file = frame.f_code.co_filename
        if found or not is_users(file) or file == random.__file__:
            return None
        if lines and watched() != before:
            found.append(lines[-1])
        elif event == "line":
            lines.append(Line(file, frame.f_lineno))
        return follow

    debugger = sys.gettrace()
    sys.settrace(follow)
    try:
        call()
    finally:
        sys.settrace(debugger)
    return found[0] if found else None
