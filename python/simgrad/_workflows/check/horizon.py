"""Gradients that explode: they grow with the run's length far faster than any real effect."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._protocol.modes import Mode
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import TimedSimulation
from simgrad._workflows.check.agreement import Direction
from simgrad._workflows.check.probe import Probe

_SHARES_OF_RUN = (0.25, 0.5)
# A sum over time may well grow by this much over a run four times as long.
_PLAIN_GROWTH = 4.0
_EXCESS_GROWTH = 10.0
_EXCESS_SIZE = 100.0


@dataclass(frozen=True)
class Horizon:
    """Root mean squares over runs: of the gradient's length, and of the exact differences."""

    steps: int | None
    gradient: float
    differences: float


def horizons(
    probe: Probe, mode: Mode | None, gradients: Floats, directions: Sequence[Direction]
) -> list[Horizon]:
    """Go from the shortest run to the whole one, whose `gradients` are given."""
    simulation = probe.problem.simulation
    steepest = max(directions, key=lambda direction: _size(direction.slopes[:, None]))
    length = float(np.linalg.norm(steepest.vector)) or 1.0

    def measured(steps: int | None, gradients: Floats, slopes: Floats) -> Horizon:
        return Horizon(steps, _size(gradients), _size(slopes[:, None]) / length)

    if not isinstance(simulation, TimedSimulation):
        return [measured(None, gradients, steepest.slopes)]
    found = []
    for share in _SHARES_OF_RUN:
        steps = int(share * simulation.steps)
        warmup = int(share * simulation.warmup)
        # An objective may need the whole run, as one that compares it with data does.
        with contextlib.suppress(InputError):
            shorter = Problem(
                simulation.with_steps(steps, warmup), minimize=probe.problem.objective
            )
            brief = Probe(shorter, probe.x, probe.seeds, probe.step)
            slopes = brief.differences(steepest.vector, 0.5)[0]
            found.append(measured(steps, brief.gradients(mode)[1], slopes))
    return [*found, measured(simulation.steps, gradients, steepest.slopes)]


def explodes(found: Sequence[Horizon], parameters: int) -> bool:
    first, last = found[0], found[-1]
    if len(found) == 1:
        # A slope along one direction shows only that share of a gradient's length.
        return last.gradient > _EXCESS_SIZE * math.sqrt(parameters) * last.differences > 0
    real_growth = last.differences / first.differences if first.differences else math.inf
    return last.gradient > _EXCESS_GROWTH * max(real_growth, _PLAIN_GROWTH) * first.gradient > 0


def _size(rows: Floats) -> float:
    finite = rows[~np.isnan(rows).any(axis=1)]
    largest = float(np.abs(finite).max(initial=0.0))
    if not largest:
        return 0.0
    return largest * float(np.sqrt(np.mean(np.sum((finite / largest) ** 2, axis=1))))
