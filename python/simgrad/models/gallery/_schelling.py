"""Schelling's model of segregation: agents act in turn, in a random order."""

import math

import numpy as np

import simgrad as sg
from simgrad._base.errors import check_whole


class Schelling(sg.Model):
    """Agents of two kinds live on a bounded grid, and move if too few neighbours are like them.

    An agent is happy if at least the share `homophily` of its neighbours, in the 8 cells around
    it, are of its own kind. With no neighbour that share is 0. At its turn, an unhappy agent moves
    to a random empty cell. `segregation` is the agents' mean share of like neighbours.

    Args:
        agents: Their number. They fill five eighths of the cells.
        spread: The shares that agents want are uniform, up to this far from `homophily`.
    """

    steps, minimize = 20, "segregation"
    homophily = sg.Param(0.4, bounds=(0, 1))

    def __init__(self, agents: int = 1000, spread: float = 0.0) -> None:
        check_whole("agents", agents, 2, 10**7)
        if not 0 <= spread <= 1:
            raise sg.InputError(f"spread must be a share from 0 to 1, not {spread!r}.")
        self.agents, self.spread = agents, spread
        self.side = math.ceil(math.sqrt(agents / 0.625))
        # A border of cells that stay empty gives every agent 8 cells to look at.
        numbers = np.arange((self.side + 2) ** 2).reshape(self.side + 2, -1)
        self.cells, self.inside = numbers.size, numbers[1:-1, 1:-1].ravel()
        self.around = np.delete(numbers[:3, :3] - numbers[1, 1], 4).tolist()

    def start(self, rng: sg.Random) -> sg.State:
        places = rng.permutation(self.inside)
        cell, empty = places[: self.agents], places[self.agents :]
        kind = 1 - np.arange(self.agents) % 2 * 2  # The grid has 0 in an empty cell.
        wants = self.homophily + self.spread * rng.uniform(-1, 1, size=self.agents)
        return sg.State(grid=sg.sum_by(kind, cell, self.cells), cell=cell, empty=empty, wants=wants)

    def like_share(self, grid: sg.Array, cell: sg.Array) -> sg.Array:
        """Return the share of an agent's neighbours that are of its kind.

        Args:
            grid: The kind in each cell.
            cell: The cell of one agent, or of each.
        """
        seen = [grid[cell + offset] for offset in self.around]
        count = sum(map(abs, seen[1:]), abs(seen[0]))
        return (count + grid[cell] * sum(seen)) / (2 * count.clip(1, None))

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        def turn(s: sg.State, i: sg.Array) -> sg.State:
            here, k = s.cell[i], rng.integers(len(s.empty))
            moves = self.like_share(s.grid, here) < s.wants[i]
            there = sg.where(moves, s.empty[k], here)
            return s.replace(
                grid=s.grid.at[here].set(0).at[there].set(s.grid[here]),
                cell=s.cell.at[i].set(there),
                empty=s.empty.at[k].set(sg.where(moves, here, s.empty[k])),
            )

        return sg.in_turn(turn, s, rng.permutation(self.agents))

    def observe(self, s: sg.State) -> dict[str, sg.Array]:
        like = self.like_share(s.grid, s.cell)
        return {"happy": (like >= s.wants).mean(), "segregation": like.mean()}

    def observe_end(self, s: sg.State) -> dict[str, sg.Array]:
        return {"grid": s.grid[self.inside].reshape(self.side, self.side)}
