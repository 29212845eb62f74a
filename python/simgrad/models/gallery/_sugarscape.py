"""The Sugarscape of Epstein and Axtell, with the rules G and M."""

import math

import numpy as np

import simgrad as sg
from simgrad._base.errors import check_whole

# An agent looks at its own cell, and at up to 6 cells in each of four directions.
DISTANCE = np.array([0, *np.repeat(np.arange(1, 7), 4)])
DIRECTION = np.array([0, *np.tile(np.arange(4), 6)])
DOWN, RIGHT = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[:, DIRECTION] * DISTANCE


class Sugarscape(sg.Model):
    """Agents harvest sugar on a torus with hills of it, one agent to a cell, and starve without it.

    In a random order, each moves to the free cell with the most sugar that it sees, the nearest of
    those, and takes the sugar. It then burns its metabolism, and dies if nothing is left. Sugar
    grows back by 1 a step. Vision is 1 to 6, metabolism 1 to 4, and the first wealth is
    uniform within 10 of `endowment`. `gini` is the Gini index of the living agents' wealth.

    Args:
        agents: Their number at the start. Every 400 have 50 by 50 cells, with two hills.
    """

    steps, minimize = 50, "gini"
    endowment = sg.Param(15.0, bounds=(10, 100))

    def __init__(self, agents: int = 400) -> None:
        check_whole("agents", agents, 27, 10**6)  # On a smaller torus, agents would see round it.
        self.agents, self.side = agents, round(math.sqrt(agents / 0.16))
        tiles = max(round(self.side / 50), 1)
        places = np.indices((self.side, self.side)).reshape(2, -1, 1) * 50 * tiles / self.side
        offsets = (places - np.array([[[15, 35]], [[35, 15]]]) + 25) % 50 - 25
        self.capacity = (4 - np.hypot(*offsets).min(axis=1) // 5.5).clip(0, None)

    def start(self, rng: sg.Random) -> sg.State:
        n, cells = self.agents, self.side**2
        cell = rng.permutation(cells)[:n]
        return sg.State(
            sugar=self.capacity,
            taken=sg.sum_by(1, cell, cells),
            cell=cell,
            wealth=self.endowment + rng.uniform(-10, 10, size=n),
            vision=rng.integers(1, 7, size=n),
            metabolism=rng.integers(1, 5, size=n),
        )

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        def turn(s: sg.State, i: sg.Array) -> sg.State:
            here, side = s.cell[i], self.side
            seen = (here // side + DOWN) % side * side + (here + RIGHT) % side
            taken = s.taken.at[here].set(0)
            offer = sg.where((s.vision[i] >= DISTANCE) & ~taken[seen], s.sugar[seen], -1)
            by_distance = DISTANCE + rng.random(4)[DIRECTION]  # Lots settle the remaining ties.
            there = seen[sg.where(offer < offer.max(), 7, by_distance).argmin()]
            wealth = (s.wealth[i] + s.sugar[there] - s.metabolism[i]).clip(0, None)
            return s.replace(
                sugar=s.sugar.at[there].set(0),
                taken=taken.at[there].set(wealth > 0),
                cell=s.cell.at[i].set(there),
                wealth=s.wealth.at[i].set(wealth),
            )

        after = sg.in_turn(turn, s, rng.permutation(self.agents), among=s.wealth > 0)
        return after.replace(sugar=np.minimum(after.sugar + 1, self.capacity))

    def observe(self, s: sg.State) -> dict[str, sg.Array]:
        living, ordered = (s.wealth > 0).sum(), np.sort(s.wealth)
        richer = np.arange(self.agents)[::-1]  # The dead come first, and have no wealth to count.
        gaps = (ordered * (living - 1 - 2 * richer)).sum()
        gini = sg.where(living > 0, gaps / (living * ordered.sum()), 0)
        return {"alive": living / self.agents, "gini": gini}

    def observe_end(self, s: sg.State) -> dict[str, sg.Array]:
        return {"cell": s.cell, "wealth": s.wealth}
