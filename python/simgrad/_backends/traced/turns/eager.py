"""Runs a loop's body in Python for each agent, or only for the one who makes a NaN."""

import bisect
import dataclasses
from typing import Any

import numpy as np

from simgrad._backends.traced.array import Array
from simgrad._backends.traced.calls import Arrays
from simgrad._backends.traced.nodes import Level, Node, Traits
from simgrad._backends.traced.trace import current
from simgrad._backends.traced.turns.body import AGENT, Body, Call, draws_repeated, traced
from simgrad._backends.traced.turns.native import Loop
from simgrad._base.mistakes import failure_ignored


def _agents(call: Call) -> Any:
    """Return those who have a turn, in their order."""
    agents = np.arange(call.count) if call.order is None else np.asarray(call.order.data, int)
    return agents if call.among is None else agents[np.asarray(call.among.data)[agents] != 0]


def _known(like: Array, node: Node, level: Level, traits: Traits) -> Array:
    """Return an array with the node's values, and none of its past."""
    return Array(current().input("", like.size, level, traits, node), like.shape, like.is_mask)


def _holding(values: Any, blame: Node | None) -> Node:
    node = current().literal(values)
    node.blame = blame if np.isnan(values).any() else None
    return node


def _turn(call: Call, fields: Arrays, agent: int, traits: dict[str, Traits], drawn: Any) -> Arrays:
    before = dict(fields)
    for name, array in fields.items():
        if name in traits or array is not call.first[name]:
            own = traits.get(name, array.node.traits)
            before[name] = _known(array, array.node, Level.TURN, own)
    return call.turn(before, call.input(None, 1, AGENT, current().literal(agent)), drawn)


def _traits_of(body: Body) -> dict[str, Traits]:
    return {name: node.traits for name, node in zip(body.names, body.plan.results, strict=True)}


def run_eagerly(call: Call) -> Arrays:
    """Return the fields that the loop changes."""
    trace, fields, drawn = current(), call.first, dict[object, Node]()
    blame = next((node.blame for node in (call.order, call.among) if node and node.blame), None)
    agents = _agents(call) if blame is None else np.arange(0)
    with draws_repeated() as rewind:
        # Only a smooth run depends on what the fields can hold, which only a trace can tell.
        body = traced(call) if trace.style == "smooth" or trace.seeks_nan else None
        traits = _traits_of(body) if body else {}
        if body and trace.seeks_nan and len(agents):
            fields = _by_generated_code(call, body, agents, rewind)
        elif len(agents):
            for agent in agents.tolist():
                rewind()
                fields = _turn(call, fields, agent, traits, drawn)
        elif body is None:
            with failure_ignored():  # The draws after the loop depend on those in its body.
                traits = _traits_of(traced(call))
    return {
        name: _known(
            array,
            array.node if blame is None else _holding(np.nan, blame),
            Level.STEP,
            traits.get(name, array.node.traits),
        )
        for name, array in fields.items()
        if name in traits or array is not call.first[name]
    }


def _by_generated_code(call: Call, body: Body, agents: Any, rewind: Any) -> Arrays:
    """A bisection finds the turn in which a field first holds NaN, and Python takes that one."""
    trace, traits = current(), _traits_of(body)
    among = trace.input("", call.count, Level.STEP, AGENT)
    loop = Loop(dataclasses.replace(body.plan, among=among), call.line)
    ends = np.cumsum([node.size for node in body.plan.results])[:-1]
    blames = {name: call.first[name].node.blame for name in body.names}

    def after(turns: int) -> dict[str, Any]:
        among.data = np.bincount(agents[:turns], minlength=call.count).astype(float)
        result = loop.run([np.asarray(node.data) for node in loop.plan.operands])
        return dict(zip(body.names, np.split(result, ends), strict=True))

    def fields(values: dict[str, Any]) -> Arrays:
        return call.first | {
            name: Array(_holding(own, blames[name]), call.first[name].shape, name in body.masks)
            for name, own in values.items()
        }

    def unexplained(turns: int) -> list[str]:
        return [k for k, own in after(turns).items() if not blames[k] and np.isnan(own).any()]

    while body.names and unexplained(len(agents)):
        turn = bisect.bisect(range(1, len(agents)), False, key=lambda k: bool(unexplained(k)))
        rewind()
        made = _turn(call, fields(after(turn)), int(agents[turn]), traits, {})
        # Where an index is NaN, the generated code gives up all fields.
        cause = next(filter(None, (made[name].node.blame for name in body.names)), among)
        blames |= {name: made[name].node.blame or cause for name in unexplained(turn + 1)}
    return fields(after(len(agents))) if body.names else call.first
