"""What the adapter makes of an `sg.Model`, and of a function of another model's outputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from simgrad._backends.common.snapshot.snapshot import Snapshot
from simgrad._backends.traced.calls import Calls
from simgrad._backends.traced.checked import CheckedEngines
from simgrad._backends.traced.eager import EagerRuns
from simgrad._backends.traced.model import Model, Param, Part
from simgrad._backends.traced.simulation import TracedSimulation, times_of
from simgrad._backends.traced.state import State
from simgrad._base.threads import thread_count
from simgrad._protocol.adapter import AnyModel, Options, adjusted, as_simulation, built
from simgrad._protocol.estimator import Gradient
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.objective import NamedOutputs, OutputFunction
from simgrad._protocol.simulation import (
    Shapes,
    Simulation,
)


class _EagerSimulation:
    """It runs the model's own code at each step, even code that cannot be traced."""

    def __init__(self, calls: Calls, mode: Mode) -> None:
        runs = EagerRuns(calls, mode)
        self.parameters, self.run = calls.parameters, runs.run_all
        self.end_outputs = lambda: runs.end_outputs
        self.output_times = lambda: times_of(calls)


def trace(
    model: AnyModel,
    steps: int | None = None,
    *,
    mode: Mode | None = None,
    gradient: Gradient | None = None,
    threads: int | None = None,
) -> Any:
    """Return a model as a `Simulation`. An `sg.Model` is traced, from a snapshot of it.

    Args:
        model: Any model that declares its parameters.
        steps: The length of a run. The default is the model's own.
        mode: How a run takes its decisions. The default is the model's own, mostly exact.
        gradient: An estimator or its name. The default is the model's own.
        threads: The most threads to use. The default is all cores.
    """
    return as_simulation(model, steps=steps, mode=mode, gradient=gradient, threads=threads)


@built.register
def _traced(model: Model, options: Options) -> Any:
    """A model that is not kept is traced when it is first run, and is not copied."""
    mode, threads = options.mode or exact, thread_count(options.threads)
    engines = CheckedEngines(Snapshot((model, options.objective)), options.steps, 0)
    if options.eager:
        return _EagerSimulation(engines.calls, mode)
    engines = engines.on_a_copy(mode) if options.kept else engines
    return TracedSimulation(engines, mode, options.gradient or model.gradient, threads)


@built.register
def _(simulation: TracedSimulation, options: Options) -> Any:
    """A new objective is traced with the model, so that all estimators can see into it."""
    objective, model = options.objective, simulation.engines.calls.model
    own = Options(simulation.steps, simulation.mode, simulation.gradient, simulation.threads)
    if options.eager:
        steps, mode = options.steps or own.steps, options.mode or own.mode
        return _traced(model, replace(options, steps=steps, mode=mode))
    is_scalar = isinstance(objective, str) and simulation.output_shapes().get(objective) == ()
    if objective is not None and not is_scalar:
        warmup, simulation = simulation.warmup, _traced(model, replace(own, objective=objective))
        simulation = simulation.with_steps(simulation.steps, warmup) if warmup else simulation
    return adjusted(simulation, replace(options, objective=None))


class _OfOutputs(Model):
    """A model of no state, whose parameters are another model's outputs."""

    steps = 1

    def __init__(self, shapes: Shapes) -> None:
        # A substep's name is not part of its parameters' names.
        self.substeps: Any = {
            k: Param(np.zeros(shape)) for k, shape in shapes.items() if all(shape)
        }

    def start(self, rng: Any) -> State:
        return State(nothing=0.0)

    def step(self, s: State, t: Any, rng: Any) -> State:
        return s


@built.register
def _(given: OutputFunction, options: Options) -> Simulation:
    """A first trace finds the outputs that the function reads, as others may be large."""
    outputs = NamedOutputs((model := _OfOutputs(given.shapes)).substeps)
    first = Options(objective=lambda _: given.function(outputs), kept=False)
    _traced(model, first).output_shapes()
    read = {k: shape for k, shape in given.shapes.items() if k in outputs.read}
    model, function = _OfOutputs(read or given.shapes), given.function
    simulation: Simulation = _traced(model, Options(objective=_Reading(model, function), threads=1))
    return simulation


class _Reading(Part):
    def __init__(self, model: _OfOutputs, function: Any) -> None:
        self.model, self.function = model, function

    def __call__(self, _: object) -> Any:
        return self.function(NamedOutputs(self.model.substeps))
