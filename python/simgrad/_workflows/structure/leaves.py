"""The value of a structure: its cost at the best parameters that a descent finds."""

from collections.abc import Callable

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.budget import Budget
from simgrad._protocol.parameters import rounded
from simgrad._workflows.structure.problem import HybridProblem, Scores
from simgrad._workflows.structure.space import Codes

DesignEvaluator = Callable[[Codes, Floats], Scores]

DESCENT_STEPS = 10
_FIRST_STEP = 0.06
# A step grows while its derivative keeps its sign, and shrinks when that changes.
_FACTORS = np.array([1.0, 1.2, 0.5])
# After this share of the steps the whole numbers stay, so that the others can settle beside them.
_SHARE_FOR_WHOLE = 0.6


def descend(
    problem: HybridProblem, evaluator: DesignEvaluator, codes: Codes, x: Floats, steps: int
) -> Scores:
    """Return the best values and their points. Riedmiller and Braun's Rprop needs no scale of the
    gradient, and takes all rows at once. A NaN is the worst of values."""
    best, points = np.full(len(codes), np.inf), x
    sizes, last = np.broadcast_to(_FIRST_STEP * problem.scale, x.shape), np.zeros_like(x)
    has_both = problem.whole.any() and not problem.whole.all()
    for step in range(steps if x.size else 1):
        is_held = problem.whole & (has_both and step >= _SHARE_FOR_WHOLE * steps)
        x = np.where(is_held, points, x)
        values, derivatives = map(np.add, evaluator(codes, x), problem.costs(codes, x))
        points = np.where((values < best)[:, None], x, points)
        best = np.fmin(best, values)
        signs = np.sign(np.nan_to_num(derivatives))
        sizes = sizes * _FACTORS[(signs * last).astype(int)]
        moves = signs * np.where(problem.whole, np.maximum(sizes, 1), sizes)
        x, last = rounded(problem.parameters, np.clip(x - moves, problem.low, problem.high)), signs
    return best, points


class Leaves:
    """All structures that were evaluated. Each that is asked for is spent, even if it is known."""

    def __init__(self, problem: HybridProblem, evaluator: DesignEvaluator, budget: Budget) -> None:
        self.known: dict[bytes, tuple[float, Floats]] = {}
        self.problem, self._evaluator, self._budget = problem, evaluator, budget
        self.incumbent = problem.start, np.inf

    def values(self, codes: Codes) -> Floats:
        """Return each structure's value. A new one's descent starts from the best parameters."""
        keys = [code.astype(np.int16).tobytes() for code in codes]
        self._budget.spend(len(keys))
        if new := {key: row for row, key in enumerate(keys) if key not in self.known}:
            starts = np.tile(self.incumbent[0], (len(new), 1))
            rows = codes[list(new.values())]
            values, points = descend(self.problem, self._evaluator, rows, starts, DESCENT_STEPS)
            self.known.update(zip(new, zip(values.tolist(), points, strict=True), strict=True))
            if values.min() < self.incumbent[1]:
                self.incumbent = points[values.argmin()], float(values.min())
        return np.array([self.known[key][0] for key in keys])

    def best(self, count: int) -> tuple[Codes, Floats]:
        keys = sorted(self.known, key=lambda key: self.known[key][0])[:count]
        codes = np.array([np.frombuffer(key, np.int16) for key in keys], np.int64)
        return codes, np.array([self.known[key][1] for key in keys])

    def spread(self) -> float:
        """Return the standard deviation of the values, which gives a search its unit."""
        values = np.array([value for value, _ in self.known.values() if value < np.inf])
        return float(values.std()) if len(values) and values.std() > 0 else 1.0
