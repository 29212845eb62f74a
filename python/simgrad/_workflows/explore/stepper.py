"""Many runs of any time-stepped model, a stage at a time."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._base.errors import InputError
from simgrad._base.threads import thread_count
from simgrad._protocol.abilities import HasTimes, advance_all, end_outputs_of
from simgrad._protocol.adapter import AnyModel, as_simulation
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import point_of
from simgrad._protocol.simulation import (
    Outputs,
    Run,
    SteppedSimulation,
    TimedSimulation,
)

TO_THE_END = 2**31 - 1


class Stepper:
    """`taken` counts all steps so far."""

    def __init__(
        self,
        model: AnyModel,
        steps: int | None,
        parameters: ArrayLike | Mapping[str, ArrayLike] | None,
        threads: int | None,
    ) -> None:
        self.threads, self.taken = thread_count(threads), 0
        simulation = as_simulation(
            model, steps=steps, mode=exact, threads=threads, start=parameters
        )
        if not isinstance(simulation, SteppedSimulation):
            raise InputError(
                "this model does not run in steps, so its runs cannot be cloned.\n"
                "Give an sg.Model, a built-in one that has steps, a city, or a SteppedSimulation."
            )
        self.simulation = simulation
        self.x = point_of(simulation.parameters, parameters)
        self.has_histories = isinstance(simulation, HasTimes)

    @cached_property
    def steps(self) -> int:
        """A simulation that does not state its length is run once to find it."""
        if isinstance(self.simulation, TimedSimulation):
            return self.simulation.steps
        return max(int(advance_all(self.simulation, [self.start(0)], TO_THE_END, 1)[0][0]), 1)

    def start(self, seed: int) -> Run:
        return self.simulation.start(self.x, seed)

    def advance(self, runs: Sequence[Run], steps: int) -> tuple[NDArray[np.int64], Outputs]:
        """Return the steps that each took, and their outputs."""
        taken, outputs = advance_all(self.simulation, runs, steps, self.threads)
        self.taken += int(taken.sum())
        return taken, outputs

    def present(self, outputs: Outputs) -> Outputs:
        """Return the latest value of each output, in place of its history."""
        if not self.has_histories:
            return outputs
        ends = end_outputs_of(self.simulation)
        return {k: v[:, -1] if v.ndim > 1 and k not in ends else v for k, v in outputs.items()}
