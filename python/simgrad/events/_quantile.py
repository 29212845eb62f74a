"""A quantile across replications, as an objective."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.statistics import check_level
from simgrad._gradients.differences import timed_run
from simgrad._protocol.abilities import Baseline
from simgrad._protocol.adapter import AnyModel
from simgrad._protocol.parameters import width_of
from simgrad._protocol.problem import Problem, as_problem
from simgrad._protocol.simulation import (
    Cotangent,
    Outputs,
    Simulation,
    as_rows,
    as_seeds,
    check_output_names,
    scalar_output,
)
from simgrad._protocol.wrappers import Derived

_MAX_REPLICATIONS = 1_000_000


def quantile_of(problem: AnyModel, level: float, *, replications: int = 200) -> Problem:
    """Return the problem of optimizing a quantile of the objective, in place of its mean.

    The new objective is called "quantile". Other scalar outputs become their means.

    Args:
        problem: A problem, or any model that has an objective.
        level: The quantile's probability, such as 0.95.
        replications: The runs of the model from which each quantile is estimated.
    """
    check_level(level)
    problem = as_problem(problem)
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
    """Return the Harrell-Davis weights. One order statistic would give a far noisier gradient."""
    from scipy.special import betainc  # Slow to import.

    ends = np.arange(count + 1) / count
    return np.diff(betainc(level * (count + 1), (1 - level) * (count + 1), ends))


class _Quantile(Derived):
    name = "quantile"
    # One of its runs is many of the model's, so it has no steps and no time.
    KEPT = ("mode", "gradient", "difference_steps", "extra_runs", "adjoint_fault")
    COPYING = ("with_mode", "with_threads", "with_gradient")

    def __init__(self, inner: Simulation, output: str, level: float, count: int) -> None:
        self._output, self._weights = output, quantile_weights(level, count)
        self.sources, self.objective_definition = [output], (output, level)
        super().__init__(inner)

    is_differentiable = True

    def members(self) -> dict[str, Any]:
        found = super().members()
        if "adjoint_name" in found:
            found["adjoint_name"] += f", weighted by rank among {len(self._weights):,} runs"
        return found

    def run(self, x: ArrayLike, seeds: Iterable[int]) -> Outputs:
        return self._quantiles(self.inner.run(*self._inner_runs(x, seeds)))[0]

    def chained(
        self, method: Callable[..., Any], x: ArrayLike, seeds: Sequence[int], cotangent: Cotangent
    ) -> tuple[Outputs, Floats]:
        rows, inner_seeds = self._inner_runs(x, seeds)
        outputs, weights = self._quantiles(self.inner.run(rows, inner_seeds))
        size = len(self._weights)
        check_output_names(cotangent, outputs)
        cotangents: Outputs = {}
        for name, given in cotangent.items():
            own, shares = (self._output, weights) if name == "quantile" else (name, 1 / size)
            each = np.broadcast_to(np.reshape(given, (-1, 1)) * shares, weights.shape)
            cotangents[own] = cotangents.get(own, 0.0) + each.ravel()
        gradients = method(rows, inner_seeds, cotangents)[1]
        return outputs, gradients.reshape(len(weights), size, *gradients.shape[1:]).sum(axis=1)

    def _find_jumps(
        self, x: Floats, names: Collection[str], seeds: Sequence[int], baseline: Baseline | None
    ) -> set[str]:
        """A run that jumps changes its rank, so the quantile itself is what must be moved."""
        rows, inner_seeds = self._inner_runs(x, seeds)
        return super()._find_jumps(x, names, inner_seeds, timed_run(self.inner, rows, inner_seeds))

    def _inner_runs(self, x: ArrayLike, seeds: Iterable[int]) -> tuple[Floats, list[int]]:
        outer, size = as_seeds(seeds).tolist(), len(self._weights)
        rows = as_rows(x, width_of(self.parameters), len(outer))
        inner = [np.random.SeedSequence(seed).generate_state(size, np.uint64) for seed in outer]
        point = rows[0] if np.ndim(x) == 1 else np.repeat(rows, size, axis=0)
        return point, np.concatenate(inner).tolist()

    def _quantiles(self, inner: Outputs) -> tuple[Outputs, Floats]:
        """Return the outputs for each seed, and the weight of each inner run."""
        size = len(self._weights)
        values = scalar_output(inner, self._output).reshape(-1, size)
        weights = self._weights[values.argsort(axis=1).argsort(axis=1)]
        means = {k: v.reshape(-1, size).mean(axis=1) for k, v in inner.items() if v.ndim == 1}
        return means | {"quantile": (weights * values).sum(axis=1)}, weights
