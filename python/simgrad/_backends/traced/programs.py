"""Makes the engine's simulation from a recording. cpp/src/engine/traced.hpp lists its programs."""

from collections.abc import Collection, Sequence

from simgrad import _core
from simgrad._backends.traced.adjoint import BackwardPass, DecisionRule
from simgrad._backends.traced.nodes import Kind, Level, Node, Traits, reached
from simgrad._backends.traced.recording import Recording
from simgrad._backends.traced.schedule import (
    Constants,
    needed,
    operands_of,
    program,
    source,
)
from simgrad._backends.traced.trace import do

_FEW_DRAWS = 16


class AdjointGraph:
    """The nodes of the gradient of the outputs in `names`, in one pass for each of the `rules`.

    The first rule also serves the summaries. From step to step, the sweep carries the cotangents
    of the fields, and those of the fixed nodes that get any.
    """

    def __init__(
        self, recording: Recording, names: Collection[str], rules: Sequence[DecisionRule]
    ) -> None:
        self._recording = r = recording
        outputs = r.history + r.summaries
        self.output_cotangents = [self._input(("output", i), o) for i, o in enumerate(outputs)]
        self.row_cotangents = [self._input(("row", i), node) for i, node in enumerate(r.row)]
        self.carried: list[Node] = []
        self.after_finish: list[Node] = []
        self.after_step: list[Node] = []
        self._gradients: list[Node] = []
        self.passes = list(map(BackwardPass, rules, r.dampings))
        with r.trace.active():
            seeds = zip(r.shapes, outputs, self.output_cotangents, strict=True)
            found = self.passes[0].cotangents(
                [(o, g) for n, o, g in seeds if n in names], Level.STEP
            )
            self.history_cotangents = [_full(found, node) for node in r.history]
            self._rows = [i for i, node in enumerate(r.history) if node in found]
            rest = {node: g for node, g in found.items() if node not in r.history}
            for number, backward in enumerate(self.passes):
                self._add_pass(number, backward, rest)
            padding = do("copy", 0.0, size=r.x.size - len(rules) * r.calls.width)
            self.gradient = do("concatenate", *self._gradients, padding, size=r.x.size)

    def _input(self, name: object, node: Node) -> Node:
        trace = self._recording.trace
        return trace.input(("cotangent", name), node.size, Level.STEP, Traits(Kind.REAL))

    def _add_pass(self, number: int, backward: BackwardPass, from_finish: dict[Node, Node]) -> None:
        r = self._recording
        after, first = (dict(zip(r.before, nodes, strict=True)) for nodes in (r.after, r.first))
        carried = {node: self._input((number, node), node) for node in from_finish}
        while True:
            seeds = [(after[node], g) for node, g in carried.items() if node in after]
            seeds += [(r.row[i], self.row_cotangents[i]) for i in self._rows]
            sums = {node: g for node, g in carried.items() if node not in after}
            found = backward.cotangents(seeds, Level.STEP, sums)
            if found.keys() <= carried.keys():
                break
            carried |= {end: self._input((number, end), end) for end in backward.ends(found, after)}
        self.carried += carried.values()
        self.after_finish += [_full(from_finish, node) for node in carried]
        self.after_step += [_full(found, node) for node in carried]
        seeds = [(first.get(node, node), g) for node, g in carried.items()]
        seeds += [(r.first_row[i], self.row_cotangents[i]) for i in self._rows]
        found = backward.cotangents(seeds, Level.FIXED)
        self._gradients += [_full(found, node) for node in r.parameters]


def _full(cotangents: dict[Node, Node], node: Node) -> Node:
    return do("copy", cotangents.get(node, 0.0), size=node.size)


def engine(
    r: Recording, constants: Constants, back: AdjointGraph | None = None
) -> _core.SteppedSimulation:
    later = r.after + r.row + r.summaries
    kept: list[Node] = []
    if back is not None:
        costly = {
            node
            for node in needed(r.after + r.row)
            if node.level == Level.STEP
            and not node.is_varying
            and (node.operation.runs == "whole" or _is_costly(node))
        }
        kept = [node for node in needed(back.after_step, costly) if node in costly]
        later += back.history_cotangents + back.after_finish + back.after_step
    fixed = _fixed_in(later)
    step_inputs, finish_inputs = [r.t, *fixed, *r.before], fixed + r.history + r.before
    parts = [
        ([r.x], fixed + r.first + r.first_row),
        (step_inputs, r.after + r.row + kept),
        (finish_inputs, r.summaries),
    ]
    if back is not None:
        parts += [
            (finish_inputs + back.output_cotangents, back.history_cotangents + back.after_finish),
            ([*step_inputs, *kept, *back.row_cotangents, *back.carried], back.after_step),
            ([r.x, *back.row_cotangents, *back.carried], [back.gradient]),
        ]
    every = r.calls.record_every
    return _core.traced_simulation(
        [program(inputs, outputs, r.trace.dtype, constants) for inputs, outputs in parts],
        r,  # It keeps the callbacks alive.
        r.x.size,
        len(fixed),
        len(r.before),
        len(r.row),
        list(r.shapes.items()),
        r.calls.steps,
        r.trace.dtype == "float32",
        every,
        program(step_inputs, r.after + kept, r.trace.dtype, constants) if every > 1 else None,
    )


def _is_costly(node: Node) -> bool:
    """A few random numbers leave most of the generator's words unused, and take little room."""
    return node.operation.is_costly or (node.operation.is_random and node.size <= _FEW_DRAWS)


def _fixed_in(outputs: Sequence[Node]) -> list[Node]:
    """Return the nodes that the steps use, but need not compute again."""
    nodes = reached(map(source, outputs), lambda n: operands_of(n) if n.level == Level.STEP else ())
    return [node for node in nodes if node.level == Level.FIXED]
