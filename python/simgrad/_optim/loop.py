"""The one search loop, with its budget, progress, callback, checkpoint and Ctrl-C.

    with loop.running():
        for share in loop.stage("Searching"):
            x, value = step(x, share)  # It spends from `loop.budget`.
            loop.advance(x, value)

A search of several stages gives each a `part` of the loop, and keeps its state in the `journal`.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.progress import Progress, silent
from simgrad._optim.budget import Budget
from simgrad._optim.checkpoint import Checkpoint, Journal
from simgrad._protocol.simulation import twin_of


class SearchOver(Exception):  # noqa: N818 - It is how a search ends, not an error.
    """The budget is spent, the method has converged, or the callback has asked for the end."""


@dataclass(frozen=True, eq=False)
class Iteration:
    """What a callback is told after an iteration.

    Attributes:
        number: The number of the iteration, from 1.
        runs: The work done so far, in the budget's unit: runs, iterations or designs.
        seconds: The time that the search has taken so far.
        x: The parameters at which the search stands.
        value: The search's own, noisy, estimate of the objective.
    """

    number: int
    runs: int
    seconds: float
    x: Floats
    value: float


Callback = Callable[[Iteration], object]


class Loop:
    def __init__(
        self,
        budget: Budget,
        progress: Progress = silent,
        callback: Callback | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self.budget, self.progress, self.checkpoint = budget, progress, checkpoint
        self.journal = Journal(budget.clock)
        self.stopped = self.interrupted = False
        self._callback = callback

    @property
    def warnings(self) -> list[str]:
        return self.checkpoint.warnings if self.checkpoint else []

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """End quietly on `SearchOver` or Ctrl-C, and write the checkpoint in any case."""
        try:
            yield
        except (SearchOver, KeyboardInterrupt) as reason:
            self.stopped, self.interrupted = True, isinstance(reason, KeyboardInterrupt)
        finally:
            if self.checkpoint:
                self.checkpoint.write()

    def stage(self, name: str, until: float = 1.0) -> Iterator[float]:
        """Yield the share of the stage that is done, until that share of the budget is spent."""
        memory = self.journal.memory()
        begin = float(memory.setdefault("begin", np.asarray(self.budget.used)))
        while "done" not in memory and (used := self.budget.used) < until:
            self.progress(name, used)
            yield max(used - begin, 0.0) / (until - begin) if until > begin else 1.0
        memory["done"] = np.ones(())
        self.journal.commit(is_finished=True)

    def advance(self, x: Floats, value: float) -> None:
        """End an iteration. A resumed search goes on from here."""
        clock = self.budget.clock
        clock.iterations += 1
        self.journal.commit()
        if self._callback and not self.journal.is_replaying:
            told = Iteration(clock.iterations, clock.spent, clock.seconds, x.copy(), value)
            if self._callback(told):
                raise SearchOver

    def part(self, share: float, progress: Progress | None = None) -> Self:
        """Return a loop for the next share of the budget. It shares all else with this one."""
        share, begin = self.journal.settled(share), self.budget.used
        progress = progress or (lambda stage, own: self.progress(stage, begin + share * own))
        return twin_of(self, budget=self.budget.part(share), progress=progress)
