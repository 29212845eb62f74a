"""The hybrid Monte Carlo tree search, in section 5 of Cen and Haas. A level is one decision."""

from dataclasses import dataclass, field

import numpy as np

from simgrad._workflows.structure.leaves import Leaves
from simgrad._workflows.structure.space import Codes

# The Gumbel noise has this share of the values' spread. The paper's has the objective's own unit.
_TEMPERATURE = 0.2
_RANDOM_COMPLETIONS = 6


@dataclass(eq=False, slots=True)
class _Node:
    """`witness` is a feasible design that begins with this node's decisions."""

    witness: Codes
    untried: list[int]
    children: list["_Node"] = field(default_factory=list)
    visits: int = 0
    mean: float = 0.0


class SearchTree:
    def __init__(self, leaves: Leaves, random: np.random.Generator) -> None:
        self._space, self._leaves, self._random = leaves.problem.space, leaves, random
        self._root = self._node(self._space.start(random), 0)
        self._temperature = 0.0

    @property
    def is_exhausted(self) -> bool:
        return not (self._root.untried or self._root.children)

    def grow(self, count: int) -> None:
        """Expand that many nodes, and evaluate a random completion of each in one batch."""
        paths: list[list[_Node]] = []
        while len(paths) < count and not self.is_exhausted:
            if path := self._expanded():
                paths.append(path)
        if not paths:
            return
        starts = np.array([path[-1].witness for path in paths])
        depths = np.array([len(path) - 1 for path in paths])
        values = self._leaves.values(self._space.walked(starts, depths, self._random))
        self._temperature = self._temperature or _TEMPERATURE * self._leaves.spread()
        worst = np.max(values, where=np.isfinite(values), initial=self._root.mean)
        values[~np.isfinite(values)] = worst
        for path, value in zip(paths, values.tolist(), strict=True):
            for node in path:
                node.visits += 1
                node.mean += (value - node.mean) / node.visits

    def _node(self, witness: Codes, depth: int) -> _Node:
        options = self._space.options(witness, depth) if depth < len(self._space) else []
        self._random.shuffle(options)
        return _Node(witness, options)

    def _expanded(self) -> list[_Node] | None:
        """Return the path to a new node, or None if that was infeasible."""
        path = [self._root]
        while not (node := path[-1]).untried:
            noise = self._random.gumbel(size=len(node.children)).tolist()
            gains = [node.mean - child.mean if child.visits else 0.0 for child in node.children]
            scores = [
                gain / (self._temperature or 1.0) + e for gain, e in zip(gains, noise, strict=True)
            ]
            path.append(node.children[scores.index(max(scores))])
        witness = self._witness(node.witness, len(path) - 1, node.untried.pop())
        if witness is not None:
            node.children.append(self._node(witness, len(path)))
            path.append(node.children[-1])
        # What has nothing left to try is cut off, so a small space is enumerated.
        for parent, child in zip(path[-2::-1], path[:0:-1], strict=True):
            if child.untried or child.children:
                break
            parent.children.remove(child)
        return None if witness is None else path

    def _witness(self, known: Codes, place: int, option: int) -> Codes | None:
        """Return a feasible design. One is sure to be found if more, or fewer, edges never harm."""
        space = self._space
        row = space.with_option(known, place, option)
        if known[place] == option or space.are_feasible(row[None])[0]:
            return row
        rows = np.tile(row, (2 + _RANDOM_COMPLETIONS, 1))
        rows[0, place + 1 : space.edges], rows[1, place + 1 : space.edges] = 1, 0
        if not (feasible := space.are_feasible(rows[:2])).any():
            depths = np.full(_RANDOM_COMPLETIONS, place + 1)
            rows = space.walked(rows[2:], depths, self._random, is_checked=False)
            feasible = space.are_feasible(rows)
        return rows[feasible.argmax()] if feasible.any() else None
