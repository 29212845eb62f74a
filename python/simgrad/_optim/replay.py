"""Lets a method that a library drives resume bit for bit, though its state cannot be stored."""

from collections.abc import Callable

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.search import Search


class Replay:
    """It records all that the library is told. A resumed search tells it the same again.

    The record lies in the search's memory, and must be dropped before the library starts afresh.
    """

    def __init__(self, search: Search) -> None:
        self._search, memory = search, search.memory
        self.first_iteration = int(memory.setdefault("first", np.asarray(search.state.iteration)))
        self._behind = search.state.iteration - self.first_iteration
        self._rows = memory.get("record", np.empty((0, 0)))
        self._known, self._count = len(self._rows), 0

    @property
    def is_behind(self) -> bool:
        """Whether the search had come further than this before it was resumed."""
        return self._behind > 0

    def result(self, work: Callable[[], Floats]) -> Floats:
        """Return what the work gives, or gave. It must be a vector of one length each time."""
        if self._count < self._known:
            self._count += 1
            return np.asarray(self._rows[self._count - 1])
        found = work()
        if self._search.is_stored:
            if self._count == len(self._rows):
                grown = np.empty((2 * self._count + 1, len(found)))
                grown[: self._count] = self._rows.reshape(self._count, len(found))
                self._rows = grown
            self._rows[self._count], self._count = found, self._count + 1
            self._search.memory["record"] = self._rows[: self._count]
        return found

    def advance(self, x: Floats, loss: float) -> None:
        if not self.is_behind:
            self._search.advance(x, loss)
            return
        self._behind -= 1
        state = self._search.state  # Catching up takes nothing from the budget.
        self._search.budget.clock.set(state.iteration, state.runs, state.seconds)
