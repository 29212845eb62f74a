"""Turns whatever a user gives as a model into a `Simulation`.

This is the one place that asks for a model's kind. Each back end registers its own kinds with
`built`, so this layer imports none of them.
"""

import functools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from simgrad._base.errors import InputError
from simgrad._base.threads import thread_count
from simgrad._protocol.abilities import HasThreads, in_mode
from simgrad._protocol.estimator import Gradient, HasEstimator
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.objective import Objective, OutputFunction, WithObjective
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import ModalSimulation, Simulation, TimedSimulation
from simgrad._protocol.wrappers import WithEstimator

AnyModel = Any
"""An `sg.Model`, an event model, a built-in model, a city, a function, a `Problem`, or a
`Simulation` of your own."""

Start = ArrayLike | Mapping[str, Any]


@dataclass(frozen=True)
class Options:
    """What is None stays the model's own.

    `start` declares the parameters of a plain function. A simulation that is `kept` must not see
    later changes to the model. An `eager` one runs the model's own code at each step.
    """

    steps: int | None = None
    mode: Mode | None = None
    gradient: Gradient | None = None
    threads: int | None = None
    objective: Objective | str | None = None
    start: Start | None = None
    kept: bool = True
    eager: bool = False


def as_simulation(model: AnyModel, **options: Any) -> Simulation:
    """The `options` are the fields of `Options`."""
    asked = Options(**options)
    if not isinstance(asked.mode, Mode | None):
        raise InputError(f"mode must be sg.exact, sg.smooth() or the like, not {asked.mode!r}.")
    return built(model, asked)


def is_model(thing: object) -> bool:
    """Whether it is a model that declares its parameters, as a plain function does not."""
    return (
        _is_registered(type(thing)) or _runs(thing) or callable(getattr(thing, "simulation", None))
    )


def declares_model(thing: object) -> bool:
    """Return whether it is a model, or a class whose instances are known to be models."""
    return (isinstance(thing, type) and _is_registered(thing)) or is_model(thing)


def is_function(thing: object) -> bool:
    return callable(thing) and not isinstance(thing, type) and not is_model(thing)


@dataclass(frozen=True)
class PlainFunction:
    """Any callable that is nothing else."""

    function: Callable[..., Any]


class PathwiseFunction(PlainFunction):
    """A function whose `Simulation` must have an exact `jacobian`."""


@functools.singledispatch
def built(model: object, options: Options) -> Simulation:
    """A back end that registers a kind calls `adjusted` for the options that it leaves."""
    if isinstance(model, type):
        raise InputError(f"give a model, not its class, as in {model.__name__}().")
    if _runs(model):
        return adjusted(model, options)
    if callable(make := getattr(model, "simulation", None)):
        return built(make(), options)
    if callable(model):
        return built(PlainFunction(model), options)
    shown = repr(model) if isinstance(model, str | numbers.Number | None) else type(model).__name__
    raise InputError(
        f"{shown} is no model.\nGive an instance of a subclass of sg.Model, an EventModel, a "
        "built-in model, a city, a function, or an object with `parameters` and `run`."
    )


def adjusted(simulation: Any, options: Options) -> Simulation:
    """Apply the options to a simulation, through its abilities."""
    if options.eager:
        raise InputError("only an sg.Model is traced, so only that has an eager run.")
    if not all(isinstance(own, Parameter) for own in simulation.parameters):
        raise InputError(
            f"{type(simulation).__name__}.parameters must be a list of sg.Parameter.\n"
            'Write it as in [sg.Parameter("rate", 0.5, low=0.0)].'
        )
    if options.threads is not None:
        threads = thread_count(options.threads)
        if isinstance(simulation, HasThreads):
            simulation = simulation.with_threads(threads)
    is_whole = isinstance(simulation, Simulation)
    if isinstance(simulation, HasEstimator):
        if options.gradient is not None:
            simulation = simulation.with_gradient(options.gradient)
    elif options.gradient is not None or callable(options.objective) or not is_whole:
        simulation = WithEstimator(simulation, options.gradient or "auto")
    if options.steps is not None:
        if not isinstance(simulation, TimedSimulation):
            raise InputError("this model has no length to set.\nLeave steps out.")
        if options.steps != simulation.steps:
            simulation = simulation.with_steps(options.steps)
    if options.mode is not None:
        if options.mode != exact and not isinstance(simulation, ModalSimulation):
            raise InputError("this model has no modes, so it can only run exactly.")
        simulation = in_mode(simulation, options.mode)
    if callable(options.objective):
        simulation = WithObjective(simulation, options.objective, _differentiable)
    made: Simulation = simulation
    return made


def _differentiable(function: OutputFunction) -> Simulation:
    return built(function, Options())


def _is_registered(kind: type) -> bool:
    return built.dispatch(kind) is not built.dispatch(object)


def _runs(thing: object) -> bool:
    return hasattr(thing, "parameters") and callable(getattr(thing, "run", None))
