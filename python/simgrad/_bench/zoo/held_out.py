"""Models on which no gradient is tuned. They show whether what was tuned holds elsewhere.

Of the search, only the rule for setbacks was chosen here, on the car wash and the insurer.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special, stats

from simgrad._backends.functions import where
from simgrad._backends.traced.draws import Random
from simgrad._backends.traced.model import Model, Param
from simgrad._backends.traced.state import State
from simgrad._base.arrays import Floats
from simgrad._bench.zoo.case import Case, by_name, descend
from simgrad._bench.zoo.chains import birth_death, occupancy
from simgrad._protocol.problem import Problem
from simgrad.events import Calendar, EventModel, Queue
from simgrad.events import Random as Stream


def workshop(p: Any, rng: Stream) -> dict[str, Any]:
    """Five machines share a mechanic. Each is serviced at a set age, unless it breaks before."""
    calendar, is_idle, running, earned, since = Calendar(), True, 5, 0.0, 0.0
    waiting = Queue(calendar)

    def switch_on() -> None:
        life = rng.weibull(3.0, 4 / p.pace**1.5)
        calendar.after(min(life, p.age), "broken" if life < p.age else "due")

    for _ in range(running):
        switch_on()
    for event in calendar.until(25):
        earned, since = earned + 4 * p.pace * running * (calendar.now - since), calendar.now
        if event == "repaired":
            running, is_idle = running + 1, True
            switch_on()
        else:
            running, earned = running - 1, earned - (12 if event == "broken" else 1)
            waiting.put(1.0 if event == "broken" else 0.3, priority=event == "broken")
        if is_idle and waiting:
            is_idle = False
            calendar.after(waiting.get() * rng.lognormal(0, 0.5) / p.tools, "repaired")
    earned = earned + 4 * p.pace * running * (25 - since)
    return {"profit": earned / 25 - 1.5 * p.tools**2}


def _workshop() -> Problem:
    parameters = {
        "age": Param(3.5, bounds=(0.3, 8)),
        "pace": Param(1.2, bounds=(0.3, 2.5)),
        "tools": Param(0.9, bounds=(0.3, 3)),
    }
    return Problem(EventModel(workshop, parameters), maximize="profit", threads=1)


_CARS = np.array([3, 6, 9, 5, 4, 10, 12, 6, 3, 5, 9, 4.0])
_LANE = 8


def car_wash(p: Any, rng: Stream) -> dict[str, Any]:
    """A price and a speed for each hour. A driver weighs the price and the queue, and may balk."""
    queue, profit = 0, 0.0
    for cars, price, speed in zip(_CARS, p.price, p.speed, strict=True):
        calendar = Calendar()
        calendar.after(rng.exponential(1 / cars), "car")
        if queue:
            calendar.after(rng.exponential(1 / speed), "clean")
        for event in calendar.until(1):
            if event == "clean":
                queue -= 1
                starts = queue > 0
            else:
                calendar.after(rng.exponential(1 / cars), "car")
                joins = rng.normal(14, 4) > price + 2 * queue and queue < _LANE
                starts = joins and not queue
                if joins:
                    queue, profit = queue + 1, profit + price
            if starts:
                calendar.after(rng.exponential(1 / speed), "clean")
        profit = profit - 0.25 * speed**2
    return {"profit": profit - 6 * queue}


def _car_wash_mean(x: Floats) -> float:
    queue = np.arange(_LANE + 1)
    present, profit = 1.0 * (queue == 0), 0.0
    for cars, price, speed in zip(_CARS, *x.reshape(2, -1), strict=True):
        joining = cars * special.ndtr((14 - price - 2 * queue) / 4) * (queue < _LANE)
        present, taken = birth_death(present, joining, speed * (queue > 0), price * joining, 1)
        profit += taken - 0.25 * speed**2
    return float(profit - 6 * present @ queue)


def _car_wash() -> Problem:
    parameters = {
        "price": Param(np.full(12, 7.0), bounds=(0, 25)),
        "speed": Param(np.full(12, 3.0), bounds=(0.5, 15)),
    }
    return Problem(EventModel(car_wash, parameters), maximize="profit", threads=1)


_WEEKS = 10


def orchard(doses: Floats, rng: np.random.Generator) -> float:
    """A dose of spray for each week. Moths breed, and too many at the harvest spoil the crop."""
    moths, cost = rng.poisson(6), 0.0
    for dose in doses:
        moths = rng.poisson(_brood(rng.binomial(moths, np.exp(-dose))))
        cost += 0.15 * moths + 6 * dose + 5 * dose**2
    return float(cost + 60 * (moths > 45))


def _brood(survivors: Any) -> Any:
    return 0.5 + 1.9 * survivors / (1 + survivors / 80)


def _orchard_mean(doses: Floats) -> float:
    counts = np.arange(150)
    moths, cost = stats.poisson.pmf(counts, 6), 0.0
    breeds = stats.poisson.pmf(counts, _brood(counts)[:, None])
    ways, killed = special.comb(counts[:, None], counts), np.maximum(counts[:, None] - counts, 0)
    for dose in doses:
        survives = ways * np.exp(-dose * counts) * ((-np.expm1(-dose)) ** counts)[killed]
        moths = moths @ survives @ breeds
        cost += 0.15 * moths @ counts + 6 * dose + 5 * dose**2
    return float(cost + 60 * moths[46:].sum())


def _orchard() -> Problem:
    return Problem(orchard, start=Param(np.full(_WEEKS, 0.2), bounds=(0, 2)), threads=1)


class Insurer(Model):
    """Households take out a policy, claim, and leave. The terms differ in size by far."""

    steps = 12
    households = 400
    premium = Param(900.0, bounds=(0, 5000))
    discount = Param(0.0, bounds=(-0.9, 0.9))
    surcharge = Param(0.3, bounds=(0, 2))
    deductible = Param(300.0, bounds=(0, 5000))
    cap = Param(20_000.0, bounds=(5000, 200_000))
    adverts = Param(8000.0, bounds=(0, 1e6))
    voucher = Param(40.0, bounds=(0, 1000))
    commission = Param(0.03, bounds=(0, 1))
    least_score = Param(580.0, bounds=(300, 850))
    audit_share = Param(0.004, bounds=(0, 1))
    audit_above = Param(3000.0, bounds=(100, 50_000))
    sensor_share = Param(0.02, bounds=(0, 1))
    reminder_share = Param(0.97, bounds=(0, 1))
    callback_hours = Param(6.0, bounds=(0.5, 72))
    forgiveness = Param(0.1, bounds=(0, 1))
    staff = Param(3.0, bounds=(0.5, 50))
    daily_interest = Param(2e-4, bounds=(0, 0.01))
    goodwill = Param(60.0, bounds=(0, 2000))
    promotion = Param(0.25, bounds=(0, 1))
    inspection_rate = Param(0.002, bounds=(0, 0.2))

    def start(self, rng: Random) -> State:
        none = np.zeros(self.households)
        return State(new=np.arange(self.households) < 100, loyal=none, marked=none, profit=0.0)

    def step(self, s: State, t: Any, rng: Random) -> State:
        terms, n = _terms(self), self.households
        insured = s.new + s.loyal + s.marked
        price = s.new * terms.prices[0] + s.loyal * terms.prices[1] + s.marked * terms.prices[2]
        stays = insured * (rng.normal(terms.content - price / 500, 1, size=n) > 0)
        applies = (1 - insured) * (rng.normal(terms.appeal, 1, size=n) > 0)
        joins = applies * (rng.normal(650, 80, size=n) > self.least_score)
        loss = rng.lognormal(7.5, 1.2, size=n)
        claims = stays * rng.bernoulli(terms.risk, size=n) * (loss > self.deductible)
        audited = claims * (loss > self.audit_above) * rng.bernoulli(self.audit_share, size=n)
        paid = claims * (np.minimum(loss, self.cap) - self.deductible + terms.handling)
        marked = claims * (1 - rng.bernoulli(self.forgiveness, size=n))
        loyal = (stays - marked) * where(s.loyal, 1, rng.bernoulli(self.promotion, size=n))
        earned = stays * (price - terms.upkeep) - joins * terms.signing - paid
        profit = (earned + audited * (0.2 * loss - 800)).mean() - terms.overhead
        new = joins + stays - marked - loyal
        return State(new=new, loyal=loyal, marked=marked, profit=s.profit + profit / self.steps)


def _terms(p: Any) -> SimpleNamespace:
    """Return what the parameters mean for one household."""
    price = p.premium * (1 + 180 * p.daily_interest)
    cover = -((p.deductible / 1500) ** 2) - 3000 / p.cap - (p.daily_interest / 1.5e-3) ** 2
    cover = cover - p.discount**2 - 0.2 * p.surcharge**2  # People dislike unequal prices.
    sales = 0.25 * np.log1p(p.adverts / 4000) + 0.3 * np.log1p(p.voucher / 100)
    care = 0.1 * np.log1p(p.goodwill / 50) - 0.02 * p.callback_hours - 0.5 / p.staff
    care = care + 0.4 * p.reminder_share - 0.35 * p.reminder_share**4 - 3 * p.audit_share**2
    care = care + 0.2 * p.promotion * (1 - p.promotion) + 0.2 * p.forgiveness * (1 - p.forgiveness)
    risk = 0.17 * np.exp((580 - p.least_score) / 400 - 0.5 * p.sensor_share)
    deterred = 0.15 * (
        1 - np.exp(-p.audit_share / 0.02) / 2 - np.exp(-p.inspection_rate / 0.01) / 2
    )
    return SimpleNamespace(
        prices=(price, price * (1 - p.discount), price * (1 + p.surcharge)),
        appeal=0.4 + cover + sales + 0.3 * np.log1p(p.commission / 0.04) - price / 500,
        content=3.0 + cover + care,
        risk=risk * (1 - deterred),
        upkeep=150 * p.sensor_share * (1 + p.sensor_share) + 900 * p.inspection_rate,
        handling=p.goodwill + 700,
        signing=p.voucher + p.commission * price,
        overhead=p.adverts / Insurer.households
        + 3 * p.staff
        + 40 / p.callback_hours
        + p.cap / 3000,
    )


def _losses_above(level: float, power: int) -> float:
    """Return the partial moment of a loss, which is lognormal."""
    moment = np.exp(7.5 * power + (1.2 * power) ** 2 / 2)
    return float(moment * special.ndtr((7.5 - np.log(max(level, 1e-9))) / 1.2 + 1.2 * power))


def _insurer_mean(x: Floats) -> float:
    """A household is a Markov chain: outside, new, loyal, or marked by a claim."""
    p = SimpleNamespace(**dict(zip(_INSURER_NAMES, x, strict=True)))
    terms, least = _terms(p), max(p.deductible, p.audit_above)
    joins = special.ndtr(terms.appeal) * special.ndtr((650 - p.least_score) / 80)
    claims = _losses_above(p.deductible, 0)
    paid = _losses_above(p.deductible, 1) - _losses_above(p.cap, 1)
    paid += p.cap * _losses_above(p.cap, 0) + claims * (terms.handling - p.deductible)
    paid -= p.audit_share * (0.2 * _losses_above(least, 1) - 800 * _losses_above(least, 0))
    marked, moves = terms.risk * claims * (1 - p.forgiveness), [[1 - joins, joins, 0, 0]]
    earned = [-joins * terms.signing]
    for price, loyal in zip(terms.prices, (p.promotion, 1, p.promotion), strict=True):
        stays = special.ndtr(terms.content - price / 500)
        clear = stays * (1 - marked)
        moves.append([1 - stays, clear * (1 - loyal), clear * loyal, stays * marked])
        earned.append(stays * (price - terms.upkeep - terms.risk * paid))
    shares = occupancy(np.array([0.75, 0.25, 0, 0]), np.array(moves), Insurer.steps)
    return float(shares @ earned - terms.overhead)


_INSURER_NAMES = [name for name, value in vars(Insurer).items() if isinstance(value, Param)]


class Auctions(Model):
    """Bids for 160 keywords in first-price auctions. Few bids are near the rivals' prices."""

    steps = 30
    budget, spread = 40.0, 0.25
    searched = np.random.default_rng(11).beta(0.4, 1.5, 160)
    rival = np.random.default_rng(12).lognormal(0, 0.8, 160)
    worth = rival * np.random.default_rng(13).uniform(1.1, 3, 160)
    bid = Param(np.ones(160), bounds=(0.01, 20))

    def start(self, rng: Random) -> State:
        return State(profit=0.0)

    def step(self, s: State, t: Any, rng: Random) -> State:
        beats = self.bid > self.rival * rng.lognormal(0, self.spread, size=160)
        wins = rng.bernoulli(self.searched) * beats
        spent = (wins * self.bid).sum()
        profit = (wins * self.worth).sum() - spent - spent**2 / (4 * self.budget)
        return State(profit=s.profit + profit / self.steps)


def _auctions_mean(bid: Floats) -> float:
    wins = Auctions.searched * special.ndtr(np.log(bid / Auctions.rival) / Auctions.spread)
    square = (wins @ bid) ** 2 + (wins * (1 - wins)) @ bid**2
    return float(wins @ (Auctions.worth - bid) - square / (4 * Auctions.budget))


def _auctions_optimum(case: Case) -> Floats:
    # From the start, a bid that never wins has no slope to follow.
    return descend(case, Auctions.rival)


class Banks(Model):
    """Capital for 48 banks. A failure hits the bank's lenders, and its fire sale hits all."""

    steps = 8
    years = 20
    loans = np.random.default_rng(21).lognormal(-1.2, 0.7, (48, 48))
    loans *= np.random.default_rng(22).random((48, 48)) < np.linspace(0.02, 0.2, 48)[:, None]
    size = np.random.default_rng(23).lognormal(0, 0.6, 48)
    capital = Param(np.full(48, 2.0), bounds=(0, 8))

    def start(self, rng: Random) -> State:
        shock = 0.5 * rng.normal(size=(self.years, 1)) + 0.8 * rng.normal(size=(self.years, 48))
        return State(shock=shock, failed=np.zeros((self.years, 48)))

    def step(self, s: State, t: Any, rng: Random) -> State:
        fire_sale = 0.015 * (s.failed * self.size).sum(1)[:, None]
        return s.replace(failed=s.shock + s.failed @ self.loans + fire_sale > self.capital)

    def observe(self, s: State) -> dict[str, Any]:
        return {"cost": 10 * (s.failed * self.size).sum() / self.years + 0.6 * self.capital.sum()}


CASES = by_name(
    Case("workshop", _workshop),
    Case("car_wash", _car_wash, _car_wash_mean, descend),
    Case("orchard", _orchard, _orchard_mean, descend),
    Case(
        "insurer", lambda: Problem(Insurer(), maximize="profit", threads=1), _insurer_mean, descend
    ),
    Case(
        "auctions",
        lambda: Problem(Auctions(), maximize="profit", threads=1),
        _auctions_mean,
        _auctions_optimum,
    ),
    Case("banks", lambda: Problem(Banks(), minimize="cost", threads=1)),
)
