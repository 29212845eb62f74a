"""Reference gradients from long central differences, for the models that have no exact mean.

To regenerate one: `python -m simgrad._bench.zoo.reference NAME SEEDS STEP`.
"""

import json
import sys
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import standard_error
from simgrad._protocol.problem import Problem

# No benchmark draws its seeds from here.
_FIRST_SEED = 10**9
# One seed in this many is run again at twice the step.
_CHECKED = 5


def measure(problem: Problem, count: int, step: float) -> dict[str, Any]:
    """Return the gradient at the start from `count` seeds for each parameter, with its errors.

    A central difference's bias grows as the square of its step, so it is a third of the change
    that twice the step brings (Richardson). `bias` is its part along the gradient, as a share.
    """
    x = problem.start
    if np.any(x - 2 * step < problem.low) or np.any(x + 2 * step > problem.high):
        raise ValueError("twice the step must stay within the bounds.")
    slopes, changes = [], []
    for entry, move in enumerate(step * np.eye(len(x))):
        # Each parameter has seeds of its own, so that the entries' errors are independent.
        seeds = range(_FIRST_SEED + entry * count, _FIRST_SEED + (entry + 1) * count)
        checked = seeds[: count // _CHECKED]
        slopes.append(_rises(problem, move, seeds) / (2 * step))
        changes.append(_rises(problem, 2 * move, checked) / (4 * step) - slopes[-1][: len(checked)])
    grad = np.mean(slopes, axis=1)
    biases = grad @ np.array(changes) / (3 * grad @ grad)
    return {
        "seeds": count,
        "step": step,
        "bias": float(biases.mean()),
        "bias_stderr": float(standard_error(biases)),
        "x": x.tolist(),
        "grad": grad.tolist(),
        "stderr": standard_error(np.transpose(slopes)).tolist(),
    }


def _rises(problem: Problem, move: Floats, seeds: range) -> Floats:
    rises = []
    for first in range(0, len(seeds), 500):
        up, down = (
            problem.simulation.run(x, seeds[first : first + 500])[problem.objective]
            for x in (problem.start + move, problem.start - move)
        )
        rises.append(up - down)
    return np.concatenate(rises)


def regenerate(name: str, count: int, step: float) -> None:
    from simgrad._bench.zoo import held_out, tuning

    case = (tuning.CASES | held_out.CASES)[name]
    reference = measure(case.problem(), count, step)
    (case.references / f"{name}.json").write_text(json.dumps(reference) + "\n")


if __name__ == "__main__":
    regenerate(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
