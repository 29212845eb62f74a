"""Calls a model's methods, and checks what they return. Traced and eager runs share this."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simgrad._backends.traced.array import (
    Array,
    Shape,
    Unsized,
    broadcast,
    is_binary,
    is_literal,
    lift,
)
from simgrad._backends.traced.draws import Random
from simgrad._backends.traced.indexing import is_short_mask
from simgrad._backends.traced.model import Model, parameters_of, params_of
from simgrad._backends.traced.nodes import Data, Kind, Node, Traits
from simgrad._backends.traced.state import State, fields_of, with_fields
from simgrad._backends.traced.trace import MAX_VALUES, Trace, current
from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.mistakes import Line, Mistake, error_at, explained
from simgrad._protocol.objective import OBJECTIVE, Objective

Arrays = dict[str, Array]

_MAX_STEPS = 10_000_000


class Calls:
    """A model with its length. `objective` is a function of the outputs, or the name of one."""

    def __init__(
        self, model: Model, steps: int | None, warmup: int, objective: Objective | str | None
    ) -> None:
        length = model.steps if steps is None else steps
        if length is None:
            raise InputError(
                "the number of steps is not set.\nGive steps=, or set it on the model."
            )
        check_whole("steps", length, 1, _MAX_STEPS)
        check_whole("warmup", warmup, 0, length - 1)
        check_positive("dt", model.dt)
        check_whole("record_every", model.record_every, 1, _MAX_STEPS)
        self.dtype = getattr(model.dtype, "__name__", str(model.dtype))
        if self.dtype not in ("float32", "float64"):
            raise InputError(f'dtype must be "float32" or "float64", not {model.dtype!r}.')
        self.model = copy.copy(model)  # So that later changes do not reach a later trace.
        self.steps, self.warmup, self.objective = int(length), warmup, objective
        self.record_every = int(model.record_every)
        self.rows = self.row_at(self.steps) + 1
        self.params = params_of(model)
        self.parameters = parameters_of(model)
        self.width = sum(param.size for param in self.params.values())
        self._form = State()
        self._single_draws: dict[str, Line] = {}
        self._short_masks: set[str] = set()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy must find its class's own `Param`s again."""
        return Calls, (self.model, self.steps, self.warmup, self.objective)

    def row_at(self, step: int) -> int:
        """Return the row that is recorded after that many steps, or next after them."""
        return -(-step // self.record_every)

    def recorded_steps(self) -> NDArray[np.int_]:
        return np.minimum(self.record_every * np.arange(self.rows), self.steps)

    def bind(self, trace: Trace, x: Node) -> list[Node]:
        """Gives each parameter its part of `x`."""
        first = 0
        for param, declared in zip(self.params.values(), self.parameters, strict=True):
            places = Data(np.arange(first, first + param.size, dtype=np.int32))
            part = trace.do("gather_fixed", x, size=param.size, detail=places)
            traits = Traits(Kind.REAL, is_active=True, is_pathwise=True)
            if declared.integer:  # It has no derivative, so its decisions are never smoothed.
                traits, ends = Traits(Kind.WHOLE), [declared.start, declared.low, declared.high]
                trace.hold_exactly(np.abs(ends).max(where=np.isfinite(ends), initial=0) + 1)
            trace.parameters[id(param)] = trace.do("parameter", part, detail=first, traits=traits)
            first += param.size
        return list(trace.parameters.values())

    def start(self) -> Arrays:
        with explained(self.model.start):
            state = self.model.start(Random(current().literal(0), "start"))
            self._form = _as_state(state, "start")
            fields = dict(fields_of(state))
            arrays = _lifted(fields, "field")
            self._single_draws = _single_draws(fields, arrays)
            self._short_masks = {name for name, array in arrays.items() if is_short_mask(array)}
            return arrays

    def _state_of(self, arrays: Arrays) -> State:
        def field(name: str) -> Array:
            array = arrays[name]
            if name in self._short_masks and is_binary(array.node):
                return Array(array.node, array.shape, is_mask=True)
            if name not in self._single_draws:
                return array
            draw = Unsized(lambda shape: array, self._single_draws[name])
            draw.at(())
            return draw

        return with_fields(self._form, field)

    def step(self, state: Arrays, t: Node) -> Arrays:
        with explained(self.model.step):
            s = self._state_of(state)
            after = dict(
                fields_of(_as_state(self.model.step(s, Array(t, ()), Random(t, "")), "step"))
            )
            if forgotten := [name for name in state if name not in after]:
                raise Mistake(
                    f'step does not return the field "{forgotten[0]}", which start has.\n'
                    "Return it too. s.replace(name=value) keeps all other fields."
                )
            if new := [name for name in after if name not in state]:
                raise Mistake(
                    f'step returns a field "{new[0]}", which start does not have.\n'
                    "Give it a first value in start."
                )
            return {name: _like(state[name], after[name], name) for name in state}

    def observe(self, state: Arrays) -> Arrays:
        with explained(self.model.observe):
            row = _named(self.model.observe(self._state_of(state)), "observe")
            if not row:
                raise Mistake('observe returns nothing.\nReturn outputs, as in {"ill": ...}.')
            if (size := sum(array.size for array in row.values()) * self.rows) > MAX_VALUES:
                raise Mistake(
                    f"a run would record {size:,} values, and the limit is {MAX_VALUES:,}.\n"
                    "Observe sums or means, set record_every, or give each agent in observe_end."
                )
            return row

    def observe_end(self, state: Arrays, row: Arrays) -> Arrays:
        with explained(self.model.observe_end):
            ends = _named(self.model.observe_end(self._state_of(state)), "observe_end")
            _check_new(ends, row, "observe")
            return ends

    def objective_name(self, shapes: Mapping[str, Shape]) -> str:
        """An output that is observed stands for its last value."""
        if not isinstance(self.objective, str):
            return OBJECTIVE
        return f"final_{self.objective}" if shapes[self.objective] else self.objective

    def summarize(self, history: Arrays, ends: Arrays) -> Arrays:
        """Return the `ends`, and then the single numbers."""
        first = self.row_at(self.warmup)
        out = _Outputs({name: rows[first:] for name, rows in history.items()} | ends)
        with explained(self.model.summarize):
            found = _named(self.model.summarize(out), "summarize")
            _check_summaries(found, history)
            _check_new(found, ends, "observe_end")
        found = ends | found
        if callable(self.objective):
            with explained(self.objective):
                wanted = _lifted({OBJECTIVE: self.objective(_Outputs(out | found))}, "output")
                _check_summaries(wanted, history)
                return found | wanted
        if self.objective in history and history[self.objective].ndim == 1:
            return found | {f"final_{self.objective}": history[self.objective][-1]}
        scalars = [name for name, array in found.items() if not array.shape]
        if self.objective is not None and self.objective not in scalars:
            scalars += [name for name, rows in history.items() if rows.ndim == 1]
            others = f", only {', '.join(scalars)}." if scalars else ".\nReturn one from summarize."
            raise InputError(f'there is no scalar output "{self.objective}"{others}')
        return found


class _Outputs(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        raise Mistake(f'there is no output "{name}", only {", ".join(self)}.\nAdd it to observe.')


def _as_state(value: object, method: str) -> State:
    if not isinstance(value, State):
        raise Mistake(
            f"{method} must return an sg.State, not {type(value).__name__}.\n"
            "End it in `return sg.State(name=value, ...)`."
        )
    return value


def _named(value: object, method: str) -> Arrays:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise Mistake(
            f"{method} must return outputs by name, not {type(value).__name__}.\n"
            'End it in `return {"name": value}`.'
        )
    return _lifted(value, "output")


def _lifted(values: Mapping[str, Any], what: str) -> Arrays:
    found = {}
    for name, value in values.items():
        try:
            array = lift(value)
            array = broadcast(array, array.shape)  # A draw with no size is a single one.
            found[name] = Array(array.node, array.shape, array.is_mask)
        except Mistake as mistake:
            raise Mistake(f'{what} "{name}": {mistake}') from None
    return found


def _single_draws(fields: Mapping[str, Any], arrays: Arrays) -> dict[str, Line]:
    """Find the fields that start as a draw with no size. Beside agents, that is a mistake."""
    lines = {
        name: value.line
        for name, value in fields.items()
        if isinstance(value, Unsized) and not arrays[name].shape
    }
    if lines and any(array.size > 1 for array in arrays.values()):
        name, line = next(iter(lines.items()))
        raise error_at(
            line,
            f'the draw for the field "{name}" has no size, so all agents would share one value.\n'
            "Write size=n for a number per agent, or size=() for a single one.",
        )
    return lines


def _like(before: Array, value: Any, name: str) -> Array:
    if isinstance(value, Unsized):
        return value.at(before.shape)
    after = _lifted({name: value}, "field")[name]
    if not after.shape and is_literal(after):
        return broadcast(after, before.shape)
    if after.shape != before.shape:
        raise Mistake(
            f'the field "{name}" has shape {before.shape} from start, {after.shape} from step.\n'
            "Give it its full shape in start, as with np.zeros(n), and keep that."
        )
    return after


def _check_summaries(found: Arrays, history: Arrays) -> None:
    for name, array in found.items():
        if array.shape:
            raise Mistake(
                f'"{name}" must be one number, but has shape {array.shape}.\n'
                "Take its last row, as in x[-1], or its sum."
            )
    _check_new(found, history, "observe")


def _check_new(found: Arrays, others: Arrays, method: str) -> None:
    for name in (name for name in found if name in others):
        raise Mistake(f'{method} has an output "{name}" too.\nRename one of them.')
