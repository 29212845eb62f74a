"""Makes the engine's simulation from a recording. cpp/src/engine/traced.hpp lists its programs."""

from collections.abc import Collection, Sequence

from simgrad import _core
from simgrad._backends.traced.adjoint import Puller, Rule
from simgrad._backends.traced.nodes import Kind, Level, Node, Traits, reached
from simgrad._backends.traced.recording import Recording
from simgrad._backends.traced.schedule import (
    Constants,
    is_whole_stage,
    needed,
    operands_of,
    program,
    source,
)
from simgrad._backends.traced.trace import do

_COSTLY = ("sum", "gamma", "poisson", "binomial")


class Backward:
    """The adjoints of the outputs in `names`, in one pass for each of the `rules`.

    The first rule also serves the summaries.
    From step to step it carries the bars of the fields, and of all that is fixed, that have any.
    """

    def __init__(self, recording: Recording, names: Collection[str], rules: Sequence[Rule]) -> None:
        self._recording = r = recording
        outputs = r.history + r.summaries
        self.output_bars = [self._bar(("output", i), node) for i, node in enumerate(outputs)]
        self.row_bars = [self._bar(("row", i), node) for i, node in enumerate(r.row)]
        self.carried: list[Node] = []
        self.after_finish: list[Node] = []
        self.after_step: list[Node] = []
        self._gradients: list[Node] = []
        self.pullers = list(map(Puller, rules, r.dampings))
        with r.trace.active():
            seeds = zip(r.shapes, outputs, self.output_bars, strict=True)
            bars = self.pullers[0].pull([(o, bar) for n, o, bar in seeds if n in names], Level.STEP)
            self.history_bars = [_full(bars, node) for node in r.history]
            self._rows = [i for i, node in enumerate(r.history) if node in bars]
            fixed = {node: bar for node, bar in bars.items() if node.level < Level.STEP}
            for number, puller in enumerate(self.pullers):
                self._add_pass(number, puller, fixed)
            rest = r.x.size - len(rules) * r.calls.width
            self.gradient = do("join", *self._gradients, do("copy", 0.0, size=rest), size=r.x.size)

    def _bar(self, name: object, node: Node) -> Node:
        return self._recording.trace.input(("bar", name), node.size, Level.STEP, Traits(Kind.REAL))

    def _add_pass(self, number: int, puller: Puller, from_finish: dict[Node, Node]) -> None:
        r = self._recording
        after, first = (dict(zip(r.before, nodes, strict=True)) for nodes in (r.after, r.first))
        carried = {node: self._bar((number, node), node) for node in from_finish}
        while True:
            seeds = [(after[node], bar) for node, bar in carried.items() if node in after]
            seeds += [(r.row[i], self.row_bars[i]) for i in self._rows]
            sums = {node: bar for node, bar in carried.items() if node not in after}
            bars = puller.pull(seeds, Level.STEP, sums)
            if bars.keys() <= carried.keys():
                break
            carried |= {node: self._bar((number, node), node) for node in puller.ends(bars, after)}
        self.carried += carried.values()
        self.after_finish += [_full(from_finish, node) for node in carried]
        self.after_step += [_full(bars, node) for node in carried]
        seeds = [(first.get(node, node), bar) for node, bar in carried.items()]
        seeds += [(r.first_row[i], self.row_bars[i]) for i in self._rows]
        bars = puller.pull(seeds, Level.FIXED)
        self._gradients += [_full(bars, node) for node in r.parameters]


def _full(bars: dict[Node, Node], node: Node) -> Node:
    return do("copy", bars.get(node, 0.0), size=node.size)


def engine(
    r: Recording, constants: Constants, back: Backward | None = None
) -> _core.SteppedSimulation:
    later = r.after + r.row + r.summaries
    kept: list[Node] = []
    if back is not None:
        costly = {
            node
            for node in needed(r.after + r.row)
            if node.level == Level.STEP and (is_whole_stage(node) or node.operation in _COSTLY)
        }
        kept = [node for node in needed(back.after_step, costly) if node in costly]
        later += back.history_bars + back.after_finish + back.after_step
    fixed = _fixed_in(later)
    parts = [
        ([r.x], fixed + r.first + r.first_row),
        ([r.t, *fixed, *r.before], r.after + r.row + kept),
        (fixed + r.history, r.summaries),
    ]
    if back is not None:
        parts += [
            (fixed + r.history + back.output_bars, back.history_bars + back.after_finish),
            ([r.t, *fixed, *r.before, *kept, *back.row_bars, *back.carried], back.after_step),
            ([r.x, *back.row_bars, *back.carried], [back.gradient]),
        ]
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
    )


def _fixed_in(outputs: Sequence[Node]) -> list[Node]:
    """What the steps use, but need not compute again."""
    nodes = reached(map(source, outputs), lambda n: operands_of(n) if n.level == Level.STEP else ())
    return [node for node in nodes if node.level == Level.FIXED]
