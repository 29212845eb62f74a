"""The traffic models of Andelfinger, "Towards Differentiable Agent-Based Simulation", 4.3."""

from typing import Literal

from simgrad import _core
from simgrad._backends.native.simulation import NativeTimedSimulation
from simgrad._base.errors import InputError, check_choice, check_positive, check_whole
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._protocol.modes import Mode, exact, smooth, straight_through
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import Problem

_GRID_SMOOTHING = straight_through(8)
_GRID_ESTIMATORS = {
    "straight_through": "adjoint of the {mode} run, with greens just made or missed"
}
_NEURAL_ESTIMATORS = {"straight_through": "{mode} decisions, priced by the vehicles that meet them"}
# The seconds that a step takes in the core.
_DT = 0.1
_ROAD_PERIOD = 10.0
_INPUTS_PER_CROSSING = 60
_MAX_SIZE = 2000
_MAX_VEHICLES = 10_000_000
_MAX_COEFFICIENTS = 10_000_000


def single_road(
    *, vehicles: int = 2, steps: int = 100, mode: Mode = exact, threads: int | None = None
) -> Problem:
    """A road of three lanes, with lane changes. Time its one signal for the most progress.

    Args:
        vehicles: The number of vehicles, up to 64.
        steps: The length of a run, in steps of 0.1 s.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("vehicles", vehicles, 1, 64)
    simulation = NativeTimedSimulation(
        lambda steps, warmup: _core.single_road(vehicles, steps, warmup),
        [Parameter("offset", 2.5, 0.0, _ROAD_PERIOD)],
        steps=steps,
        dt=_DT,
        mode=mode,
        threads=threads,
        usual_smoothing=smooth(32),
    )
    return Problem(simulation, maximize="progress")


def grid(
    *,
    size: int = 50,
    vehicles: int | None = None,
    steps: int = 1800,
    period: float = 20.0,
    objective: Literal["progress", "delay"] = "progress",
    instance: int = 0,
    mode: Mode = exact,
    threads: int | None = None,
) -> Problem:
    """A grid of roads that wraps around. Choose each signal's offset, for progress or for delay.

    Args:
        size: The number of crossings along a side.
        vehicles: The number of vehicles. By default there is one per crossing.
        steps: The length of a run, in steps of 0.1 s.
        period: The signals' cycle time, in seconds.
        objective: Whether to maximize the distance driven, or to minimize the delay.
        instance: The seed of the starting offsets and of the vehicles' first places.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("size", size, 1, _MAX_SIZE)
    count = size**2 if vehicles is None else vehicles
    check_whole("vehicles", count, 1, _MAX_VEHICLES)
    check_whole("instance", instance, 0)
    check_positive("period", period)
    check_choice("objective", objective, ("progress", "delay"))
    offsets = generator_for(Purpose.SETUP, instance).uniform(0, period, (size, size))
    simulation = NativeTimedSimulation(
        lambda steps, warmup: _core.TorusEngine(
            size=size,
            vehicles=count,
            steps=steps,
            warmup=warmup,
            green=period / 2,
            layout=seeds_for(Purpose.SETUP, instance, 1)[0],
            counts_delay=objective == "delay",
            weighs_arrivals=True,
        ),
        [Parameter("offsets", offsets, scale=period)],
        steps=steps,
        dt=_DT,
        mode=mode,
        threads=threads,
        usual_smoothing=_GRID_SMOOTHING,
        estimators=_GRID_ESTIMATORS,
    )
    if objective == "delay":
        return Problem(simulation, minimize="delay")
    return Problem(simulation, maximize="progress")


def neural_signals(
    *,
    size: int = 5,
    vehicles: int = 200,
    hidden: int = 60,
    steps: int = 1800,
    interval: float = 20.0,
    objective: Literal["least_progress", "progress"] = "least_progress",
    instance: int = 0,
    mode: Mode = exact,
    threads: int | None = None,
) -> Problem:
    """The grid, with signals set by a neural network. Train it for the slowest vehicle's progress.

    In each layer of parameters, a row holds the weights of one input, and the last row the biases.

    Args:
        size: The number of crossings along a side.
        vehicles: The number of vehicles.
        hidden: The number of units in the hidden layer.
        steps: The length of a run, in steps of 0.1 s.
        interval: The seconds between the network's decisions.
        objective: Whether to maximize the distance of the slowest vehicle, or that of all.
        instance: The seed of the starting coefficients.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("size", size, 1, _MAX_SIZE)
    check_whole("vehicles", vehicles, 1, _MAX_VEHICLES)
    check_whole("hidden", hidden, 1)
    check_whole("instance", instance, 0)
    check_positive("interval", interval)
    check_choice("objective", objective, ("least_progress", "progress"))
    shapes = {
        "hidden_layer": (_INPUTS_PER_CROSSING * size**2 + 1, hidden),
        "output_layer": (hidden + 1, size**2),
    }
    if sum(rows * columns for rows, columns in shapes.values()) > _MAX_COEFFICIENTS:
        raise InputError(
            f"the network would have over {_MAX_COEFFICIENTS:,} coefficients.\n"
            "Lower size or hidden."
        )
    random = generator_for(Purpose.SETUP, instance)
    simulation = NativeTimedSimulation(
        lambda steps, warmup: _core.TorusEngine(
            size=size,
            vehicles=vehicles,
            steps=steps,
            warmup=warmup,
            green=interval,
            hidden=hidden,
            weighs_arrivals=True,
        ),
        [Parameter(name, random.normal(size=shape), scale=1.0) for name, shape in shapes.items()],
        steps=steps,
        dt=_DT,
        mode=mode,
        threads=threads,
        usual_smoothing=_GRID_SMOOTHING,
        estimators=_NEURAL_ESTIMATORS,
    )
    return Problem(simulation, maximize=objective)
