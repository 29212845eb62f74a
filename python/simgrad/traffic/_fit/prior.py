"""What is expected of the flows before any count is seen, and how far they may stray from that."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._counts.observations import Trips
from simgrad.traffic._network.roads import Edges


class Spread(NamedTuple):
    """Standard deviations of the logs of the factors that routes, or their periods, share."""

    level: float
    traits: float
    """A factor on the deviations of the gravity model."""
    place: float
    """The trips from a place and those back to it share this one."""
    end: float
    pair: float
    turn: float
    route: float
    period: float
    end_and_period: float


class Belief(NamedTuple):
    """How much is known beforehand."""

    spread: Spread
    usual_surge: float
    """The share of a period's vehicles that is expected to come in one surge."""
    routes: int
    """About how many routes are kept, besides those of the scenario's own vehicles."""
    is_from_map: bool = False


FROM_MAP = Belief(Spread(2.0, 0.15, 1.2, 0.6, 0.6, 0.5, 0.3, 0.4, 0.25), 0.22, 1500, True)
FROM_MATRIX = Belief(Spread(1.0, 0.0, 0.05, 0.12, 0.3, 0.0, 0.4, 0.2, 0.1), 0.22, 20_000)
FROM_VEHICLES = Belief(Spread(1.0, 0.0, 0.05, 0.1, 0.25, 0.0, 0.25, 0.08, 0.08), 0.004, 1500)


@dataclass(frozen=True, eq=False)
class Prior:
    """From `routes` on, each field has a row per route."""

    belief: Belief
    unroutable: Sequence[Trips]
    """The cells of the matrix whose trips have no way."""
    routes: list[Edges]
    mean: Floats
    """Vehicles, with a column per period."""
    ends: Ints
    """Its origin and destination. An edge that leaves the map is one place with the way back."""
    freedom: Floats
    """Factors on the deviations of its two ends, and on those of its pair and itself."""
    traits: Floats
    """Those of the gravity model, in its deviations."""
    turns: sparse.csr_array
    """Which of the turns at signals it takes."""
    follows_level: Floats
    """1 if it grows with the counts as a whole, and 0 if it keeps to a demand that was given."""
    costs: Floats
    """What each of its vehicles adds to the objective."""
    is_bus: NDArray[np.bool_]
    """Whether it is there for a counted road that only buses may use."""
    is_given: NDArray[np.bool_]
    """Whether the scenario's own vehicles take it."""

    def of_routes(self, kept: Ints, stand_for: Floats) -> Self:
        rows = {own.name: getattr(self, own.name)[kept] for own in fields(self)[3:]}
        rows["mean"] *= stand_for[:, None]
        return replace(self, routes=[self.routes[i] for i in kept], **rows)

    def factors(self) -> sparse.csr_array:
        """Return what each standard normal factor adds to the log of each route's flow."""
        spread, places = self.belief.spread, self.ends.max() + 1
        starts, ends = (
            sparse.diags_array(freedom) @ indicators(end, places)
            for end, freedom in zip(self.ends.T, self.freedom.T[:2], strict=True)
        )
        own = sparse.diags_array(self.freedom[:, 2])
        blocks = [
            sparse.csr_array(spread.level * self.follows_level[:, None]),
            sparse.csr_array(spread.traits * self.traits),
            spread.place * (starts + ends),
            spread.end * starts,
            spread.end * ends,
            spread.pair * own @ indicators(numbered(self.ends @ [places, 1])),
            spread.turn * self.turns,
            spread.route * own,
        ]
        factors = sparse.hstack(blocks, format="csr")
        factors.eliminate_zeros()
        return factors


def numbered(values: Ints) -> Ints:
    """Return numbers from 0, without gaps, that are equal where the values are."""
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def indicators(groups: Ints, count: int | None = None) -> sparse.csr_array:
    """Return a row for each member, with a one in the column of its group."""
    size = len(groups)
    shape = size, groups.max(initial=-1) + 1 if count is None else count
    return sparse.csr_array((np.ones(size), groups, np.arange(size + 1)), shape=shape)
