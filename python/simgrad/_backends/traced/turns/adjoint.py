"""The node of a loop, and its VJP: a second sweep that goes through the turns in reverse."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from simgrad._backends.traced.adjoint import BackwardPass
from simgrad._backends.traced.nodes import Kind, Level, Node, Operation, Traits
from simgrad._backends.traced.operations import register
from simgrad._backends.traced.trace import current, do
from simgrad._backends.traced.turns.body import Body
from simgrad._backends.traced.turns.native import native, slices
from simgrad._backends.traced.turns.plan import Plan, Sweep
from simgrad._backends.traced.turns.turn import Turn
from simgrad._base.mistakes import Line

_COTANGENT = Traits(Kind.REAL)


class _Turns(NamedTuple):
    """The detail of the marker between a loop and its fields. A fingerprint reads the numbers."""

    plan: Plan
    agents: int
    has_order: bool

    @property
    def inner_nodes(self) -> tuple[Node, ...]:
        return *self.plan.forward.before, *self.plan.forward.after


def _vjp(
    backward: BackwardPass, node: Node, by_first: Mapping[int, Node]
) -> Iterator[tuple[Node, Node]]:
    """The sweep carries the cotangents of the fields, and the sums of those from outside."""
    trace, plan = current(), node.detail.plan
    first, before, after = plan.forward
    starts = itertools.accumulate((own.size for own in before), initial=0)
    last = {own: by_first[at] for own, at in zip(before, starts, strict=False) if at in by_first}
    later, earlier = (dict(zip(before, nodes, strict=True)) for nodes in (after, first))
    found, carried = last, dict[Node, Node]()
    with Turn(trace, plan.agent, plan.count).taken():
        while not found.keys() <= carried.keys():
            for own in found:
                carried[own] = trace.input(("turn", own), own.size, Level.TURN, _COTANGENT)
            seeds = [(later[own], g) for own, g in carried.items() if own in later]
            sums = {own: g for own, g in carried.items() if own not in later}
            found = backward.cotangents(seeds, Level.TURN, sums)
        results = tuple(do("copy", found.get(own, 0.0), size=own.size) for own in carried)
    zero = trace.literal(0)
    sweep = Sweep(tuple(last.get(own, zero) for own in carried), tuple(carried.values()), results)
    # What an agent would have done, had it had a turn, is the derivative by its mask.
    visits_all = plan.among is not None and backward.reaches(plan.among)
    adjoint = dataclasses.replace(plan, among=None if visits_all else plan.among, backward=sweep)
    shares = slices(native(adjoint, node.line), sweep.before, [_COTANGENT] * len(carried))
    for own, share in zip(carried, shares, strict=True):
        yield earlier.get(own, own), share


register(Operation("turns", lambda node, values, *_: values, runs="marker", joint_vjp=_vjp))


def fields_after(body: Body, line: Line) -> list[Node]:
    """Return the nodes of the fields that the loop changes."""
    plan = body.plan
    whole = native(plan, line)
    detail = _Turns(plan, plan.count, plan.order is not None)
    marked = do("turns", whole, *body.captured, size=whole.size, detail=detail)
    marked = do("copy", marked, size=whole.size)
    return slices(marked, plan.results, [node.traits for node in plan.results])
