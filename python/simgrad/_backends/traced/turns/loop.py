"""`sg.in_turn`."""

import numbers
from collections.abc import Callable
from typing import Any, overload

import numpy as np

from simgrad._backends.common.smoothing import jumping
from simgrad._backends.traced.array import Array, Like, elementwise, lift
from simgrad._backends.traced.calls import Arrays
from simgrad._backends.traced.decisions import ARITHMETIC, truth
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.state import AnyState, State
from simgrad._backends.traced.trace import MAX_VALUES, current, is_tracing
from simgrad._backends.traced.turns import updates  # noqa: F401 - It gives arrays their `at`.
from simgrad._backends.traced.turns.adjoint import fields_after
from simgrad._backends.traced.turns.body import Call, arrays_of, traced
from simgrad._backends.traced.turns.eager import run_eagerly
from simgrad._backends.traced.turns.native import no_permutation
from simgrad._base.mistakes import Mistake, users_line


@overload
def in_turn(
    body: Callable[[AnyState, Array], AnyState],
    state: AnyState,
    order: Like,
    *,
    among: Like | None = None,
) -> AnyState: ...


@overload
def in_turn(
    body: Callable[[Array, Array], Like], state: Like, order: Like, *, among: Like | None = None
) -> Array: ...


def in_turn(
    body: Callable[[Any, Array], Any],
    state: State | Like,
    order: Like,
    *,
    among: Like | None = None,
) -> Any:
    """Let agents act one after another, each on the state that the earlier ones have left.

    The body is traced once, and the loop runs as machine code. A draw in the body is one agent's
    own, and depends on its number, not on its place in the order.

    Args:
        body: `body(state, i)` returns the state after the turn of agent `i`. It changes an array
            with `x.at[index].set(value)` or `x.at[index].add(value)`.
        state: An `sg.State`, or a single array.
        order: The number of agents, who then go from 0 up, or a permutation of their numbers, such
            as `rng.permutation(n)`.
        among: A mask with a value for each agent, by number. Those with 0 have no turn.

    Returns:
        The state after the last turn.
    """
    trace, is_in_model = current(), is_tracing()
    if trace.turn is not None:
        raise Mistake(
            "a loop over agents cannot be in another's body.\n"
            "Work on an array there, as in x[neighbours].sum(), or use a short Python loop."
        )
    if not callable(body):
        raise Mistake(
            f"the body of a loop must be a function, not {type(body).__name__}.\n"
            "Write sg.in_turn(body, state, order), where body(state, i) returns the next state."
        )
    with trace.active():
        count, sequence = _checked_order(order)
        form = state if isinstance(state, State) else None
        mask = None if among is None else _checked_mask(among, count)
        call = Call(body, form, arrays_of(state), count, sequence, mask, users_line())
        fields = dict(call.first)
        for name, array in (run_eagerly(call) if trace.is_eager else _changed(call)).items():
            node = array.node if is_in_model else trace.literal(np.asarray(array))
            node = node if sequence is None else jumping(ARITHMETIC, node, sequence)
            fields[name] = Array(node, array.shape, array.is_mask)
        return call.state(fields)


def _changed(call: Call) -> Arrays:
    body = traced(call)
    nodes = fields_after(body, call.line) if body.names else []
    return {
        name: Array(node, call.first[name].shape, name in body.masks)
        for name, node in zip(body.names, nodes, strict=True)
    }


def _checked_order(order: Like) -> tuple[int, Node | None]:
    """Return the number of agents, and their order unless that is 0, 1, 2 and so on."""
    if isinstance(order, numbers.Real) and not isinstance(order, bool):
        if not 1 <= order <= MAX_VALUES or order % 1:
            raise Mistake(
                f"{order} is no number of agents.\nGive a whole number from 1, or a permutation."
            )
        current().hold_exactly(int(order))
        return int(order), None
    array = lift(order)
    if array.ndim != 1 or array.is_mask:
        what = "a mask" if array.is_mask else f"an array of shape {array.shape}"
        raise Mistake(
            f"the order is a plain number of agents or a permutation of them, not {what}.\n"
            "To let only some of n agents act, give n as the order, and a mask as among=."
        )
    current().hold_exactly(array.size)
    if array.node.data is not None and (array.node.blame is None or not current().is_eager):
        values = np.asarray(array)
        fits = (values >= 0) & (values < array.size) & (values == np.floor(values))
        counts = np.bincount(values[fits].astype(int), minlength=array.size)
        if len(wrong := np.append(values[~fits], np.flatnonzero(counts > 1))):
            raise Mistake(no_permutation(wrong[0], array.size))
    return array.size, array.full


def _checked_mask(among: Like, count: int) -> Node:
    mask = elementwise(truth, among)
    if mask.shape != (count,):
        raise Mistake(
            f"among has shape {mask.shape}, but there are {count:,} agents.\n"
            "Give a mask with a value for each agent."
        )
    return mask.full
