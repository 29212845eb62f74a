"""The opinion dynamics of Hegselmann and Krause, in n log n."""

import numpy as np

import simgrad as sg
from simgrad._base.errors import check_whole


class BoundedConfidence(sg.Model):
    """All agents at once take the mean of the opinions within `confidence` of their own.

    Opinions start uniform from 0 to 1. Once they are sorted, those that an agent listens to are a
    stretch of the list, whose sum is the difference of two running sums. No agent ever passes
    another, so each keeps its place in the list. `camps` counts the groups too far apart to hear
    each other.

    Args:
        agents: Their number.
    """

    steps, minimize = 30, "variance"
    confidence = sg.Param(0.2, bounds=(0, 1))

    def __init__(self, agents: int = 200) -> None:
        check_whole("agents", agents, 2, 10**7)
        self.agents = agents

    def start(self, rng: sg.Random) -> sg.State:
        return sg.State(opinion=np.sort(rng.random(self.agents)))

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        ordered = np.sort(s.opinion)  # Rounding may have swapped two that nearly agree.
        first = np.searchsorted(ordered, ordered - self.confidence, side="left")
        end = np.searchsorted(ordered, ordered + self.confidence, side="right")
        below = np.concatenate([[0], ordered.cumsum()])
        return sg.State(opinion=(below[end] - below[first]) / (end - first))

    def observe(self, s: sg.State) -> dict[str, sg.Array]:
        return {"variance": s.opinion.var()}

    def observe_end(self, s: sg.State) -> dict[str, sg.Array]:
        gaps = np.diff(np.sort(s.opinion))
        return {"camps": 1 + (gaps > self.confidence).sum(), "opinion": s.opinion}
