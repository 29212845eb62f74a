"""Faults of each run's own derivative: it may be blind to a parameter, or explode."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.response import Response, weighted_sum
from simgrad._gradients.spot_checks import explodes
from simgrad._protocol.abilities import HasAdjoint
from simgrad._protocol.parameters import labels_of
from simgrad._protocol.simulation import TimedSimulation
from simgrad._workflows.check.agreement import Reference

_SHARES_OF_RUN = (0.25, 0.5)
_SEEDS_FOR_HORIZONS = 16
_MAX_NAMES = 10


@dataclass(frozen=True)
class Horizon:
    """The root mean square length of one run's own derivative, in runs of that many steps."""

    steps: int | None
    gradient: float


class Faults(NamedTuple):
    blind: tuple[str, ...] = ()
    explodes: bool = False
    horizons: tuple[Horizon, ...] = ()


def faults_of(
    simulation: Any, objective: str, x: Floats, seeds: Sequence[int], reference: Reference
) -> Faults:
    labels = labels_of(simulation.parameters)
    if not isinstance(simulation, HasAdjoint):
        return Faults()
    cotangent = {objective: 1.0}
    try:
        outputs, rows = Adjoint().vjp(simulation, x, seeds, cotangent)
    except InputError:  # It refuses, as its derivative would be zero.
        return Faults()
    # Chance takes any of so many entries past this number of standard errors in one check of 100.
    is_zero = ~rows.any(axis=0)
    matters = np.abs(reference.grad) > math.sqrt(2 * math.log(20 * len(x))) * reference.stderr
    places = sorted(np.flatnonzero(is_zero & matters), key=lambda i: -abs(reference.grad[i]))
    response = Response(simulation, x, seeds, weighted_sum(cotangent))
    timed: Any = simulation if isinstance(simulation, TimedSimulation) else None
    horizons = []
    for share in _SHARES_OF_RUN if timed else ():
        # An objective may need the whole run, as one that compares it with data does.
        with contextlib.suppress(InputError):
            short = timed.with_steps(int(share * timed.steps), int(share * timed.warmup))
            own = Adjoint().vjp(short, x, seeds[:_SEEDS_FOR_HORIZONS], cotangent)[1]
            horizons.append(Horizon(short.steps, _size(own)))
    return Faults(
        tuple(labels[i] for i in sorted(places[:_MAX_NAMES])),
        explodes(response, outputs[objective], rows),
        (*horizons, Horizon(timed.steps if timed else None, _size(rows))),
    )


def _size(rows: Floats) -> float:
    lengths = np.hypot.reduce(rows[~np.isnan(rows).any(axis=1)], axis=1, initial=0.0)
    return float(np.hypot.reduce(lengths, initial=0.0)) / math.sqrt(max(len(lengths), 1))
