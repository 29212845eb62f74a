"""Lays a graph out as a program for the engine: stages, their registers, and when to free arrays.

Each node gets a tick. Ticks go round from single numbers to whole arrays to blocks, so that all the
elementwise work that can be done together is. The nodes of a tick and a size are one stage.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from simgrad import _core
from simgrad._backends.traced.nodes import Data, Level, Node, reached

_SINGLE, _WHOLE, _BLOCKS = range(3)
_FUSED = {
    "greater,multiply",
    "multiply,multiply",
    "multiply,add",
    "add,add",
    "add,subtract",
    "multiply_no_nan,add",
}
Constants = dict[Data, _core.Constant]


def source(node: Node) -> Node:
    """Return the node that computes this one's values."""
    while node.operation.runs == "marker":
        node = node.operands[0]
    return node


def operands_of(node: Node) -> list[Node]:
    return [source(operand) for operand in node.operands]


def needed(outputs: Sequence[Node], given: Collection[Node] = ()) -> list[Node]:
    return reached(map(source, outputs), lambda node: () if node in given else operands_of(node))


def _length(node: Node) -> int:
    return node.operands[0].size if node.operation.is_reduction else node.size


def _phase(node: Node) -> int:
    return _WHOLE if node.operation.runs == "whole" else _SINGLE if _length(node) == 1 else _BLOCKS


def _can_share_stage(operand: Node, user: Node) -> bool:
    is_table = user.operation.reads_table and source(user.operands[0]) is operand
    return (
        _phase(operand) == _phase(user) != _WHOLE
        and not operand.operation.is_reduction
        and operand.size == _length(user)
        and not is_table
    )


def _stages(nodes: list[Node], outputs: Collection[Node]) -> list[list[Node]]:
    ticks: dict[Node, int] = {}
    users: dict[Node, list[Node]] = defaultdict(list)
    arrays: dict[Node, set[Node]] = {}
    for node in nodes:
        earliest, arrays[node] = 0, set()
        for operand in operands_of(node):
            users[operand].append(node)
            shares = operand in ticks and _can_share_stage(operand, node)
            if operand in ticks:
                follows = shares or _phase(operand) == _phase(node) == _WHOLE
                earliest = max(earliest, ticks[operand] + (not follows))
            if operand.size > 1 and len(arrays[node]) < 2:
                arrays[node] |= arrays[operand] if shares else {operand}
        ticks[node] = earliest + (_phase(node) - earliest) % 3
    # What reads one array at most, as random numbers do, is cheaper made late than stored.
    for node in reversed(nodes):
        if _phase(node) == _BLOCKS and len(arrays[node]) < 2 and node not in outputs:
            first = min(ticks[user] for user in users[node])
            if all(_can_share_stage(node, user) for user in users[node] if ticks[user] == first):
                ticks[node] = first
    stages: dict[tuple[int, int], list[Node]] = defaultdict(list)
    for node in nodes:
        stages[ticks[node], node.serial if _phase(node) == _WHOLE else _length(node)].append(node)
    return [stages[key] for key in sorted(stages)]


class _Layout:
    def __init__(self, inputs: Sequence[Node], dtype: np.dtype, constants: Constants) -> None:
        self.sizes = [node.size for node in inputs]
        self.places: dict[Node | Data, int] = {node: i for i, node in enumerate(inputs)}
        self.constants: list[tuple[int, _core.Constant]] = []
        self._dtype = dtype
        self._known = constants

    def array(self, key: Node | Data) -> int:
        if isinstance(key, Node) and key.level == Level.LITERAL:
            key = key.detail
        if key not in self.places:
            self.places[key] = len(self.sizes)
            self.sizes.append(key.size if isinstance(key, Node) else key.values.size)
            if isinstance(key, Data):
                if key not in self._known:
                    is_index = key.values.dtype == np.int32
                    values = key.values if is_index else key.values.astype(self._dtype)
                    self._known[key] = _core.Constant(values)
                self.constants.append((self.places[key], self._known[key]))
        return self.places[key]

    def instructions(
        self, stage: list[Node], stored: Collection[Node]
    ) -> tuple[int, list[_core.Instruction]]:
        """Return the number of registers, and the instructions. What is `stored` gets an array."""
        steps = _fused(stage, stored)
        last_user = {operand: node for node, (_, own) in steps.items() for operand in own}
        registers: dict[Node, int] = {}
        free: list[int] = []
        count, listed = 0, []
        for node, (name, operands) in steps.items():
            places = [-1 - registers[o] if o in registers else self.array(o) for o in operands]
            if isinstance(node.detail, Data):
                places.append(self.array(node.detail))
            free += [
                registers.pop(o) for o in set(operands) & set(registers) if last_user[o] is node
            ]
            if node not in stored:
                registers[node] = free.pop() if free else count
                count = max(count, registers[node] + 1)
            result = self.array(node) if node in stored else -1 - registers[node]
            listed.append(_instruction(node, name, places, result))
        return count, listed


def _fused(stage: list[Node], stored: Collection[Node]) -> dict[Node, tuple[str, list[Node]]]:
    """Return each instruction's kernel and operands. One kernel may do two operations in turn."""
    steps = {node: (node.operation.name, operands_of(node)) for node in stage}
    uses = Counter(operand for _, operands in steps.values() for operand in operands)
    for node in stage:
        name, operands = steps[node]
        orders = (operands, operands[::-1]) if name in ("add", "multiply") else (operands,)
        for inner, *others in orders:
            is_own = inner in steps and inner not in stored and uses[inner] == 1
            if is_own and (both := f"{steps[inner][0]},{name}") in _FUSED:
                steps[node] = both, steps.pop(inner)[1] + others
                break
    return steps


def _instruction(node: Node, name: str, operands: list[int], result: int) -> _core.Instruction:
    numbers, text, links, callback = node.operation.kernel(node.detail)
    text = text or f"{node.line}: "
    return _core.Instruction(name, operands, result, list(numbers), text, list(links), callback)


def program(
    inputs: Sequence[Node], outputs: Sequence[Node], dtype: np.dtype, constants: Constants
) -> _core.Program:
    """`constants` are shared between programs."""
    results, given = [source(node) for node in outputs], set(inputs)
    nodes = [n for n in needed(results, given) if n not in given and n.level != Level.LITERAL]
    wanted = set(results)
    stages = _stages(nodes, wanted)
    made_in = {node: number for number, stage in enumerate(stages) for node in stage}
    last_read = dict.fromkeys(inputs, 0) | {
        operand: number
        for number, stage in enumerate(stages)
        for node in stage
        for operand in operands_of(node)
    }
    stored = {node for node in nodes if last_read.get(node) != made_in[node]} | wanted
    spent: dict[int, list[Node]] = defaultdict(list)
    for node, number in last_read.items():
        if (node in stored or node in given) and node not in wanted:
            spent[number].append(node)
    layout = _Layout(inputs, dtype, constants)
    laid_out = [
        _core.Stage(
            _length(stage[0]),
            *layout.instructions(stage, stored),
            [layout.array(node) for node in spent[number]],
        )
        for number, stage in enumerate(stages)
    ]
    places = [layout.array(node) for node in results]
    return _core.Program(layout.sizes, layout.constants, laid_out, places)
