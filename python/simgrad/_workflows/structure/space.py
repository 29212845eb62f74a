"""The discrete part of a design as a row of whole numbers, and random changes to such rows.

A row has a flag for each optional edge, an option for each choice, and then each permutation.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from simgrad._base.errors import InputError

Codes = NDArray[np.int64]
Flags = NDArray[np.bool_]

_TRIES_FOR_A_START = 5000
_MIN_SHARE_OF_EDGES = 0.2


class DesignSpace:
    def __init__(
        self,
        edges: int,
        choices: Sequence[int],
        permutations: Sequence[int],
        are_feasible: Callable[[Codes], Flags],
        fixed_edges: int = 0,
    ) -> None:
        self.edges, self.are_feasible, self._fixed = edges, are_feasible, fixed_edges
        permuted = [n for n in permutations for _ in range(n)]
        self.sizes = np.array([2] * edges + [*choices, *permuted], int)
        self.first_permuted = edges + len(choices)
        ends = self.first_permuted + np.cumsum(permutations, dtype=int)
        # Each place of a permutation knows where that permutation ends.
        self._ends = np.append(np.zeros(self.first_permuted, int), np.repeat(ends, permutations))
        counted = [place for n in permutations for place in range(n)]
        self.full = np.array([1] * edges + [0] * len(choices) + counted, np.int64)

    def __len__(self) -> int:
        return len(self.sizes)

    def kept(self, rows: Codes) -> Flags:
        """Return which edges each row keeps: the fixed ones, and then the optional ones."""
        return np.hstack([np.ones((len(rows), self._fixed), bool), rows[:, : self.edges] > 0])

    def start(self, random: np.random.Generator) -> Codes:
        """Return a feasible row."""
        for attempt in range(_TRIES_FOR_A_START):
            row = self.full.copy()
            if attempt > 1:
                (row,) = self.walked(row[None], np.zeros(1, np.int64), random, False)
            row[: self.edges] *= attempt != 1
            if self.are_feasible(row[None])[0]:
                return row
        raise InputError(
            f"none of {_TRIES_FOR_A_START:,} designs was feasible, with all, some or no optional "
            "edges.\nLoosen the rule, or turn a part of it into a cost."
        )

    def options(self, row: Codes, place: int) -> list[int]:
        """Return the options that the places before this one leave."""
        if place >= self.first_permuted:
            return list(row[place : self._ends[place]].tolist())
        return list(range(self.sizes[place]))

    def with_option(self, row: Codes, place: int, option: int) -> Codes:
        changed = row.copy()
        if place >= self.first_permuted:
            changed[place + self.options(row, place).index(option)] = row[place]
        changed[place] = option
        return changed

    def walked(
        self, rows: Codes, depths: Codes, random: np.random.Generator, is_checked: bool = True
    ) -> Codes:
        """Each place from a row's depth on takes a random option, unless that is infeasible.

        Each row has its own share of edges, so that dense designs come up as well as sparse ones.
        """
        rows, count = rows.copy(), len(rows)
        shares = random.uniform(_MIN_SHARE_OF_EDGES, 1, count)
        for place in range(depths.min(), len(self)):
            tried = rows.copy()
            if place >= self.first_permuted:
                _swap(tried, place, random.integers(place, self._ends[place], size=count))
            elif place >= self.edges:
                tried[:, place] = random.integers(self.sizes[place], size=count)
            else:
                tried[:, place] = random.random(count) < shares
            moved = np.flatnonzero((depths <= place) & (tried[:, place] != rows[:, place]))
            if is_checked and len(moved):
                moved = moved[self.are_feasible(tried[moved])]
            rows[moved] = tried[moved]
        return rows

    def sample(self, count: int, random: np.random.Generator) -> Codes:
        rows = np.tile(self.start(random), (count, 1))
        return self.walked(rows, np.zeros(count, np.int64), random)

    def neighbours(self, rows: Codes, random: np.random.Generator) -> Codes:
        """Make one change to each row, or two. A row whose neighbour is infeasible stays."""
        first = random.integers(len(self), size=len(rows))
        once = self._changed(rows, first, random)
        # A second edge lets one take another's place.
        is_edge = first < self.edges
        second = random.integers(np.where(is_edge, self.edges, len(self)))
        twice = self._changed(once, second, random)
        changes_twice = random.random(len(rows)) < np.where(is_edge, 0.6, 0.2)
        tried = np.where(changes_twice[:, None], twice, once)
        return np.where(self.are_feasible(tried)[:, None], tried, rows)

    def _changed(self, rows: Codes, places: Codes, random: np.random.Generator) -> Codes:
        rows, each, sizes = rows.copy(), np.arange(len(rows)), self.sizes[places]
        steps = random.integers(1, np.maximum(sizes, 2))
        is_permuted, begins = places >= self.first_permuted, self._ends[places] - sizes
        partners = np.where(is_permuted, begins + (places - begins + steps) % sizes, places)
        _swap(rows, places, partners)
        rows[each, places] = (rows[each, places] + steps * ~is_permuted) % sizes
        return rows


def _swap(rows: Codes, a: Codes | int, b: Codes) -> None:
    each = np.arange(len(rows))
    rows[each, a], rows[each, b] = rows[each, b], rows[each, a]
