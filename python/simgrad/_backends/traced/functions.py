"""`sg.where` and its kin, and a user's operations, on a traced model's arrays."""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simgrad._backends.common.custom import CustomOperation
from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced import indexing, ranges
from simgrad._backends.traced.array import (
    Array,
    Like,
    Shape,
    are_masks,
    elementwise,
    lift,
    mapped,
)
from simgrad._backends.traced.decisions import ARITHMETIC, RULES
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.trace import Trace, current
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import (
    Mistake,
    ModelError,
    error_at,
    failure_ignored,
    first_line_of,
)

# A step is traced several times, and an operation is tested once.
_JUMPS: weakref.WeakKeyDictionary[Trace, dict[object, bool]] = weakref.WeakKeyDictionary()

exp, log, sqrt, tanh, logistic = map(mapped, ("exp", "log", "sqrt", "tanh", "logistic"))
take, sum_by, mean_by = indexing.take, indexing.sum_by, indexing.mean_by


def where(condition: Like, a: Like, b: Like) -> Array:
    sides = lift(a), lift(b)
    return elementwise(RULES["where"], condition, *sides, is_mask=are_masks(*sides))


def _scaled(rule: str) -> Callable[..., Array]:
    def function(a: Like, b: Like, scale: Like | None = None) -> Array:
        sides = lift(a), lift(b)
        fault = "the scale is not positive\nGive the size of a typical difference."
        scales = [] if scale is None else [ranges.positive(scale, fault)]
        is_mask = rule == "greater" or are_masks(*sides)
        return elementwise(RULES[rule], *sides, *scales, is_mask=is_mask)

    return function


greater, maximum, minimum = map(_scaled, ("greater", "maximum", "minimum"))


def on_plain_numbers(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a function that gives masks or whole numbers eagerly, and return numpy's arrays."""

    def plain(array: Array) -> Any:
        if (blame := array.node.blame) is None:
            return np.asarray(array, bool if array.is_mask else int)
        meaning = blame.operation.nan
        text = meaning(blame.detail) if callable(meaning) else meaning
        raise Mistake(text.replace("\n", ".\n"))

    with Trace(seed=0).active():
        found = function(*arguments)
        return tuple(map(plain, found)) if isinstance(found, tuple) else plain(found)


@dataclass(frozen=True)
class _FlatCall:
    """A user's operation as an `EngineCallback`. With `needed`, it is that operation's VJP."""

    operation: CustomOperation = field(compare=False)
    identity: Hashable
    shapes: tuple[Shape, ...]
    result: Shape = ()
    needed: tuple[bool, ...] | None = None

    def __call__(self, *flat: Floats) -> Floats:
        inputs = [x.reshape(shape) for x, shape in zip(flat, self.shapes, strict=False)]
        if self.needed is not None:
            parts = self.operation.cotangents(inputs, flat[-1].reshape(self.result), self.needed)
            return np.concatenate([part.ravel() for part in parts])
        found = self.operation.evaluate(inputs)
        if found.shape != self.result:
            raise error_at(
                first_line_of(self.operation.value),
                f"this operation gave the shape {self.result}, and now gives {found.shape}.\n"
                "In a traced model the shape may depend only on the inputs' shapes: pad or mask.",
            )
        return found.ravel()

    def vjp(self, needed: tuple[bool, ...]) -> "_FlatCall":
        return replace(self, needed=needed)


def apply_custom(operation: CustomOperation, arguments: Sequence[Like]) -> Array:
    trace, arrays = current(), list(map(lift, arguments))
    if not arrays:
        raise Mistake("an operation needs one or more inputs.\nPass it the arrays to work on.")
    nodes = [array.full for array in arrays]
    call = _FlatCall(operation, operation.identity, tuple(array.shape for array in arrays))
    if call not in trace.result_shapes:
        trace.result_shapes[call] = _result_shape(operation, nodes, call.shapes)
    call = replace(call, result=trace.result_shapes[call])
    node = trace.do("callback", *nodes, size=math.prod(call.result), detail=call)
    # Only the exact trace is asked whether the pathwise gradient is right.
    if trace.style == "exact" and not trace.is_eager and node.traits.is_active:
        moves, known = tuple(own.traits.is_active for own in nodes), _JUMPS.setdefault(trace, {})
        if (call, moves) not in known:
            known[call, moves] = False
            with failure_ignored():
                examples = zip(trace.examples(nodes), call.shapes, strict=True)
                known[call, moves] = operation.jumps([x.reshape(s) for x, s in examples], moves)
        node = jumping(ARITHMETIC, node, *nodes) if known[call, moves] else node
    return Array(node, call.result)


def _result_shape(operation: CustomOperation, nodes: list[Node], shapes: Sequence[Shape]) -> Shape:
    """Try the operation on the values that it would get in a first step, or else on random ones."""
    try:
        inputs = [x.reshape(s) for x, s in zip(current().examples(nodes), shapes, strict=True)]
        first = operation.evaluate(inputs)
    except (ModelError, Mistake) as error:
        inputs = list(map(np.random.default_rng(0).random, shapes))
        try:
            first = operation.evaluate(inputs)
        except ModelError:
            raise error from error.__cause__
    again = operation.evaluate(inputs)
    if first.shape != again.shape or not np.allclose(first, again, equal_nan=True):
        raise Mistake(
            "this gives another result each time, as dropout or a random draw does, but steps are "
            "replayed.\nPass it random numbers from rng as an input. Call a torch module's eval()."
        )
    return first.shape
