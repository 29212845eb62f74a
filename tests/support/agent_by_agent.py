"""The gallery's models as Mesa has them, or else in plain Python. Each function makes one run."""

import math
import random
from statistics import fmean
from unittest.mock import patch

import numpy as np


def mesa_schelling(side, steps, seed):
    """Mesa's agents judge their cells before anyone moves. Here each does so at its own turn."""
    from mesa.examples import Schelling

    def like_share(agent):
        return fmean([a.type == agent.type for a in agent.cell.neighborhood.agents] or [0])

    town = Schelling(side, side, density=0.625, homophily=0.4, seed=seed)
    rows = []
    for step in range(steps + 1):
        if step:
            town.agents.shuffle_do(lambda agent: (agent.assign_state(), agent.step()))
            town.agents.do("assign_state")
        rows.append([fmean(a.happy for a in town.agents), fmean(map(like_share, town.agents))])
    return dict(zip(["happy", "segregation"], np.transpose(rows), strict=True))


def mesa_boids(position, heading, side, steps):
    """Mesa's birds move one by one. Here each move is held back until all have steered."""
    from mesa.examples import BoidFlockers

    birds = list(BoidFlockers(len(position), side, side, vision=5, separation=1).agents)

    def after_a_step(bird):
        before = bird.position.copy(), bird.direction.copy()
        bird.step()
        after = bird.position.copy(), bird.direction.copy()
        bird.position, bird.direction = before
        return after

    for _ in range(steps):
        for bird, place, way in zip(birds, position, heading, strict=True):
            bird.position, bird.direction = place.copy(), way.copy()
        position, heading = map(np.array, zip(*map(after_a_step, birds), strict=True))
    return position, heading


def mesa_wolf_sheep(sheep, wolves, side, steps, seed, **rates):
    """Mesa's animals flee and chase on the grid. Here they walk as NetLogo's do."""
    from mesa.examples.advanced.wolf_sheep.agents import Animal, GrassPatch, Sheep, Wolf
    from mesa.examples.advanced.wolf_sheep.model import WolfSheep
    from mesa.experimental.devs import ABMSimulator

    def forward(animal):
        animal.x = (animal.x + math.sin(math.radians(animal.heading))) % side
        animal.y = (animal.y + math.cos(math.radians(animal.heading))) % side
        animal.cell = world.grid[int(animal.x), int(animal.y)]

    def move(animal):
        animal.heading += world.random.randrange(50) - world.random.randrange(50)
        forward(animal)

    def spawn(parent, spawn_in_place=Animal.spawn_offspring):
        spawn_in_place(parent)
        child = parent.cell.agents[-1]
        child.x, child.y, child.heading = parent.x, parent.y, world.random.uniform(0, 360)
        forward(child)

    clock = ABMSimulator()
    world = WolfSheep(side, side, sheep, wolves, seed=seed, simulator=clock, **rates)
    world.datacollector.model_reporters.clear()  # It would count the grass at every step.
    kinds = world.agents_by_type
    for animal in [*kinds[Sheep], *kinds[Wolf]]:
        animal.x, animal.y = (at + world.random.random() for at in animal.cell.coordinate)
        animal.heading = world.random.uniform(0, 360)
    with (
        patch.object(Sheep, "move", move),
        patch.object(Wolf, "move", move),
        patch.object(Animal, "spawn_offspring", spawn),
    ):
        clock.run_for(steps)
    grass = sum(cell.fully_grown for cell in kinds[GrassPatch])
    return {"sheep": len(kinds[Sheep]), "wolves": len(kinds[Wolf]), "grass": grass}


def gini(wealth):
    return np.abs(np.subtract.outer(wealth, wealth)).mean() / (2 * np.mean(wealth))


def sugarscape(capacity, agents, steps, seed):
    """`stride` is the mean length of the last step's moves."""
    rng, side = random.Random(seed), len(capacity)
    sugar, taken = capacity.tolist(), {}
    for number in rng.sample(range(side * side), agents):
        taken[divmod(number, side)] = rng.uniform(5, 25), rng.randint(1, 6), rng.randint(1, 4)
    for _ in range(steps):
        strides = []
        for row, column in rng.sample(list(taken), len(taken)):
            wealth, vision, metabolism = taken.pop((row, column))
            best, stride, (a, b) = sugar[row][column], 0, (row, column)
            ways = rng.sample([(0, 1), (0, -1), (1, 0), (-1, 0)], 4)
            for distance in range(1, vision + 1):
                for down, right in ways:
                    cell = (row + down * distance) % side, (column + right * distance) % side
                    if sugar[cell[0]][cell[1]] > best and cell not in taken:
                        best, stride, (a, b) = sugar[cell[0]][cell[1]], distance, cell
            sugar[a][b] = 0
            if wealth + best > metabolism:
                taken[a, b] = wealth + best - metabolism, vision, metabolism
                strides.append(stride)
        sugar = np.minimum(np.add(sugar, 1), capacity).tolist()
    wealth = [own for own, _, _ in taken.values()]
    found = {"alive": len(wealth) / agents, "gini": gini(wealth), "wealth": sum(wealth)}
    return found | {"stride": fmean(strides)}


def auction(sellers, strategic, markup, seed):
    """One round, where the first `strategic` sellers add the markup."""
    rng = random.Random(seed)
    costs = [rng.uniform(20, 60) + rng.gauss(0, 4) for _ in range(sellers)]
    offers = sorted((cost + markup * (i < strategic), i) for i, cost in enumerate(costs))
    willing, price, winners = rng.uniform(80, 110), 0, []
    for offer, seller in offers:
        if offer >= willing:
            break
        price, willing = offer, willing - 80 / sellers
        winners.append(seller)
    profit = sum(price - costs[i] for i in winners if i < strategic) / strategic
    return {"price": price, "sold": len(winners) / sellers, "profit": profit}


def bounded_confidence(opinions, confidence, steps):
    for _ in range(steps):
        opinions = [fmean(b for b in opinions if abs(a - b) <= confidence) for a in opinions]
    return opinions
