"""The network SEIR of the benchmarks, written with the public interface alone."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike, NDArray

import simgrad as sg

RATES = (0.05, 0.25, 0.2)
NETWORKS = {"dense": (10, 0.05), "sparse": (4, 0.2)}
GROUPS, PERIOD = 20, 5
_SEEDED_SHARE = 0.01


def contacts(agents: int, degree: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return random pairs of agents, numbered by falling degree, and who is ill at the start."""
    random = np.random.default_rng(0)
    low, high = np.sort(random.integers(agents, size=(agents * degree // 2, 2)), axis=1).T
    keys = np.sort((low * agents + high)[low != high])
    pairs = np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) != 0], agents))
    order = np.argsort(-np.bincount(pairs.ravel(), minlength=agents), kind="stable")
    return np.argsort(order)[pairs], random.permutation(agents) < agents * _SEEDED_SHARE


class NetworkSeir(sg.Model):
    """An agent is in one stage, so one random number serves its three transitions."""

    steps = 100
    dtype = "float32"
    minimize = "attack_rate"

    def __init__(self, agents: int = 100_000, degree: int = 10) -> None:
        pairs, self.seeded = contacts(agents, degree)
        self.graph = sg.Graph(pairs, agents)
        self.rates = sg.Param(RATES, bounds=(0, None))

    def hazards(self, t: sg.Array) -> list[sg.Array]:
        return list(self.rates)

    def start(self, rng: sg.Random) -> sg.State:
        return sg.State(well=1 - self.seeded, exposed=0 * self.seeded, ill=self.seeded)

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        def leave(stage: sg.Array, hazard: sg.Array) -> sg.Array:
            return stage * rng.bernoulli(1 - sg.exp(-hazard), name="leaves")

        infection, incubation, recovery = self.hazards(t)
        caught = leave(s.well, infection * self.graph.sum(s.ill))
        falls_ill, recovers = leave(s.exposed, incubation), leave(s.ill, recovery)
        return sg.State(
            well=s.well - caught,
            exposed=s.exposed + caught - falls_ill,
            ill=s.ill + falls_ill - recovers,
        )

    def observe(self, s: sg.State) -> Mapping[str, sg.Array | ArrayLike]:
        return {"well": s.well.mean()}

    def summarize(self, out: Mapping[str, sg.Array]) -> Mapping[str, sg.Array | ArrayLike]:
        return {"attack_rate": 1 - out["well"][-1]}


class GroupedSeir(NetworkSeir):
    """Its 51 parameters are log multipliers: by group of degree, by period, and for two stages."""

    def __init__(self, network: str = "dense", agents: int = 20_000) -> None:
        degree, self.infection = NETWORKS[network]
        super().__init__(agents, degree)
        del self.rates
        self.group = np.arange(agents) * GROUPS // agents
        self.susceptibility = sg.Param(np.zeros(GROUPS))
        self.transmission = sg.Param(np.zeros(100 // PERIOD))
        self.recovery = sg.Param(np.zeros(GROUPS // 2))
        self.incubation = sg.Param(0.0)

    def hazards(self, t: sg.Array) -> list[sg.Array]:
        now = self.infection * sg.exp(self.transmission[t // PERIOD])
        return [
            now * sg.exp(self.susceptibility[self.group]),
            RATES[1] * sg.exp(self.incubation),
            RATES[2] * sg.exp(self.recovery[self.group // 2]),
        ]

    def observe(self, s: sg.State) -> Mapping[str, sg.Array | ArrayLike]:
        return {"well": s.well.reshape(GROUPS, -1).sum(axis=1)}

    def summarize(self, out: Mapping[str, sg.Array]) -> Mapping[str, sg.Array | ArrayLike]:
        return {"attack_rate": 1 - out["well"][-1].sum() / len(self.group)}
