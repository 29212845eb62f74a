"""Many runs of any time-stepped model, a stage at a time."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad import _core
from simgrad._backends.native.simulation import NativeRun
from simgrad._backends.traced.model import Model
from simgrad._backends.traced.simulation import TracedSimulation, traced
from simgrad._base.arrays import split
from simgrad._base.errors import InputError
from simgrad._base.threads import thread_count
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import point_of
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import (
    ModalSimulation,
    Outputs,
    Run,
    Simulation,
    SteppedSimulation,
    TimedSimulation,
)

Explorable = Model | Problem | Simulation

TO_THE_END = 2**31 - 1


class Stepper:
    """`taken` counts all steps so far."""

    def __init__(
        self,
        model: Explorable,
        steps: int | None,
        parameters: ArrayLike | Mapping[str, ArrayLike] | None,
        threads: int | None,
    ) -> None:
        self.threads, self.taken = thread_count(threads), 0
        simulation = model.simulation if isinstance(model, Problem) else model
        if isinstance(simulation, Model | type):
            simulation = traced(simulation, steps, exact, None, threads, None)
        if not isinstance(simulation, SteppedSimulation):
            raise InputError(
                "this model does not run in steps, so its runs cannot be cloned.\n"
                "Give an sg.Model, or another SteppedSimulation."
            )
        if steps is not None and not isinstance(simulation, TimedSimulation):
            raise InputError("this simulation has no length to set.\nLeave steps out.")
        if isinstance(simulation, TimedSimulation) and steps not in (None, simulation.steps):
            simulation = simulation.with_steps(steps or 0)
        is_modal = isinstance(simulation, ModalSimulation)
        self.simulation: SteppedSimulation = simulation.with_mode(exact) if is_modal else simulation  # type: ignore[attr-defined]
        self.x = point_of(simulation.parameters, parameters)
        self.has_histories = isinstance(simulation, TracedSimulation)

    @cached_property
    def steps(self) -> int:
        """A simulation that does not state its length is run once to find it."""
        if isinstance(self.simulation, TimedSimulation):
            return self.simulation.steps
        return max(self.start(0).advance(TO_THE_END), 1)

    def start(self, seed: int) -> Run:
        return self.simulation.start(self.x, seed)

    def advance(self, runs: Sequence[Run], steps: int) -> tuple[NDArray[np.int64], Outputs]:
        """The steps that each took, and their outputs."""
        native = [run for run in runs if isinstance(run, NativeRun)]
        if len(native) == len(runs):
            try:
                taken, rows = _core.advance_all([run._core for run in native], steps, self.threads)
            except ValueError as error:
                raise InputError(str(error)) from None
            outputs = split(rows.reshape(len(runs), -1), native[0]._shapes)
        else:
            taken = np.array([run.advance(steps) for run in runs])
            each = [run.observe() for run in runs]
            outputs = {name: np.array([own[name] for own in each], float) for name in each[0]}
        self.taken += int(taken.sum())
        return taken.astype(np.int64), outputs

    def present(self, outputs: Outputs) -> Outputs:
        """Without their histories, whose rows to come repeat the present one."""
        if not self.has_histories:
            return outputs
        return {name: rows[:, -1] if rows.ndim > 1 else rows for name, rows in outputs.items()}
