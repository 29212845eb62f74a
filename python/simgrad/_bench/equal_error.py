"""The default gradient against differences of hand-written code, at the same error."""

import time

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._bench.by_hand.seir import SteppedSeir
from simgrad._bench.measure import least_seconds
from simgrad._bench.seir import NetworkSeir
from simgrad._bench.study import BenchOptions, Row

_SEEDS = 12
_USUAL_STEP = 0.1


class _Differences:
    """The rival's bias and variance at any step, from its gradients at one step and at twice that.

    The bias goes with the square of the step, and the variance with some power of it.
    """

    def __init__(self, short: Floats, long: Floats, step: float) -> None:
        extrapolated, bias = (4 * short - long) / 3, (long - short) / 3
        self.truth, self.truths_variance = extrapolated.mean(axis=0), _variance(extrapolated)
        self.truths_variance /= len(short)
        self._squared_bias = max(np.sum(bias.mean(axis=0) ** 2) - _variance(bias) / len(short), 0)
        self._step, self._variance = step, _variance(short)
        self._power = np.log2(_variance(long) / self._variance)

    def seeds_for(self, squared_error: float, steps: Floats) -> Floats:
        """It is infinite for a step whose bias alone is larger."""
        room = squared_error - self._squared_bias * (steps / self._step) ** 4
        variances = self._variance * (steps / self._step) ** self._power
        return np.where(room > 0, variances / np.maximum(room, 1e-300), np.inf)


def _variance(rows: Floats) -> float:
    return float(np.var(rows, axis=0, ddof=1).sum())


def compared(
    model: NetworkSeir, step: float, seeds: int, estimates: int, options: BenchOptions
) -> Row:
    """The rival runs on `seeds` seeds, and is then given the step that suits it best."""
    problem = sg.Problem(model, threads=1)
    rival, x = SteppedSeir(model, problem.simulation.parameters), problem.start
    jobs = {
        "ours": lambda: problem.value_and_grad(x, [0]),
        "hand": lambda: (rival.value(x, 0), rival.gradient(x, 0, _USUAL_STEP)),
    }
    one_seed = least_seconds(jobs, options.count(4))
    short, long = (
        np.array([rival.gradient(x, seed, own) for seed in range(seeds)])
        for own in (step, 2 * step)
    )
    theirs = _Differences(short, long, step)

    listed, started = seeds_for(Purpose.RUN, options.seed, _SEEDS * estimates), time.perf_counter()
    ours = np.array(
        [problem.value_and_grad(x, listed[k::estimates]).grad for k in range(estimates)]
    )
    seconds = (time.perf_counter() - started) / estimates
    # The truth's own error is taken out, but ours is never put below its scatter.
    square = np.sum((ours - theirs.truth) ** 2) / estimates - theirs.truths_variance
    square = max(square, _variance(ours))
    steps = np.append(_USUAL_STEP, np.geomspace(step / 8, 2 * step, 33))
    each = one_seed["hand"] * 2 * len(x) / (2 * len(x) + 1)
    needed = each * theirs.seeds_for(square, steps)
    return {
        "parameters": len(x),
        "seconds": seconds,
        "error_percent": 100 * np.sqrt(square) / np.linalg.norm(theirs.truth),
        "best_step": steps[needed.argmin()],
        "vs_hand": seconds / needed.min(),
        "vs_a_step_of_a_tenth": seconds / needed[0],
        "one_seed_vs_hand": one_seed["ours"] / one_seed["hand"],
    }
