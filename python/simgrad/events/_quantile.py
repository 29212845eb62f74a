"""A quantile across replications, as an objective."""

import copy
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._gradients.pathwise import Pathwise
from simgrad._gradients.refinement import Baseline, differences
from simgrad._gradients.time_limit import work_clock
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.problem import Problem, scalar_output
from simgrad._protocol.simulation import (
    ModalSimulation,
    Outputs,
    Simulation,
    as_rows,
    as_seeds,
    check_output_names,
)

_MAX_REPLICATIONS = 1_000_000


def quantile_of(problem: Problem, level: float, *, replications: int = 200) -> Problem:
    """The problem whose objective is that quantile of this one's, and is called "quantile".

    Each of its runs takes `replications` of the model. Other scalar outputs are their means.
    """
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}.")
    check_whole("replications", replications, 2, _MAX_REPLICATIONS)
    if replications * min(level, 1 - level) < 2:
        raise InputError(
            f"{replications} replications show too little of that tail.\n"
            f"Use at least {2 / min(level, 1 - level):,.0f}, and better ten times as many."
        )
    simulation = _Quantile(problem.simulation, problem.objective, level, replications)
    if problem.sense == "minimize":
        return Problem(simulation, minimize="quantile", constraints=problem.constraints)
    return Problem(simulation, maximize="quantile", constraints=problem.constraints)


def quantile_weights(level: float, count: int) -> Floats:
    """Harrell and Davis's, of the sorted samples. One alone would give a far noisier gradient."""
    from scipy.special import betainc  # Slow to import.

    ends = np.arange(count + 1) / count
    return np.diff(betainc(level * (count + 1), (1 - level) * (count + 1), ends))


class _Quantile:
    def __init__(self, inner: Simulation, output: str, level: float, count: int) -> None:
        self._inner, self._output, self._weights = inner, output, quantile_weights(level, count)
        self.parameters = inner.parameters
        self._objective_definition = (output, level)
        self.mode = inner.mode if isinstance(inner, ModalSimulation) else exact

    @property
    def estimator(self) -> str:
        return f"{self._inner.estimator}, weighted by rank among {len(self._weights):,} runs"

    def with_mode(self, mode: Mode) -> Self:
        twin = copy.copy(self)
        if isinstance(self._inner, ModalSimulation):
            twin._inner, twin.mode = self._inner.with_mode(mode), mode
        return twin

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        return self._summed(self._inner.run(*self._widened(x, seeds)))[0]

    def vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        return self._vjp(x, seeds, cotangent, False)

    def _refined_vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike]
    ) -> tuple[Outputs, Floats]:
        return self._vjp(x, seeds, cotangent, True)

    def _measured(self, x: Floats, names: Collection[str], seeds: Sequence[int]) -> set[str]:
        inner = self._inner
        jumps = isinstance(inner, Pathwise) and inner._measured(x, [self._output], seeds)
        return set(names if jumps else ())

    def _with_pathwise_gradient(self) -> Self:
        twin = copy.copy(self)
        if isinstance(self._inner, Pathwise):
            twin._inner = self._inner._with_pathwise_gradient()
        return twin

    def _vjp(
        self, x: ArrayLike, seeds: Iterable[int], cotangent: Mapping[str, ArrayLike], refines: bool
    ) -> tuple[Outputs, Floats]:
        listed = as_seeds(seeds).tolist()
        rows, inner_seeds = self._widened(x, listed)
        size, started = len(self._weights), work_clock()
        runs = Baseline(self._inner.run(rows, inner_seeds), work_clock() - started)
        outputs, weights = self._summed(runs.outputs)
        check_output_names(cotangent, outputs)
        inner, point = self._inner, np.atleast_2d(rows)[0]
        if isinstance(inner, Pathwise) and inner._measured(
            point, [self._output], inner_seeds, runs
        ):
            # A run that jumps changes its rank, so the quantile itself is what must be moved.
            run, each = partial(self.run, seeds=listed), as_rows(x, len(point), len(listed))
            baseline = Baseline(outputs, runs.seconds)
            slopes, doubts = differences(run, self.parameters, each, baseline, cotangent, refines)
            for doubt in doubts:
                warnings.warn(doubt, RuntimeWarning, stacklevel=4)
            return inner._weighted(outputs, slopes, cotangent)
        bars: Outputs = {}
        for name, bar in cotangent.items():
            own, shares = (self._output, weights) if name == "quantile" else (name, 1 / size)
            each = np.broadcast_to(np.reshape(bar, (-1, 1)) * shares, weights.shape)
            bars[own] = bars.get(own, 0.0) + each.ravel()
        gradients = self._inner.vjp(rows, inner_seeds, bars)[1]
        return outputs, gradients.reshape(len(weights), size, -1).sum(axis=1)

    def _widened(self, x: ArrayLike, seeds: Iterable[int]) -> tuple[Floats, list[int]]:
        outer, size = as_seeds(seeds).tolist(), len(self._weights)
        rows = as_rows(x, sum(p.start.size for p in self.parameters), len(outer))
        inner = [np.random.SeedSequence(seed).generate_state(size, np.uint64) for seed in outer]
        point = rows[0] if np.ndim(x) == 1 else np.repeat(rows, size, axis=0)
        return point, np.concatenate(inner).tolist()

    def _summed(self, inner: Outputs) -> tuple[Outputs, Floats]:
        """Also the weight of each inner run."""
        size = len(self._weights)
        values = scalar_output(inner, self._output).reshape(-1, size)
        weights = self._weights[values.argsort(axis=1).argsort(axis=1)]
        means = {k: v.reshape(-1, size).mean(axis=1) for k, v in inner.items() if v.ndim == 1}
        return means | {"quantile": (weights * values).sum(axis=1)}, weights
