"""The points that keep a problem's bounds and linear constraints, and the projection onto them.

A method moves an integer parameter as a real number, and the model runs at whole numbers near it.
"""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._protocol.parameters import whole_entries
from simgrad._protocol.problem import LinearConstraint, Problem, scales_at, stated_scales

_TOLERANCE = 1e-10
_SWEEPS = 200
_DOUBLINGS = 200
_MAX_NODES = 10_000
_MAX_THRESHOLDS = 50


class FeasibleSet:
    def __init__(self, problem: Problem) -> None:
        self.low, self.high = problem.low, problem.high
        self._stated = stated_scales(problem)
        self._is_whole = whole_entries(problem.simulation.parameters)
        self.grain: Floats = np.where(self._is_whole, 0.5, 0.0)
        """The shortest move that changes each entry: a half if it is whole, and else zero."""
        linear = [c for c in problem.constraints if isinstance(c, LinearConstraint)]
        rows = [np.asarray(constraint.weights, float) for constraint in linear]
        for weights in rows:
            if weights.shape != self.low.shape or not np.all(np.isfinite(weights)):
                raise InputError(
                    f"a linear constraint needs {len(self.low)} finite weights, one per parameter."
                )
        self.weights = np.reshape(rows, (-1, len(self.low)))
        self.floors = np.array([c.low for c in linear], float)
        self.ceilings = np.array([c.high for c in linear], float)
        if not np.all(self.floors <= self.ceilings):
            raise InputError("a linear constraint's low must not be above its high.")

    def scale(self, x: Floats) -> Floats:
        return scales_at(self._stated, x)

    def spread(self, x: Floats, share: float) -> Floats:
        """Return that share of each scale, but enough that random moves change a whole entry."""
        return np.maximum(share * self.scale(x), self.grain)

    def contains(self, x: Floats) -> bool:
        return bool(np.all((self.low <= x) & (x <= self.high))) and self.holds(x)

    def whole(self, x: Floats) -> Floats:
        """Return a feasible point near a feasible `x`, with its whole entries whole, by rows."""
        if not self._is_whole.any():
            return x
        found = np.where(self._is_whole, np.rint(x) + 0.0, x)
        if not len(self.weights):
            return found
        if x.ndim == 2:
            return np.array([self.whole(row) for row in x])
        if self.holds(found):
            return found
        # Another threshold for rounding up often keeps a sum, and is far quicker to try.
        untied = np.where(self._is_whole, x - 1e-6 * (x % 1) * np.linspace(0, 1, len(x)), x)
        needs = np.unique(np.append([0.0, 1.0], (np.ceil(untied) - untied)[self._is_whole]))
        shifts = (needs[1:] + needs[:-1]) / 2
        for shift in shifts[np.argsort(np.abs(shifts - 0.5))][:_MAX_THRESHOLDS]:
            if self.holds(found := self.dithered(untied, shift)):
                return found
        return self._by_integer_programme(x)

    def dithered(self, x: Floats, uniforms: Floats) -> Floats:
        """Round whole entries up or down at random, so that their mean over `uniforms` is `x`."""
        return np.where(self._is_whole, np.floor(x + uniforms), x)

    def holds(self, x: Floats, tolerance: float = _TOLERANCE) -> bool:
        """Return whether a point within the bounds keeps the linear constraints."""
        levels = self.weights @ x
        slack = tolerance * (np.abs(self.weights) @ np.abs(x) + 1e-6)
        return bool(np.all((self.floors - slack <= levels) & (levels <= self.ceilings + slack)))

    def nearest(self, x: Floats, ease: Floats | None = None) -> Floats:
        """Return the feasible point with the least sum of squared moves over `ease`, by rows."""
        within = np.clip(x, self.low, self.high)
        if not len(self.weights):
            return within
        if x.ndim == 2:
            return np.array([self.nearest(row, ease) for row in x])
        if self.holds(within):
            return within
        return self._by_multipliers(x, self.scale(x) ** 2 if ease is None else ease)

    def _by_multipliers(self, x: Floats, ease: Floats) -> Floats:
        """Hildreth's method: find each constraint's multiplier in turn, with the others held."""
        pushes = self.weights * ease
        multipliers = np.zeros(len(pushes))
        for _ in range(_SWEEPS):
            before = multipliers.copy()
            for i in range(len(pushes)):
                multipliers[i] = 0.0
                multipliers[i] = self._multiplier(i, x - multipliers @ pushes, pushes[i])
            found = np.clip(x - multipliers @ pushes, self.low, self.high)
            settled = len(pushes) == 1 or np.allclose(multipliers, before, rtol=1e-6, atol=0)
            if settled and self.holds(found):
                return np.asarray(found)
        return self._by_linear_programme(found)

    def _multiplier(self, i: int, x: Floats, push: Floats) -> float:
        from scipy.optimize import brentq  # Slow to import.

        def level(multiplier: float) -> float:
            return float(self.weights[i] @ np.clip(x - multiplier * push, self.low, self.high))

        wanted = min(max(level(0.0), self.floors[i]), self.ceilings[i])
        if level(0.0) == wanted or not push.any():
            return 0.0
        far = (level(0.0) - wanted) / float(self.weights[i] @ push)
        for _ in range(_DOUBLINGS):
            if (level(far) - wanted) * far <= 0:
                return float(brentq(lambda m: level(m) - wanted, 0.0, far, xtol=1e-300, disp=False))
            far *= 2
        return 0.0

    def _by_integer_programme(self, x: Floats) -> Floats:
        """Minimise the sum of moves. The unknowns are the point, and the size of each move."""
        from scipy import optimize, sparse

        one, none = sparse.identity(len(x)), sparse.csr_matrix(self.weights.shape)
        rows = sparse.bmat([[sparse.csr_matrix(self.weights), none], [one, one], [-one, one]])
        endless = np.full(len(x), np.inf)
        found = optimize.milp(
            np.concatenate([np.zeros(len(x)), 1 / self.scale(x)]),
            integrality=np.concatenate([self._is_whole, np.zeros(len(x))]),
            bounds=optimize.Bounds(np.append(self.low, -endless), np.append(self.high, endless)),
            constraints=optimize.LinearConstraint(
                rows,
                np.concatenate([self.floors, x, -x]),
                np.concatenate([self.ceilings, endless, endless]),
            ),
            options={"node_limit": _MAX_NODES},
        )
        if found.x is None:
            raise InputError(
                "no point with whole values for the integer parameters was found to keep all "
                "bounds and linear constraints.\nLoosen one."
            )
        point = np.clip(found.x[: len(x)], self.low, self.high)
        return np.where(self._is_whole, np.rint(point) + 0.0, point)

    def _by_linear_programme(self, x: Floats) -> Floats:
        """Minimise the sum of moves. This copes with nearly parallel or infeasible constraints."""
        from scipy import optimize

        moves = np.hstack([self.weights, -self.weights])
        levels = self.weights @ x
        found = optimize.milp(
            np.tile(1 / self.scale(x), 2),
            bounds=optimize.Bounds(0, np.concatenate([self.high - x, x - self.low])),
            constraints=optimize.LinearConstraint(
                moves, self.floors - levels, self.ceilings - levels
            ),
        )
        if not found.success:
            raise InputError("no point keeps all bounds and linear constraints.\nLoosen one.")
        up, down = np.split(found.x, 2)
        return np.asarray(np.clip(x + up - down, self.low, self.high))
