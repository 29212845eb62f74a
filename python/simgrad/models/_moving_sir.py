"""The epidemic of Andelfinger, "Towards Differentiable Agent-Based Simulation", 4.2."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from simgrad import _core
from simgrad._backends.native.simulation import NativeTimedSimulation
from simgrad._base.errors import InputError, check_choice, check_whole
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._protocol.modes import Mode, exact, smooth
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import Problem

_MAX_PROBABILITY = 0.1
_RECOVERY_RATES = (1e-6, 0.01)
_MAX_AGENTS = 10_000_000
_MAX_LINKS = 100_000_000
_MAX_AGENT_STEPS = 2_000_000_000


def moving_sir(
    *,
    agents: int = 10_000,
    nodes: int = 5000,
    degree: float = 5.0,
    steps: int = 10,
    match: Literal["counts", "agents"] = "counts",
    agent_states: bool = False,
    instance: int = 0,
    mode: Mode = exact,
    threads: int | None = None,
) -> Problem:
    """An epidemic among agents that walk on a graph. Calibrate it to a reference run.

    Args:
        agents: The number of agents.
        nodes: The number of nodes in the graph.
        degree: The mean number of a node's neighbours.
        steps: The length of a run.
        match: Whether the error compares "counts" or single "agents". With "agents", every run uses
            the reference's random numbers.
        agent_states: Whether to add the output "states", with each agent's last state.
        instance: The seed of the graph, the starting parameters and the reference's hidden ones.
        mode: How decisions are taken: exactly, smoothly or straight-through.
        threads: The number of threads. By default all cores are used.
    """
    check_whole("agents", agents, 1, _MAX_AGENTS)
    check_whole("nodes", nodes, 1, _MAX_AGENTS)
    check_whole("instance", instance, 0)
    if not 0 <= degree <= _MAX_LINKS / nodes:
        raise InputError(f"degree must be from 0 to {_MAX_LINKS / nodes:,.0f}, not {degree}.")
    check_choice("match", match, ("counts", "agents"))
    random = generator_for(Purpose.SETUP, instance)
    first, neighbours = geometric_graph(nodes, degree, random)
    parameters, hidden = (_draw_parameters(nodes, random) for _ in range(2))

    def build(steps: int, warmup: int) -> _core.SteppedSimulation:
        if agents * steps > _MAX_AGENT_STEPS:
            raise InputError(f"agents times steps must be at most {_MAX_AGENT_STEPS:,}.")
        return _core.moving_sir(
            agents=agents,
            steps=steps,
            warmup=warmup,
            first=first,
            neighbours=neighbours,
            reference_x=np.concatenate([parameter.start.ravel() for parameter in hidden]),
            reference_seed=seeds_for(Purpose.SETUP, instance, 1)[0],
            matches_agents=match == "agents",
            shows_agents=agent_states,
        )

    simulation = NativeTimedSimulation(
        build, parameters, steps=steps, mode=mode, threads=threads, usual_smoothing=smooth(16)
    )
    return Problem(simulation, minimize="error_percent")


def geometric_graph(
    nodes: int, degree: float, random: np.random.Generator
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Link nearby points on a torus. Return the row starts and columns of a CSR matrix."""
    from scipy.spatial import KDTree  # Slow to import.

    radius = math.sqrt(degree / (math.pi * max(nodes - 1, 1)))
    points = KDTree(random.random((nodes, 2)), boxsize=1.0)
    pairs = points.query_pairs(radius, output_type="ndarray")
    links = np.concatenate([pairs, pairs[:, ::-1]])
    links = links[np.lexsort((links[:, 1], links[:, 0]))]
    first = np.searchsorted(links[:, 0], np.arange(nodes + 1))
    return first.astype(np.int32), links[:, 1].astype(np.int32)


def _draw_parameters(nodes: int, random: np.random.Generator) -> list[Parameter]:
    bounds = (0.0, _MAX_PROBABILITY)
    return [
        Parameter("initial", random.uniform(*bounds), *bounds),
        Parameter("recovery", random.uniform(*_RECOVERY_RATES), *_RECOVERY_RATES),
        Parameter("infection", random.uniform(*bounds, nodes), *bounds),
    ]
