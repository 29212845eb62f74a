"""The opinion dynamics of the AgentTorch paper, section 3.3."""

from collections.abc import Mapping

import numpy as np

from simgrad._backends.traced import functions as sg
from simgrad._backends.traced.array import Array, Like
from simgrad._backends.traced.draws import Random
from simgrad._backends.traced.graph import Graph
from simgrad._backends.traced.model import Model, Param
from simgrad._backends.traced.state import State
from simgrad._base.errors import check_positive, check_whole


class Opinion(Model):
    """Consumers on a grid buy one of two products. Learn how far each group should follow others.

    A product's utility mixes its quality to a consumer with the share of neighbours who bought it.

    Args:
        size: The number of consumers along a side of the grid.
        groups: The number of groups, by strength of taste. Each has its own tendency to follow.
        temperature: The temperature of the softmax by which a consumer chooses.
        advertising: It sways the choice towards the first product, but adds no utility.
        instance: The seed of the consumers' tastes.
    """

    steps = 25
    maximize = "mean_utility"

    def __init__(
        self,
        size: int = 80,
        groups: int = 64,
        temperature: float = 0.1,
        advertising: float = 0.0,
        instance: int = 0,
    ) -> None:
        check_whole("size", size, 3, 4000)
        check_whole("groups", groups, 1, size**2)
        check_whole("instance", instance, 0)
        check_positive("temperature", temperature)
        self.neighbours = Graph.grid(size, size)
        self.quality = np.random.default_rng(instance).normal(0.5, 0.2, (size**2, 2))
        self.group = np.argsort(np.argsort(self.quality.max(axis=1))) * groups // size**2
        self.following = Param(np.full(groups, 0.2), bounds=(0, 1))
        self.temperature = temperature
        self.sway = np.array([advertising, 0.0])

    def start(self, rng: Random) -> State:
        return State(bought=rng.categorical([1, 1], self.neighbours.n), utility=0)

    def step(self, s: State, t: Array, rng: Random) -> State:
        following = self.following[self.group, None]
        own = (1 - following) * (self.quality - 0.5)
        utility = own + following * self.neighbours.mean(s.bought)
        choice = rng.categorical(sg.exp((utility + self.sway) / self.temperature))
        bought = choice * (self.quality > 0.5)
        return State(bought=bought, utility=(bought * utility).sum() / self.neighbours.n)

    def observe(self, s: State) -> Mapping[str, Like]:
        return {"utility": s.utility, "shares": s.bought.mean(axis=0)}

    def summarize(self, out: Mapping[str, Array]) -> Mapping[str, Like]:
        return {"mean_utility": out["utility"][1:].mean()}
