"""Models with 50 or more parameters and different kinds of decisions, for the default gradient.

Run as a script, this prints the error of that gradient on each.
"""

import numpy as np

import simgrad as sg
from simgrad._bench.gradients import compared
from simgrad._bench.study import BenchOptions


class Adoption(sg.Model):
    """Thresholds on a ring with shortcuts, and advertising by step. Its decisions are comparisons."""

    steps, maximize = 30, "profit"
    advertising = sg.Param(np.full(30, 0.004), bounds=(0, 0.1))
    reluctance = sg.Param(np.linspace(0.35, 0.6, 25), bounds=(0, 1))

    def __init__(self, n=10_000):
        ring = [(np.arange(n), (np.arange(n) + k) % n) for k in (1, 2, 3)]
        shortcuts = np.random.default_rng(0).integers(n, size=(2, n // 2))
        self.graph = sg.Graph(np.hstack([*ring, shortcuts]).T, n)
        self.group = np.arange(n) % 25

    def start(self, rng):
        return sg.State(has=np.zeros(self.graph.n), own=rng.normal(0, 0.15, self.graph.n))

    def step(self, s, t, rng):
        persuaded = self.graph.mean(s.has) > (self.reluctance[self.group] + s.own).clip(0.05, 2)
        return s.replace(has=s.has | persuaded | rng.bernoulli(self.advertising[t]))

    def observe(self, s):
        return {"share": s.has.mean()}

    def summarize(self, out):
        return {"profit": out["share"][-1] - self.advertising.sum()}


class Endemic(sg.Model):
    """SIS on a lattice, with one parameter of 64 districts."""

    steps, minimize = 60, "burden"
    infection = sg.Param(np.random.default_rng(0).uniform(0.06, 0.16, (8, 8)), bounds=(0, 1))

    def __init__(self, side=96):
        self.graph = sg.Graph.grid(side, side)
        self.row, self.column = np.indices((side, side)) * 8 // side

    def start(self, rng):
        return sg.State(ill=rng.bernoulli(0.05, self.row.shape))

    def step(self, s, t, rng):
        rate = self.infection[self.row, self.column]
        caught = rng.bernoulli(1 - (1 - rate) ** self.graph.sum(s.ill))
        return sg.State(ill=sg.where(s.ill, rng.bernoulli(0.8), caught))

    def summarize(self, out):
        return {"burden": out["ill"].mean()}


class Shops(sg.Model):
    """Stocks with Poisson demand and a rule for orders."""

    steps, maximize = 60, "profit"
    level = sg.Param(np.linspace(8, 25, 30), bounds=(0, 100))
    price = sg.Param(np.linspace(3, 6, 30), bounds=(0, 10))

    def __init__(self, n=1500):
        self.kind = np.arange(n) % 30

    def start(self, rng):
        return sg.State(stock=np.full(len(self.kind), 20), due=np.zeros(len(self.kind)), cash=0)

    def step(self, s, t, rng):
        price = self.price[self.kind]
        sold = sg.minimum(s.stock, rng.poisson(20 * np.exp(-price / 4)))
        stock = s.stock - sold + s.due
        due = 20 * (stock < self.level[self.kind] + rng.normal())
        return sg.State(stock=stock, due=due, cash=(price * sold - 0.1 * stock - due).mean())

    def summarize(self, out):
        return {"profit": out["cash"].mean()}


class Stages(sg.Model):
    """An epidemic in households, with the stage as one whole number, and lockdowns by step."""

    steps, minimize = 50, "cost"
    contact = sg.Param(np.full(50, 0.25), bounds=(0, 1))
    home = sg.Param(0.15, bounds=(0, 1))
    recovery = sg.Param(0.2, bounds=(0, 1))

    def __init__(self, n=20_000):
        self.household = np.arange(n) // 4

    def start(self, rng):
        return sg.State(stage=rng.bernoulli(0.02, len(self.household)))

    def step(self, s, t, rng):
        ill = s.stage == 1
        at_home = sg.sum_by(ill, self.household)[self.household]
        hazard = self.contact[t] * ill.mean() + self.home * at_home
        stage = sg.where((s.stage == 0) & rng.bernoulli(1 - np.exp(-hazard)), 1, s.stage)
        return sg.State(stage=sg.where(ill & rng.bernoulli(self.recovery), 2, stage))

    def observe(self, s):
        return {"ill": (s.stage == 1).mean()}

    def summarize(self, out):
        return {"cost": (out["ill"] ** 2).sum()}


class Voters(sg.Model):
    """Three parties, with one parameter for the leanings of 20 groups."""

    steps, maximize = 30, "first"
    leaning = sg.Param(np.random.default_rng(0).normal(0, 0.3, (20, 3)))

    def __init__(self, n=5000):
        self.graph = sg.Graph.random(n, 5)
        self.group = np.argsort(np.argsort(self.graph.degree)) * 20 // n

    def start(self, rng):
        return sg.State(vote=rng.categorical([1, 1, 1], self.graph.n))

    def step(self, s, t, rng):
        new = rng.categorical(np.exp(self.leaning[self.group] + 2.5 * self.graph.mean(s.vote)))
        return sg.State(vote=sg.where(rng.bernoulli(0.4, (self.graph.n, 1)), new, s.vote))

    def observe(self, s):
        return {"first": s.vote[:, 0].mean()}


class Fire(sg.Model):
    """It spreads near the threshold of percolation, with weather by step and fuel by strip."""

    steps, minimize = 40, "burnt"
    weather = sg.Param(np.ones(40), bounds=(0, 2))
    fuel = sg.Param(np.linspace(0.35, 0.55, 20), bounds=(0, 1))

    def __init__(self, side=140):
        self.graph = sg.Graph.grid(side, side)
        self.strip = np.indices((side, side))[0] * 20 // side

    def start(self, rng):
        burning = rng.bernoulli(0.004, self.strip.shape)
        return sg.State(burning=burning, burnt=burning)

    def step(self, s, t, rng):
        heat = self.weather[t] * self.fuel[self.strip] * self.graph.sum(s.burning)
        burning = (1 - s.burnt) * (rng.uniform() < 1 - np.exp(-1.3 * heat))
        return sg.State(burning=burning, burnt=s.burnt + burning)


if __name__ == "__main__":
    for model in Adoption(), Endemic(), Shops(), Stages(), Voters(), Fire():
        aim = sg.Problem(model).objective
        output = (
            {aim: 1.0} if not aim.startswith("final_") else {aim[6:]: np.eye(model.steps + 1)[-1]}
        )
        for row, _ in compared(type(model).__name__, model, {aim: output}, 100, BenchOptions()):
            print({key: value if key == "case" else round(value) for key, value in row.items()})
