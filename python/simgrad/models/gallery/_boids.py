"""Reynolds' boids: each bird steers by its neighbours within a radius."""

import math

import numpy as np

import simgrad as sg
from simgrad._base.errors import check_positive, check_whole


class Boids(sg.Model):
    """Birds fly over a torus at the speed 1, and all steer at once by the birds that they see.

    A bird turns towards them (`cohere`), away from those that are too close (`separate`), and into
    their direction (`match`). `order` is the length of the mean heading: 1 if all fly the same way.
    `alignment` is the mean cosine between the headings of two birds that see each other.

    Args:
        agents: The number of birds. Each has an area of 50.
        sight: How far a bird sees.
        separation: The distance below which another bird is too close.
    """

    steps, maximize = 100, "alignment"
    cohere = sg.Param(0.03, bounds=(0, 1))
    separate = sg.Param(0.015, bounds=(0, 1))
    match = sg.Param(0.05, bounds=(0, 1))

    def __init__(self, agents: int = 200, sight: float = 5.0, separation: float = 1.0) -> None:
        check_whole("agents", agents, 2, 10**7)
        check_positive("sight", sight)
        check_positive("separation", separation)
        self.agents, self.sight, self.separation = agents, sight, separation
        self.side = math.sqrt(50 * agents)

    def start(self, rng: sg.Random) -> sg.State:
        angle = rng.uniform(0, 2 * np.pi, size=self.agents)
        position = rng.uniform(0, self.side, size=(self.agents, 2))
        return sg.State(position=position, heading=np.stack([np.cos(angle), np.sin(angle)], axis=1))

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        near = sg.Graph.within(s.position, self.sight, wrap=self.side)
        pull = self.cohere - self.separate * (near.distances < self.separation)
        steer = pull[:, None] * near.offsets + self.match * s.heading[near.sources]
        heading = s.heading + near.mean(steer)
        heading = heading / np.linalg.norm(heading, axis=1, keepdims=True)
        return sg.State(position=(s.position + heading) % self.side, heading=heading)

    def observe(self, s: sg.State) -> dict[str, sg.Array]:
        return {"order": np.hypot(*s.heading.mean(axis=0))}

    def observe_end(self, s: sg.State) -> dict[str, sg.Array]:
        near = sg.Graph.within(s.position, self.sight, wrap=self.side)
        alignment = (s.heading * near.sum(s.heading)).sum() / near.degree.sum().clip(1, None)
        return {"alignment": alignment, "position": s.position, "heading": s.heading}
