"""Wolves, sheep and grass: births, deaths, and conflicts over food."""

import math
from collections.abc import Mapping

import numpy as np

import simgrad as sg
from simgrad._base.errors import check_whole

BARE_STEPS = 30


class WolfSheep(sg.Model):
    """Sheep eat grass and wolves eat sheep, on a torus. The sheep act first, and then the wolves.

    An animal turns a little, walks a length of 1 for 1 of its energy, and eats if its cell has
    food. With less energy than 0 it dies. Otherwise it may have a child, which takes half of its
    energy. A grazed cell is bare for the next 30 steps. `meals` counts a step's kills.

    Args:
        agents: The number of animals at the start. A third are wolves, and each has 17 cells.
        room: How many times its first number a species has places for. A birth beyond is an error.
    """

    steps, maximize = 100, "mean_wolves"
    dtype = "float32"  # Twice as many places then fit in the cache.
    sheep_gain = sg.Param(4.0, bounds=(0, 50))
    wolf_gain = sg.Param(20.0, bounds=(0, 100))
    sheep_fertility = sg.Param(0.04, bounds=(0, 0.2))
    wolf_fertility = sg.Param(0.05, bounds=(0, 0.2))

    def __init__(self, agents: int = 150, room: int = 5) -> None:
        check_whole("agents", agents, 3, 10**6)
        check_whole("room", room, 1, 1000)
        self.agents, self.room, self.side = agents, room, round(51 * math.sqrt(agents / 150))

    def start(self, rng: sg.Random) -> sg.State:
        def herd(count: int, gain: sg.Array) -> sg.State:
            places = self.room * count
            x, y = rng.uniform(0, self.side, size=(2, places))
            angle, energy = 2 * np.pi * rng.random(places), 2 * gain * rng.random(places)
            return sg.State(alive=np.arange(places) < count, x=x, y=y, angle=angle, energy=energy)

        return sg.State(
            sheep=herd(self.agents - self.agents // 3, self.sheep_gain),
            wolves=herd(self.agents // 3, self.wolf_gain),
            wait=rng.bernoulli(0.5) * rng.integers(BARE_STEPS, size=self.side**2),
            meals=0,
        )

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        sheep = self._walk(s.sheep, rng)
        cell = self._cell(sheep)
        grazes = sg.winners(cell, rng, among=sheep.alive & (s.wait[cell] == 0))
        wait = (s.wait - 1).clip(0, None) + BARE_STEPS * sg.sum_by(grazes, cell, self.side**2)
        sheep = self._live(sheep, grazes * self.sheep_gain, self.sheep_fertility, rng)

        wolves = self._walk(s.wolves, rng)
        cells = self._cell(wolves), self._cell(sheep)
        fed, eaten, _ = sg.match(rng, *cells, wolves.alive, sheep.alive)
        wolves = self._live(wolves, fed * self.wolf_gain, self.wolf_fertility, rng)
        sheep = sheep.replace(alive=sheep.alive & ~eaten)
        return sg.State(sheep=sheep, wolves=wolves, wait=wait, meals=fed.sum())

    def _cell(self, herd: sg.State) -> sg.Array:
        row, column = np.floor(herd.y) % self.side, np.floor(herd.x) % self.side
        cell: sg.Array = herd.alive * (row * self.side + column)
        return cell

    def _walk(self, herd: sg.State, rng: sg.Random) -> sg.State:
        angle = herd.angle + (rng.integers(50) - rng.integers(50)) * np.pi / 180
        return herd.replace(x=herd.x + np.cos(angle), y=herd.y + np.sin(angle), angle=angle)

    def _live(self, herd: sg.State, food: sg.Array, rate: sg.Array, rng: sg.Random) -> sg.State:
        energy = herd.energy - 1 + food
        alive = herd.alive & (energy >= 0)
        parents = alive & rng.bernoulli(rate)
        energy = sg.where(parents, energy / 2, energy)
        born = sg.births(alive, parents.sum(), when_full="error")  # If so, give more `room`.
        angle = sg.where(born, rng.uniform(0, 2 * np.pi), herd.angle)
        return sg.State(
            alive=alive + born,
            x=sg.where(born, sg.inherit(herd.x, parents, born) + np.cos(angle), herd.x),
            y=sg.where(born, sg.inherit(herd.y, parents, born) + np.sin(angle), herd.y),
            angle=angle,
            energy=sg.where(born, sg.inherit(energy, parents, born), energy),
        )

    def observe(self, s: sg.State) -> dict[str, sg.Array]:
        sheep, wolves, grass = s.sheep.alive.sum(), s.wolves.alive.sum(), (s.wait == 0).sum()
        return {"sheep": sheep, "wolves": wolves, "grass": grass, "meals": s.meals}

    def summarize(self, out: Mapping[str, sg.Array]) -> dict[str, sg.Array]:
        return {"mean_wolves": out["wolves"].mean()}
