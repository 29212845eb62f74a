"""A call auction with a uniform price, which a sort finds."""

from collections.abc import Mapping

import numpy as np

import simgrad as sg
from simgrad._base.errors import check_whole


class Market(sg.Model):
    """Each round, sellers offer one unit each to a demand curve that falls with the quantity.

    A seller's cost is its own base, uniform from 20 to 60, plus that round's noise. It asks for its
    cost, or for `markup` more if it is strategic. Offers are taken from the cheapest up while they
    lie below the demand curve, and all that are taken get the price of the last one.

    Args:
        agents: The number of sellers.
        strategic: The share of them that add the markup.
    """

    steps, maximize = 10, "mean_profit"
    markup = sg.Param(8.0, bounds=(0, 60))

    def __init__(self, agents: int = 200, strategic: float = 0.75) -> None:
        check_whole("agents", agents, 1, 10**7)
        if not 0 <= strategic <= 1:
            raise sg.InputError(f"strategic must be a share from 0 to 1, not {strategic!r}.")
        self.agents = agents
        self.quantity = np.arange(agents) / agents
        self.is_strategic = self.quantity < strategic

    def start(self, rng: sg.Random) -> sg.State:
        return sg.State(base=rng.uniform(20, 60, size=self.agents), price=0, sold=0, profit=0)

    def step(self, s: sg.State, t: sg.Array, rng: sg.Random) -> sg.State:
        cost = s.base + rng.normal(0, 4)
        offer = cost + self.markup * self.is_strategic
        book = np.sort(offer)
        trades = (book < rng.uniform(80, 110, size=()) - 80 * self.quantity).sum()
        price = sg.where(trades > 0, book[trades - 1], 0)
        profit = ((price - cost) * (offer <= price) * self.is_strategic).sum()
        return s.replace(price=price, sold=trades / self.agents, profit=profit)

    def observe(self, s: sg.State) -> dict[str, sg.Array]:
        each = s.profit / max(self.is_strategic.sum(), 1)
        return {"price": s.price, "sold": s.sold, "profit": each}

    def summarize(self, out: Mapping[str, sg.Array]) -> dict[str, sg.Array]:
        return {"mean_profit": out["profit"][1:].mean()}
