"""Small event models with exact means. The first and the last jump, and the others do not."""

from itertools import product
from typing import Any

import numpy as np
from scipy import linalg, stats

from simgrad._backends.traced.model import Param
from simgrad._base.arrays import Floats
from simgrad._bench.zoo.case import Case, by_name, descend
from simgrad._bench.zoo.chains import birth_death
from simgrad._protocol.problem import Problem
from simgrad.events import Calendar, EventModel, Random

_CHARGERS, _OPEN = 3, 30.0


def chargers(p: Any, rng: Random) -> dict[str, Any]:
    """A loss system: a driver who finds all chargers taken drives on. Both rates cost money."""
    calendar, busy, served = Calendar(), 0, 0
    calendar.after(rng.exponential(1 / p.arrivals), "arrival")
    for event in calendar.until(_OPEN):
        if event == "done":
            busy -= 1
            continue
        calendar.after(rng.exponential(1 / p.arrivals), "arrival")
        if busy < _CHARGERS:
            busy, served = busy + 1, served + 1
            calendar.after(rng.exponential(1 / p.speed), "done")
    return {"profit": 6 * served / _OPEN - 0.4 * p.arrivals**2 - 1.5 * p.speed**2}


def _chargers_mean(x: Floats) -> float:
    (arrivals, speed), busy = x, np.arange(_CHARGERS + 1)
    admitted = arrivals * (busy < _CHARGERS)
    _, served = birth_death(1.0 * (busy == 0), admitted, speed * busy, admitted, _OPEN)
    return float(6 * served / _OPEN - 0.4 * arrivals**2 - 1.5 * speed**2)


_JOBS, _CARDS = 50, 2
_WAGES = np.array([0.3, 0.8, 0.5])


def kanban(means: Any, rng: Random) -> dict[str, Any]:
    """A line of three stations. Each is blocked while the next one holds two jobs."""
    left: list[list[Any]] = [[0.0] * _CARDS for _ in range(3)]
    for _ in range(_JOBS):
        ready = 0.0
        for station, mean in enumerate(means):
            room = left[station + 1][-_CARDS] if station < 2 else 0.0
            ready = max(ready, left[station][-1], room) + rng.exponential(mean)
            left[station].append(ready)
    return {"cost": left[2][-1] / _JOBS + np.sum(_WAGES / means)}


def _kanban_mean(means: Floats) -> float:
    """The jobs at the last two stations are a Markov chain, solved for one departure at a time."""
    states = {state: i for i, state in enumerate(product(range(_CARDS + 1), repeat=2))}
    within, departing = np.zeros((2, len(states), len(states)))
    for (second, third), i in states.items():
        reached = [(second + 1, third), (second - 1, third + 1), (second, third - 1)]
        for state, rates, mean in zip(reached, (within, within, departing), means, strict=True):
            if state in states:
                rates[i, states[state]] = 1 / mean
    dwell = linalg.inv(np.diag((within + departing).sum(1)) - within)
    times = np.zeros(len(states))
    for _ in range(_JOBS):
        times = dwell @ (1 + departing @ times)
    return float(times[0] / _JOBS + np.sum(_WAGES / means))


_PATIENTS, _VISIT, _COMES = 8, 20.0, 0.85


def dentist(gaps: Any, rng: Random) -> dict[str, Any]:
    """An appointment book. Patients' waits count once, and the length of the day twice."""
    backlog = waits = 0.0
    for gap in [*gaps, 0.0]:
        visit = rng.exponential(_VISIT)
        if rng.random() < _COMES:
            waits, backlog = waits + backlog, backlog + visit
        backlog = max(backlog - gap, 0.0)
    return {"cost": waits + 2 * (sum(gaps) + backlog)}


def _dentist_mean(gaps: Floats) -> float:
    """Visits are exponential, so the number of patients present is a Markov chain."""
    counts = np.arange(_PATIENTS + 1)
    present, waits = 1.0 * (counts == 0), 0.0
    for gap in [*gaps, 0.0]:
        waits += _COMES * _VISIT * (present @ counts)
        present = (1 - _COMES) * present + _COMES * np.roll(present, 1)
        present, _ = birth_death(present, 0.0 * counts, (counts > 0) / _VISIT, 0.0 * counts, gap)
    return float(waits + 2 * (gaps.sum() + _VISIT * (present @ counts)))


_SEATS = 25
# Each sale has its number of visitors, and the scale of what they would pay.
_SALES = ((50.0, 60.0), (20.0, 120.0))


def tickets(prices: Any, rng: Random) -> dict[str, Any]:
    """An early and a late price for a few seats. A visitor buys if the price is low enough."""
    seats, revenue = _SEATS, 0.0
    for price, (visitors, budget) in zip(prices, _SALES, strict=True):
        now = rng.exponential(1 / visitors)
        while now < 1:
            if rng.weibull(2.0, budget) > price and seats:
                seats, revenue = seats - 1, revenue + price
            now += rng.exponential(1 / visitors)
    return {"revenue": revenue}


def _tickets_mean(prices: Floats) -> float:
    """The buyers up to the end of each sale are a Poisson number, of whom the first get seats."""
    visitors, budgets = np.transpose(_SALES)
    buyers = np.cumsum(visitors * np.exp(-((prices / budgets) ** 2)))
    sold = stats.poisson.sf(np.arange(_SEATS)[:, None], buyers).sum(0)
    return float(prices @ np.diff(sold, prepend=0))


def _chargers() -> Problem:
    rates = {"arrivals": Param(1.5, bounds=(0.2, 8)), "speed": Param(0.6, bounds=(0.1, 4))}
    return Problem(EventModel(chargers, rates), maximize="profit", threads=1)


def _kanban() -> Problem:
    means = Param([1.6, 0.5, 1.2], bounds=(0.1, 3))
    return Problem(EventModel(kanban, means), minimize="cost", threads=1)


def _dentist() -> Problem:
    gaps = Param(np.full(_PATIENTS - 1, 30.0), bounds=(0, 60))
    return Problem(EventModel(dentist, gaps), minimize="cost", threads=1)


def _tickets() -> Problem:
    prices = Param([40.0, 160.0], bounds=(5, 250))
    return Problem(EventModel(tickets, prices), maximize="revenue", threads=1)


CASES = by_name(
    Case("chargers", _chargers, _chargers_mean, descend),
    Case("kanban", _kanban, _kanban_mean, descend),
    Case("dentist", _dentist, _dentist_mean, descend),
    Case("tickets", _tickets, _tickets_mean, descend),
)
