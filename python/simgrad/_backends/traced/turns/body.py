"""Calls the body of a loop for one agent, and traces it for all."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from simgrad._backends.traced.array import Array, broadcast, is_literal, lift
from simgrad._backends.traced.calls import Arrays
from simgrad._backends.traced.nodes import Kind, Level, Node, Traits, in_order
from simgrad._backends.traced.operations import INPUT
from simgrad._backends.traced.state import State, fields_of, with_fields
from simgrad._backends.traced.trace import LEAKED, Trace, current, do
from simgrad._backends.traced.turns.plan import Plan, Sweep
from simgrad._backends.traced.turns.turn import Turn
from simgrad._backends.traced.turns.values import is_supported
from simgrad._base.mistakes import Line, Mistake, ModelError, error_at, explained

AGENT = Traits(Kind.WHOLE)
# The generated code compares all pairs.
_MAX_SORTED = 256


def arrays_of(state: Any) -> Arrays:
    """A single array has the name ""."""
    if isinstance(state, tuple | dict) or state is None:
        raise Mistake(
            f"the state of a loop is an sg.State or one array, not {type(state).__name__}.\n"
            "Pass sg.State(name=value, ...), and end the body in `return s.replace(name=...)`."
        )
    fields = fields_of(state) if isinstance(state, State) else [("", state)]
    arrays = {name: lift(value) for name, value in fields}
    arrays = {name: broadcast(array, array.shape) for name, array in arrays.items()}
    return {name: Array(array.node, array.shape, array.is_mask) for name, array in arrays.items()}


@dataclass(frozen=True)
class _Site:
    """It keeps apart the inputs of different loops."""

    line: Line
    nodes: tuple[Node | None, ...]


@dataclass(frozen=True)
class Call:
    """The arguments of `in_turn`, checked."""

    body: Callable[[Any, Array], Any]
    form: State | None
    first: Arrays
    count: int
    order: Node | None
    among: Node | None
    line: Line

    def state(self, arrays: Arrays) -> Any:
        return arrays[""] if self.form is None else with_fields(self.form, arrays.__getitem__)

    @cached_property
    def site(self) -> _Site:
        return _Site(self.line, (self.order, *(array.node for array in self.first.values())))

    def input(self, name: str | None, size: int, traits: Traits, like: Node | None) -> Node:
        """The agent's number has the name None."""
        return current().input(("turn", name, self.site), size, Level.TURN, traits, like)

    def turn(self, before: Arrays, agent: Node, drawn: dict[object, Node] | None = None) -> Arrays:
        """Return the fields after one agent's turn."""
        with Turn(current(), agent, self.count, drawn).taken(), explained(self.body):
            after = arrays_of(self.body(self.state(before), Array(agent, ())))
            if after.keys() != before.keys():
                raise Mistake(
                    f"the body gets {_listed(before)}, but returns {_listed(after)}.\n"
                    "Return the state that it gets. s.replace(name=value) keeps all other fields."
                )
            return {name: self._fitted(name, before[name], after[name], agent) for name in before}

    def _fitted(self, name: str, before: Array, after: Array, agent: Node) -> Array:
        if after.node is before.node and after.shape == before.shape:
            return before
        if after.shape != before.shape and (after.shape or not is_literal(after)):
            what = f'the field "{name}"' if name else "the state"
            raise Mistake(
                f"{what} has shape {before.shape} before a turn, and {after.shape} after it.\n"
                "To change one agent's value, write x.at[i].set(value)."
            )
        node = do("copy", after.node, size=before.size)
        # A mask that parameters can change is a decision, which the modes treat as a `where`.
        if self.among is not None and self.among.traits.is_active:
            node = do("select", do("gather", self.among, agent, size=1), node, before.node)
        return Array(node, before.shape, after.is_mask)


def _listed(arrays: Arrays) -> str:
    return "one array" if "" in arrays else f"the fields {', '.join(arrays)}"


@contextlib.contextmanager
def draws_repeated() -> Iterator[Callable[[], None]]:
    """Yield a function after which the next draws are those that came first in this block."""
    counts = current().draw_counts
    first = {rng: own.copy() for rng, own in counts.items()}
    most: dict[object, Counter[str]] = {}

    def rewind() -> None:
        for rng, own in list(counts.items()):
            most[rng] = most.get(rng, Counter()) | own
            counts[rng] = first.get(rng, Counter()).copy()

    yield rewind
    rewind()
    counts.update(most)


class Body(NamedTuple):
    """A traced body. The plan carries the fields in `names`, which are those that it changes."""

    plan: Plan
    names: tuple[str, ...]
    masks: frozenset[str]

    @property
    def captured(self) -> list[Node]:
        """All that the loop takes from outside, also for a gradient alone."""
        plan, sweep = self.plan, self.plan.forward
        roots = filter(None, [plan.order, plan.among, *sweep.first, *sweep.after])
        nodes = in_order(roots, lambda node: node.operands if node.level == Level.TURN else ())
        return [node for node in nodes if node.level < Level.TURN]


_Held = dict[str, tuple[Traits, bool]]
"""What the fields that are carried can hold, and whether they are masks."""

# A step is traced several times, and the search for what its loop carries is made once.
_FOUND: WeakKeyDictionary[Trace, dict[object, tuple[_Held, Body]]] = WeakKeyDictionary()


def traced(call: Call) -> Body:
    """Trace the body until it is known which fields change, and what they can hold."""
    found = _FOUND.setdefault(current(), {}) if not current().is_eager else {}
    with draws_repeated() as rewind:
        if call.site in found:
            held, known = found[call.site]
            with contextlib.suppress(ModelError):  # It may be another body.
                if _traced_once(call, held)[0] == known:
                    return known
        held = {name: (array.node.traits, array.is_mask) for name, array in call.first.items()}
        changing: _Held = {}
        while True:
            rewind()
            body, changed = _traced_once(call, held)
            for name, (traits, is_mask) in changed.items():
                so_far = held.get(name, (call.first[name].node.traits, call.first[name].is_mask))
                changing[name] = so_far[0].joined(traits), so_far[1] and is_mask
            if changing == held:
                break
            held = {name: changing[name] for name in call.first if name in changing}
        if not current().is_eager:  # An eager trace shares no nodes.
            rewind()
            _check_same(body, _traced_once(call, held)[0], call.line)
    _check(body.plan)
    found[call.site] = held, body
    return body


def _traced_once(call: Call, held: _Held) -> tuple[Body, _Held]:
    """Return the body that carries those fields, and what it leaves in all that it changes."""
    trace, first = current(), call.first

    def example(node: Node) -> Node | None:
        return None if trace.is_eager else node

    agent, before = call.input(None, 1, AGENT, example(trace.literal(0))), dict(first)
    for name, (traits, is_mask) in held.items():
        node = call.input(name, first[name].size, traits, example(first[name].node))
        before[name] = Array(node, first[name].shape, is_mask)
    after = call.turn(before, agent)
    changed = {k: (x.node.traits, x.is_mask) for k, x in after.items() if x is not before[k]}
    sweep = Sweep(
        tuple(first[name].full for name in held),
        *(tuple(fields[name].node for name in held) for fields in (before, after)),
    )
    plan = Plan(
        call.count, trace.dtype, agent, call.order, call.among, sweep, trace.style == "smooth"
    )
    masks = frozenset(
        name for name, (_, is_mask) in held.items() if is_mask and after[name].is_mask
    )
    return Body(plan, tuple(name for name in first if name in held | changed), masks), changed


def _check_same(first: Body, again: Body, line: Line) -> None:
    """A trace shares equal nodes, so a body that keeps nothing in Python gives the same again."""
    if again != first:
        known = set(first.plan.nodes)
        raise error_at(
            next((node.line for node in again.plan.nodes if node not in known), line),
            "a value here differs from call to call, but the body runs once for all turns.\n"
            "Keep a counter or a total in the loop's state, and draw from the model's rng.",
        )


def _check(plan: Plan) -> None:
    for node in plan.nodes:
        if node.level < Level.TURN or node is plan.agent or node in plan.forward.before:
            continue
        if node.operation is INPUT:
            raise error_at(node.line, LEAKED)
        if node.operation.name == "argsort" and node.detail > _MAX_SORTED:
            raise error_at(
                node.line,
                f"a turn can put at most {_MAX_SORTED} values in order, not {node.detail:,}.\n"
                "Sort before the loop, or take only the best with argmax or argmin.",
            )
        operands = node.operands[node.operation.name == "pair_at" :]
        if not is_supported(node) or any(own.is_varying for own in (node, *operands)):
            raise error_at(
                node.line,
                "this cannot be computed from values that differ from turn to turn.\n"
                "Make a graph before the loop, and read graph.sum(x)[i] in the body. Compute "
                "anything else before the loop, for all agents.",
            )
