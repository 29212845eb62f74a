"""The value of a structure: its cost at the best parameters that a descent finds."""

from collections.abc import Callable

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._workflows.structure.problem import HybridProblem, Scores
from simgrad._workflows.structure.space import Codes

Judge = Callable[[Codes, Floats], Scores]

DESCENT_STEPS = 10
_FIRST_STEP = 0.06
_GROWTH, _SHRINKAGE = 1.2, 0.5


def descend(
    problem: HybridProblem, judge: Judge, codes: Codes, x: Floats, steps: int = DESCENT_STEPS
) -> Scores:
    """Values and their points. Riedmiller and Braun's Rprop needs no scale of the gradient, and
    takes all rows at once. A NaN is the worst of values."""
    best, points = np.full(len(codes), np.inf), x
    sizes, last = np.broadcast_to(_FIRST_STEP * problem._scale, x.shape), np.zeros_like(x)
    for _ in range(steps if x.size else 1):
        values, slopes = (
            a + b for a, b in zip(judge(codes, x), problem._costs(codes, x), strict=True)
        )
        points = np.where((values < best)[:, None], x, points)
        best = np.fmin(best, values)
        signs = np.sign(np.nan_to_num(slopes))
        sizes = sizes * np.where(
            signs * last > 0, _GROWTH, np.where(signs * last < 0, _SHRINKAGE, 1)
        )
        x, last = np.clip(x - sizes * signs, problem._low, problem._high), signs
    return best, points


class Leaves:
    """All structures that were judged. `asked` also counts those that were known."""

    def __init__(self, problem: HybridProblem, judge: Judge) -> None:
        self.known: dict[bytes, tuple[float, Floats]] = {}
        self.asked = 0
        self._problem, self._judge = problem, judge
        self._best = np.inf, problem._start

    def values(self, codes: Codes) -> Floats:
        """A descent starts from the best parameters so far."""
        keys = [code.astype(np.int16).tobytes() for code in codes]
        self.asked += len(keys)
        if new := {key: row for row, key in enumerate(keys) if key not in self.known}:
            starts = np.tile(self._best[1], (len(new), 1))
            values, points = descend(self._problem, self._judge, codes[list(new.values())], starts)
            self.known.update(zip(new, zip(values.tolist(), points, strict=True), strict=True))
            if values.min() < self._best[0]:
                self._best = values.min(), points[values.argmin()]
        return np.array([self.known[key][0] for key in keys])

    def best(self, count: int) -> tuple[Codes, Floats]:
        keys = sorted(self.known, key=lambda key: self.known[key][0])[:count]
        codes = np.array([np.frombuffer(key, np.int16) for key in keys], np.int64)
        return codes, np.array([self.known[key][1] for key in keys])

    def spread(self) -> float:
        """That of the values, which gives a search its unit."""
        values = np.array([value for value, _ in self.known.values() if value < np.inf])
        return float(values.std()) if len(values) and values.std() > 0 else 1.0
