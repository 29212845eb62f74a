"""The models on which the defaults are tuned. Each is written as a user would write it."""

from typing import Any

import numpy as np
from scipy import linalg, optimize, special, stats

from simgrad._backends.functions import exp, logistic, where
from simgrad._backends.traced.draws import Random
from simgrad._backends.traced.graph import Graph
from simgrad._backends.traced.model import Model, Param
from simgrad._backends.traced.state import State
from simgrad._base.arrays import Floats
from simgrad._bench.zoo.case import Case, by_name, descend
from simgrad._bench.zoo.chains import occupancy
from simgrad._protocol.problem import Problem


class Stocks(Model):
    """Thirty items under (s, S) rules, with Poisson demand and stock counts that are not exact."""

    steps = 40
    demand, holding, shortage, fee = np.random.default_rng(1).uniform(
        [[3.0], [0.5], [3.0], [10.0]], [[10.0], [1.5], [10.0], [40.0]], (4, 30)
    )
    miscount = 1.5
    reorder_at = Param(1.3 * demand, bounds=(-10, 40))
    order_up_to = Param(np.round(3 * demand) + 0.5, bounds=(0, 60))

    def start(self, rng: Random) -> State:
        return State(stock=self.order_up_to, cost=0.0)

    def step(self, s: State, t: Any, rng: Random) -> State:
        orders = s.stock + rng.normal(0, self.miscount, size=30) < self.reorder_at
        stock = where(orders, self.order_up_to, s.stock) - rng.poisson(self.demand)
        cost = self.fee * orders + np.maximum(self.holding * stock, -self.shortage * stock)
        return State(stock=stock, cost=s.cost + cost.sum() / self.steps)


_SOLD = np.arange(110)
_SALES = [np.triu(linalg.toeplitz(stats.poisson.pmf(_SOLD, mean))) for mean in Stocks.demand]


def _item_cost(rule: Floats, item: int) -> float:
    """The demand since an item's last order is a Markov chain."""
    stock, sales = rule[1] - _SOLD, _SALES[item]
    orders = special.ndtr((rule[0] - stock) / Stocks.miscount)
    moves = orders[:, None] * sales[0] + (1 - orders[:, None]) * sales
    kept = np.maximum(Stocks.holding[item] * stock, -Stocks.shortage[item] * stock)
    costs = Stocks.fee[item] * orders + moves @ kept
    return float(occupancy(1.0 * (_SOLD == 0), moves, Stocks.steps) @ costs)


def _stocks_mean(x: Floats) -> float:
    return sum(_item_cost(rule, item) for item, rule in enumerate(x.reshape(2, -1).T))


def _stocks_optimum(case: Case) -> Floats:
    rules = [
        optimize.minimize(_item_cost, [mean, 3 * mean], (item,), "Nelder-Mead", tol=1e-2).x
        for item, mean in enumerate(Stocks.demand)
    ]
    return np.transpose(rules).ravel()


class Market(Model):
    """Sixty firms' buyers bid up to a limit, and the price moves a tick for each unit of excess."""

    steps = 60
    buyers, supply, tick, ticks, noise = 3, 70, 0.04, 400, 1.0
    worth = np.random.default_rng(2).uniform(6, 12, 60)
    limit = Param(worth + np.random.default_rng(3).normal(0, 1.2, 60), bounds=(0, 20))

    def start(self, rng: Random) -> State:
        return State(level=200.0, surplus=0.0)

    def step(self, s: State, t: Any, rng: Random) -> State:
        price = self.tick * s.level
        buys = self.limit + rng.normal(0, self.noise, size=(self.buyers, 60)) > price
        # A broker's fee grows with the distance from the usual price.
        gain = (buys * (self.worth - price)).sum() - 8 * (price - 8) ** 2
        level = (s.level + buys.sum() - self.supply).clip(0, self.ticks - 1)
        return State(level=level, surplus=s.surplus + gain / self.steps)


def _market_mean(limit: Floats) -> float:
    """The price is a Markov chain. Demand is a sum of binomials, found from its transform."""
    levels, counts = np.arange(Market.ticks), np.arange(60 * Market.buyers + 1)
    price = Market.tick * levels[:, None]
    buys = special.ndtr((limit - price) / Market.noise)
    roots = np.exp(-2j * np.pi * np.fft.rfftfreq(len(counts)))
    transform = np.ones((len(levels), len(roots)), complex)
    for firm in buys.T:
        transform *= 1 + np.outer(firm, roots - 1)
    demand = np.fft.irfft(transform**Market.buyers, len(counts))
    reached = (levels[:, None] + counts - Market.supply).clip(0, Market.ticks - 1)
    moves = np.zeros((len(levels), len(levels)))
    np.add.at(moves, (levels[:, None], reached), demand)
    gains = Market.buyers * (buys * (Market.worth - price)).sum(1) - 8 * (price[:, 0] - 8) ** 2
    return float(occupancy(1.0 * (levels == 200), moves, Market.steps) @ gains)


class Epidemic(Model):
    """SIR on a network, with a cut in contacts for each day, whose cost is quadratic."""

    steps = 50
    cut = Param(np.full(50, 0.25), bounds=(0, 1))

    def __init__(self, people: int = 400) -> None:
        self.contacts = Graph.random(people, degree=8)

    def start(self, rng: Random) -> State:
        ill = rng.bernoulli(0.03, size=self.contacts.n)
        return State(well=1 - ill, ill=ill, cost=0.0)

    def step(self, s: State, t: Any, rng: Random) -> State:
        force = 0.07 * (1 - self.cut[t]) * self.contacts.sum(s.ill)
        falls_ill = s.well * rng.bernoulli(1 - exp(-force))
        recovers = s.ill * rng.bernoulli(0.18)
        cost = s.cost + 100 * falls_ill.mean() + 2 * self.cut[t] ** 2
        return State(well=s.well - falls_ill, ill=s.ill + falls_ill - recovers, cost=cost)


class Opinions(Model):
    """Bounded confidence (Deffuant), with a campaign that picks its message for each day."""

    steps = 50
    message = Param(np.linspace(0.5, 0.7, 50), bounds=(0, 1))

    def start(self, rng: Random) -> State:
        return State(opinion=rng.uniform(size=150))

    def step(self, s: State, t: Any, rng: Random) -> State:
        peer = s.opinion[rng.integers(150, size=150)]
        gap = where(rng.bernoulli(0.25, size=150), self.message[t], peer) - s.opinion
        moved = s.opinion + 0.3 * gap * (abs(gap) < 0.2) + rng.normal(0, 0.02, size=150)
        return State(opinion=moved.clip(0, 1))

    def observe(self, s: State) -> dict[str, Any]:
        return {"support": 100 * s.opinion.mean()}


class Ponds(Model):
    """Fish under Ricker's law, in its chaotic range. Nothing in a run jumps."""

    steps = 60
    noise = 0.1
    growth = Param(3.6, bounds=(1, 4.5))
    effort = Param(0.15, bounds=(0, 0.6))
    refuge = Param(1.0, bounds=(0.1, 3))
    crowding = Param(1.0, bounds=(0.5, 2))

    def start(self, rng: Random) -> State:
        return State(fish=rng.lognormal(0, 0.5, size=20), profit=0.0)

    def step(self, s: State, t: Any, rng: Random) -> State:
        bred, profit = _season(s.fish, self.growth, self.effort, self.refuge, self.crowding)
        fish = bred * rng.lognormal(0, self.noise, size=20)
        return State(fish=fish, profit=s.profit + profit.mean() / self.steps)


def _season(fish: Any, growth: Any, effort: Any, refuge: Any, crowding: Any) -> tuple[Any, Any]:
    catch = effort * fish**2 / (refuge + fish)
    left = fish - catch
    costs = 12 * effort**2 + 0.05 * (growth - 2.5) ** 2 + 0.1 / refuge + 0.5 / crowding**2
    return left * np.exp(growth * (1 - crowding * left)) + 0.002, 5 * np.sqrt(catch) - costs


def _ponds_mean(x: Floats) -> float:
    """Carry the density of the logarithm of a pond's stock forward, on a grid."""
    grid = np.linspace(-7, 3.5, 700)
    bred, profit = _season(np.exp(grid), *x)
    moves = special.softmax(-0.5 * ((grid - np.log(bred)[:, None]) / Ponds.noise) ** 2, axis=1)
    moves[moves < 1e-30] = 0  # Subnormal numbers would slow the products down.
    first = special.softmax(-0.5 * (grid / 0.5) ** 2)
    return float(occupancy(first, moves, Ponds.steps) @ profit)


class Districts(Model):
    """Fit an offer in each of 1,000 districts, so that each has its target share of subscribers.

    People weigh their own offer against those next door, and join or leave in each step.
    """

    steps = 5
    people, rivalry, loyalty = 25, 0.3, 1.5
    target = 0.5 + 0.15 * np.sin(np.arange(1000) / 20)
    target += np.random.default_rng(4).uniform(-0.25, 0.25, 1000)
    offer = Param(np.zeros(1000), bounds=(-5, 5))

    def start(self, rng: Random) -> State:
        return State(member=np.zeros((self.people, 1000)))

    def step(self, s: State, t: Any, rng: Random) -> State:
        appeal = _appeal(self.offer)
        probability = where(s.member, logistic(appeal + self.loyalty), logistic(appeal))
        return State(member=rng.uniform(size=(self.people, 1000)) < probability)

    def observe(self, s: State) -> dict[str, Any]:
        return {"miss": s.member.mean(0) - self.target}


def _appeal(offer: Any) -> Any:
    return offer - Districts.rivalry * (np.roll(offer, 1) + np.roll(offer, -1)) - 1


def _share(appeal: Floats) -> Floats:
    joins, stays = special.expit(appeal), special.expit(appeal + Districts.loyalty)
    return np.asarray(joins * sum((stays - joins) ** k for k in range(Districts.steps)))


def _districts_mean(offer: Floats) -> float:
    """People are independent, so the number of a district's members is binomial."""
    share = _share(_appeal(offer))
    return float(np.sum((share - Districts.target) ** 2 + share * (1 - share) / Districts.people))


def _districts_optimum(case: Case) -> Floats:
    best = (Districts.people * Districts.target - 0.5) / (Districts.people - 1)
    appeal = optimize.newton(lambda appeal: _share(appeal) - best, np.full(1000, -1.0))
    return np.asarray(linalg.solve_circulant(_appeal(1.0 * (np.arange(1000) == 0)) + 1, appeal + 1))


def _squares(out: Any) -> Any:
    return (out["miss"][-1] ** 2).sum()


CASES = by_name(
    Case(
        "stocks",
        lambda: Problem(Stocks(), minimize="cost", threads=1),
        _stocks_mean,
        _stocks_optimum,
    ),
    Case("market", lambda: Problem(Market(), maximize="surplus", threads=1), _market_mean),
    Case("epidemic", lambda: Problem(Epidemic(), minimize="cost", threads=1)),
    Case("opinions", lambda: Problem(Opinions(), maximize="support", threads=1)),
    Case("ponds", lambda: Problem(Ponds(), maximize="profit", threads=1), _ponds_mean, descend),
    Case(
        "districts",
        lambda: Problem(Districts(), minimize=_squares, threads=1),
        _districts_mean,
        _districts_optimum,
        residuals="miss",
    ),
)
