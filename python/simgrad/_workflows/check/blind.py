"""Parameters whose gradient is zero though they matter. Halving groups finds them among many."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import finite_interval
from simgrad._workflows.check.probe import Probe

_NEGLIGIBLE = 1e-9
_MAX_TESTS = 100
_MAX_NAMES = 10


def blind_parameters(
    probe: Probe, values: Floats, gradients: Floats, random: np.random.Generator
) -> tuple[list[str], int]:
    """Return their names, and how many more with a zero gradient were left untested."""
    noise = _NEGLIGIBLE * float(np.nanmax(np.abs(values)))
    zero = np.flatnonzero(np.all(np.nan_to_num(np.abs(gradients)) <= noise, axis=0))
    groups = [zero] if len(zero) else []
    names: list[str] = []
    for _ in range(_MAX_TESTS):
        if not groups or len(names) == _MAX_NAMES:
            break
        group = groups.pop()
        direction = np.zeros(len(probe.x))
        # Unequal moves, so that two parameters' effects do not cancel.
        direction[group] = random.uniform(0.5, 1.0, len(group))
        slopes = probe.differences(direction)[0]
        if not np.any(np.abs(slopes) > noise / probe.step):
            continue
        if len(group) > 1:
            groups += reversed(np.array_split(group, 2))
        elif (slope := finite_interval(slopes)).low > 0 or slope.high < 0:
            names.append(probe.labels[group[0]])
    return names, sum(map(len, groups))
