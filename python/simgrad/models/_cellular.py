"""The cellular model of Andelfinger, "Towards Differentiable Agent-Based Simulation", 4.1."""

import numpy as np

from simgrad import _core
from simgrad._backends.native.simulation import NativeTimedSimulation
from simgrad._base.errors import InputError, check_whole
from simgrad._base.seeds import Purpose, generator_for
from simgrad._protocol.modes import Mode, exact, smooth
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import Problem


def cellular(
    *,
    size: int = 15,
    steps: int = 15,
    p_max: float = 0.25,
    instance: int = 0,
    mode: Mode = exact,
    threads: int | None = None,
) -> Problem:
    """A state spreads over a grid. Choose each cell's probability of catching it, to draw a disc.

    Args:
        size: The number of cells along a side.
        steps: The length of a run.
        p_max: The starting probabilities are drawn uniformly below this.
        instance: The seed of the starting probabilities.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("size", size, 1, 1000)
    check_whole("instance", instance, 0)
    if not 0 <= p_max <= 1:
        raise InputError(f"p_max must be from 0 to 1, not {p_max}.")
    rows, columns = np.indices((size, size)) - size // 2
    disc = (np.hypot(rows, columns) <= size / 3).astype(float)
    probabilities = generator_for(Purpose.SETUP, instance).uniform(0, p_max, (size, size))
    simulation = NativeTimedSimulation(
        lambda steps, _: _core.cellular(size, steps, disc),
        [Parameter("chance", probabilities, 0.0, 1.0)],
        steps=steps,
        mode=mode,
        threads=threads,
        usual_smoothing=smooth(32),
        guess_slope=3.0,
    )
    return Problem(simulation, minimize="error_percent")
