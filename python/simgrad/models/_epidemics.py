"""The epidemics of the AgentTorch paper, section 3.2.

Agents have an age, and meet at home, at work or school, and at random. A step is a day.
"""

from collections.abc import Mapping

import numpy as np

from simgrad._backends.traced import functions as sg
from simgrad._backends.traced.array import Array, Like
from simgrad._backends.traced.draws import Random
from simgrad._backends.traced.graph import Graph
from simgrad._backends.traced.model import Model, Param, Substep
from simgrad._backends.traced.state import State
from simgrad._base.arrays import Floats
from simgrad._base.errors import check_positive, check_whole

# These have one value for each decade of age.
_SHARES = np.array([0.12, 0.13, 0.14, 0.13, 0.12, 0.13, 0.12, 0.07, 0.04])
_SUSCEPTIBILITY = np.array([0.35, 0.69, 1.03, 1.03, 1.03, 1.03, 1.27, 1.52, 1.52])
_FRAILTY = 2.0 ** np.arange(9) / (_SHARES @ 2.0 ** np.arange(9))

_DAYS_EXPOSED, _DAYS_ILL, _DAYS_IMMUNE, _DAYS_TO_PROTECT = 3, 5, 120, 12
_INFECTIOUSNESS_EXPOSED, _INFECTIOUSNESS_ILL = 0.33, 0.72
_MAX_AGENTS = 16_000_000


class Transmission(Substep):
    reproduction = Param(2.0, bounds=(0, 8))
    first_dose = Param(0.7, bounds=(0, 1))
    second_dose = Param(0.95, bounds=(0, 1))

    def __init__(self, networks: list[tuple[Graph, float]], age: Floats, doses: Floats) -> None:
        """Each network comes with a weight. `doses` holds the days of each agent's two doses."""
        contacts = sum(weight * graph.degree.mean() for graph, weight in networks)
        per_case = _INFECTIOUSNESS_EXPOSED * _DAYS_EXPOSED + _INFECTIOUSNESS_ILL * _DAYS_ILL
        self.networks = networks
        self.susceptibility = _SUSCEPTIBILITY[age.astype(int)] / (max(contacts, 1) * per_case)
        self.protected_from = doses + _DAYS_TO_PROTECT

    def observe(self, s: State, t: Array) -> Like:
        infectious = _INFECTIOUSNESS_EXPOSED * s.exposed + _INFECTIOUSNESS_ILL * s.ill
        return sum(weight * graph.sum(infectious) for graph, weight in self.networks)

    def choose(self, seen: Array, t: Array, rng: Random) -> Array:
        once, twice = t >= self.protected_from[0], t >= self.protected_from[1]
        protection = sg.where(twice, self.second_dose, once * self.first_dose)
        hazard = self.reproduction * self.susceptibility * (1 - protection) * seen
        return rng.bernoulli(1 - sg.exp(-hazard))

    def transition(self, s: State, action: Array, t: Array, rng: Random) -> State:
        return s.replace(well=s.well - s.well * action, caught=s.well * action)


class SeirmProgression(Substep):
    mortality = Param(0.01, bounds=(0, 0.05))

    def __init__(self, age: Floats) -> None:
        self.frailty = _FRAILTY[age.astype(int)]

    def transition(self, s: State, action: object, t: Array, rng: Random) -> State:
        falls_ill = s.exposed * rng.bernoulli(1 / _DAYS_EXPOSED)
        ends = s.ill * rng.bernoulli(1 / _DAYS_ILL)
        dies = ends * rng.bernoulli(self.mortality * self.frailty, scale=0.01)
        return s.replace(
            exposed=s.exposed + s.caught - falls_ill,
            ill=s.ill + falls_ill - ends,
            immune=s.immune + ends - dies,
            deaths=dies.sum(),
        )


class SirsProgression(Substep):
    waning = Param(1 / _DAYS_IMMUNE, bounds=(0, 1))

    def transition(self, s: State, action: object, t: Array, rng: Random) -> State:
        recovers = s.ill * rng.bernoulli(1 / _DAYS_ILL)
        wanes = s.immune * rng.bernoulli(self.waning, scale=0.01)
        return s.replace(
            well=s.well + wanes, ill=s.ill + s.caught - recovers, immune=s.immune + recovers - wanes
        )


class AgedSeirm(Model):
    """An epidemic with ages, three contact networks and a vaccine of two doses.

    Args:
        agents: The number of people.
        supply: The doses that are given each day, per person. The oldest come first.
        gap: The days from a first dose to the second.
        instance: The seed of the population.
    """

    steps = 180
    dtype = "float32"
    minimize = "total_deaths"
    initial = Param(0.002, bounds=(0, 0.1))

    def __init__(
        self, agents: int = 20_000, supply: float = 0.003, gap: int = 21, instance: int = 0
    ) -> None:
        check_whole("agents", agents, 1, _MAX_AGENTS)
        check_whole("gap", gap, 1)
        check_whole("instance", instance, 0)
        if supply:
            check_positive("supply", supply)
        random = np.random.default_rng(instance)
        age = random.choice(len(_SHARES), agents, p=_SHARES).astype(float)
        home = _cliques(np.arange(agents), 3, agents)
        work = _cliques(random.permutation(np.flatnonzero(age < 7)), 8, agents)
        networks = [(home, 2.0), (work, 1.0), (Graph.random(agents, 4, instance), 1.0)]
        self.agents = agents
        self.substeps = {
            "transmission": Transmission(networks, age, _dose_days(age, supply * agents, gap)),
            "progression": self._progression(age),
        }

    def _progression(self, age: Floats) -> Substep:
        return SeirmProgression(age)

    def start(self, rng: Random) -> State:
        ill, nobody = rng.bernoulli(self.initial, self.agents, scale=0.01), np.zeros(self.agents)
        return State(well=1 - ill, caught=nobody, exposed=nobody, ill=ill, immune=nobody, deaths=0)

    def observe(self, s: State) -> Mapping[str, Like]:
        return {"ill": s.ill.sum(), "new_cases": s.caught.sum(), "deaths": s.deaths}

    def summarize(self, out: Mapping[str, Array]) -> Mapping[str, Like]:
        return {"total_cases": out["new_cases"].sum(), "total_deaths": out["deaths"].sum()}


class AgedSirs(AgedSeirm):
    """The same epidemic for influenza: no incubation and no deaths, but immunity wanes."""

    minimize = "total_cases"

    def _progression(self, age: Floats) -> Substep:
        return SirsProgression()


def _cliques(members: np.ndarray, size: int, agents: int) -> Graph:
    """Link each `size` consecutive members with one another."""
    cliques = members[: len(members) // size * size].reshape(-1, size)
    return Graph(cliques[:, np.transpose(np.triu_indices(size, 1))].reshape(-1, 2), agents)


def _dose_days(age: Floats, daily: float, gap: int, days: int = 1000) -> Floats:
    """Return the days of both doses. First doses pause every `gap` days for the second ones."""
    given = np.cumsum(daily * (np.arange(days) // gap % 2 == 0))
    rank = np.argsort(np.argsort(-age, kind="stable"))
    first = np.searchsorted(given, rank + 1).astype(float)
    first[first == days] = 2.0**24
    return np.stack([first, first + gap])
