"""The epidemic of Andelfinger, "Towards Differentiable Agent-Based Simulation", 4.2."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from simgrad import _core
from simgrad._backends.native.simulation import NativeTimedSimulation
from simgrad._base.errors import InputError, check_whole
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._protocol.modes import Mode, smooth
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.problem import Problem

_MODE = smooth(16)
_HIGHEST_CHANCE = 0.1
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
    mode: Mode = _MODE,
    threads: int | None = None,
) -> Problem:
    """An epidemic among agents that walk on a graph. Calibrate it to a reference run.

    `instance` draws the graph, the start and the reference's hidden parameters. With
    `match="agents"` each agent must be in the reference's state, and so every run has the
    reference's random numbers. `agent_states` adds the output "states".
    """
    check_whole("agents", agents, 1, _MAX_AGENTS)
    check_whole("nodes", nodes, 1, _MAX_AGENTS)
    check_whole("instance", instance, 0)
    if not 0 <= degree <= _MAX_LINKS / nodes:
        raise InputError(f"degree must be from 0 to {_MAX_LINKS / nodes:,.0f}, not {degree}.")
    if match not in ("counts", "agents"):
        raise InputError(f'match must be "counts" or "agents", not {match!r}.')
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

    simulation = NativeTimedSimulation(build, parameters, steps=steps, mode=mode, threads=threads)
    return Problem(simulation, minimize="error_percent")


def geometric_graph(
    nodes: int, degree: float, random: np.random.Generator
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Link near points of a square that wraps around. Returns rows of a sparse matrix."""
    from scipy.spatial import KDTree  # Slow to import.

    radius = math.sqrt(degree / (math.pi * max(nodes - 1, 1)))
    pairs = KDTree(random.random((nodes, 2)), boxsize=1.0).query_pairs(
        radius, output_type="ndarray"
    )
    links = np.concatenate([pairs, pairs[:, ::-1]])
    links = links[np.lexsort((links[:, 1], links[:, 0]))]
    first = np.searchsorted(links[:, 0], np.arange(nodes + 1))
    return first.astype(np.int32), links[:, 1].astype(np.int32)


def _draw_parameters(nodes: int, random: np.random.Generator) -> list[Parameter]:
    chances = (0.0, _HIGHEST_CHANCE)
    return [
        Parameter("initial", random.uniform(*chances), *chances),
        Parameter("recovery", random.uniform(*_RECOVERY_RATES), *_RECOVERY_RATES),
        Parameter("infection", random.uniform(*chances, nodes), *chances),
    ]
