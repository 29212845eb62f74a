"""Wolves, sheep and grass: births, deaths, and conflicts over food."""

import math

import numpy as np

import simgrad as sg
from simgrad._base.errors import check_whole

REGROWTH = 30
DOWN, RIGHT = np.delete(np.indices((3, 3)).reshape(2, 9) - 1, 4, axis=1)


class WolfSheep(sg.Model):
    """Sheep eat grass and wolves eat sheep, on a torus. The sheep act first, and then the wolves.

    An animal steps to one of the 8 cells around it, at a cost of 1 in energy, and eats if it finds
    food there. With less energy than 0 it dies. Otherwise it may give birth, and its child takes
    half of its energy. Grass is back 30 steps after it is eaten. `meals` counts a step's kills.

    Args:
        agents: The number of animals at the start, of which a third are wolves. Each has 17 cells.
        room: Each species has places for this many times `agents`. A birth beyond is an error.
    """

    steps, maximize = 100, "wolves"
    sheep_gain = sg.Param(4.0, bounds=(0, 8))
    wolf_gain = sg.Param(20.0, bounds=(0, 50))
    sheep_fertility = sg.Param(0.04, bounds=(0, 0.2))
    wolf_fertility = sg.Param(0.05, bounds=(0, 0.2))

    def __init__(self, agents: int = 150, room: int = 4) -> None:
        check_whole("agents", agents, 3, 10**6)
        check_whole("room", room, 1, 100)
        self.agents, self.places = agents, room * agents
        self.side = round(51 * math.sqrt(agents / 150))

    def start(self, rng: sg.Random) -> sg.State:
        def animals(count: int, gain: sg.Array) -> sg.State:
            return sg.State(
                alive=np.arange(self.places) < count,
                cell=rng.integers(self.side**2, size=self.places),
                energy=2 * gain * rng.random(self.places),
            )

        wolves = self.agents // 3
        return sg.State(
            sheep=animals(self.agents - wolves, self.sheep_gain),
            wolves=animals(wolves, self.wolf_gain),
            wait=rng.bernoulli(0.5) * rng.integers(REGROWTH, size=self.side**2),
            meals=0,
        )

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        wait = (s.wait - 1).clip(0, None)
        sheep = self._walk(s.sheep, rng)
        grazes = sg.winners(sheep.cell, rng, among=sheep.alive & (wait[sheep.cell] == 0))
        wait = wait + REGROWTH * sg.sum_by(grazes, sheep.cell, self.side**2)
        sheep = self._live(sheep, grazes * self.sheep_gain, self.sheep_fertility, rng)

        wolves = self._walk(s.wolves, rng)
        fed, eaten, _ = sg.match(rng, wolves.cell, sheep.cell, wolves.alive, sheep.alive)
        wolves = self._live(wolves, fed * self.wolf_gain, self.wolf_fertility, rng)
        sheep = sheep.replace(alive=sheep.alive & ~eaten)
        return sg.State(sheep=sheep, wolves=wolves, wait=wait, meals=fed.sum())

    def _walk(self, herd: sg.State, rng: sg.Random) -> sg.State:
        way, side = rng.integers(8, size=self.places), self.side
        row, column = herd.cell // side + sg.take(DOWN, way), herd.cell + sg.take(RIGHT, way)
        return herd.replace(cell=row % side * side + column % side)

    def _live(
        self, herd: sg.State, food: sg.Array, fertility: sg.Array, rng: sg.Random
    ) -> sg.State:
        energy = herd.energy - 1 + food
        alive = herd.alive & (energy >= 0)
        parents = alive & rng.bernoulli(fertility)
        energy = sg.where(parents, energy / 2, energy)
        born = sg.births(alive, parents.sum())
        fits = sg.where(
            born.sum() < parents.sum(), np.nan, 1
        )  # No place for a birth: raise `room`.
        return sg.State(
            alive=(alive + born) * fits,
            cell=sg.where(born, sg.inherit(herd.cell, parents, born), herd.cell),
            energy=sg.where(born, sg.inherit(energy, parents, born), energy),
        )

    def observe(self, s: sg.State) -> dict[str, sg.Array]:
        sheep, wolves, grass = s.sheep.alive.sum(), s.wolves.alive.sum(), (s.wait == 0).sum()
        return {"sheep": sheep, "wolves": wolves, "grass": grass, "meals": s.meals}
