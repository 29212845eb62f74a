"""The search of a `Problem` between two iterations, and its form in a checkpoint."""

from dataclasses import astuple, dataclass
from typing import Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.stored import Json
from simgrad._optim.checkpoint import Memory
from simgrad._optim.incumbent import Incumbent, Milestone

_MEMORY = "memory."


@dataclass(frozen=True, eq=False)
class SearchState:
    x: Floats
    memory: Memory
    incumbent: Incumbent
    fingerprints: tuple[tuple[Floats, Floats], ...] = ()
    """Some points of the search with their outputs, which tell its model from another."""
    iteration: int = 0
    runs: int = 0
    failed_runs: int = 0
    seconds: float = 0.0

    def packed(self) -> tuple[Json, Memory]:
        counts, own = [self.iteration, self.runs, self.failed_runs, self.seconds], self.incumbent
        return {"counts": counts, "improved_at": own.improved_at}, {
            "x": self.x,
            "kept": own.x,
            "first": own.first,
            "best": own.best,
            "history": np.array([astuple(milestone) for milestone in own.history]),
            "probe_points": np.array([x for x, _ in self.fingerprints]),
            "probe_outputs": np.array([outputs for _, outputs in self.fingerprints]),
            **{_MEMORY + name: values for name, values in self.memory.items()},
        }

    @classmethod
    def unpacked(cls, header: Json, arrays: Memory) -> Self:
        history = tuple(Milestone(s, int(r), v) for s, r, v in arrays["history"].tolist())
        iteration, runs, failed_runs, seconds = header["counts"]
        marks = zip(arrays.get("probe_points", ()), arrays.get("probe_outputs", ()), strict=True)
        kept, first, best = arrays["kept"], arrays["first"], arrays["best"]
        return cls(
            arrays["x"],
            {k.removeprefix(_MEMORY): v for k, v in arrays.items() if k.startswith(_MEMORY)},
            Incumbent(kept, first, best, header["improved_at"], history),
            tuple(marks),
            *(int(iteration), int(runs), int(failed_runs), float(seconds)),
        )
