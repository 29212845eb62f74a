"""Turns flows into single vehicles, so that a small change of the flows changes few of them.

Traffic does not come evenly within a quarter of an hour, and its surges make the queues. So a share
of each origin's vehicles comes within a short time, and the others are spread over their period.

Some drivers also avoid a queue. With fixed routes they would keep their detour under any new plan,
so a share of those on a fastest route become trips, which the simulator routes.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats, Ints
from simgrad._protocol.simulation import twin_of
from simgrad.traffic._demand.demand import Demand, Driving
from simgrad.traffic._fit.flow_model import FlowModel, split_manner
from simgrad.traffic._fit.periods import period_of
from simgrad.traffic._fit.road_graph import fastest
from simgrad.traffic._fit.task import Task
from simgrad.traffic._network.roads import Edges

_SURGE_EVERY, _SURGE_LASTS, _LONGEST_SURGE = 900.0, 100.0, 0.25
# A number's later digits are as good as a new one.
_DIGITS = 1000
# Above this many vehicles from one surge to the next, surges grow only as the root of the flow.
_BUSY = 150.0
# Multiples of these, less their whole parts, fill the unit square evenly: Roberts's R2 sequence.
_STEPS = 0.7548776662466927, 0.5698402909980532


class Times(NamedTuple):
    phases: Floats
    """Where each cell's vehicles start in that sequence."""
    surge_at: Floats
    """When each origin's surge starts in each period, as a share of the time between two."""


class Vehicles:
    """Holds the random numbers of one demand. `flows` are about those that it will be given."""

    def __init__(
        self, task: Task, model: FlowModel, flows: Floats, rng: np.random.Generator
    ) -> None:
        setting, routes = task.setting, model.prior.routes
        self.model, self._periods, self._given = model, task.periods, setting.prior
        self._step = setting.city.contents.config.step
        # SUMO's drivers collide if their headway is shorter than a step.
        least_tau = self._step / max(min(own.type.tau for own in setting.kinds), self._step)
        self._least_tau = float(np.ceil(100 * least_tau) / 100)
        self._kinds = model.prior.is_bus * (setting.bus or 0)
        self._is_fastest = _may_reroute(task, routes) & ~model.prior.is_bus
        self._order = np.array(sorted(range(len(routes)), key=routes.__getitem__))
        self._carried, self._times = self._carry(flows, rng), self.draw_times(rng)
        lengths = np.tile(np.diff(task.periods), model.origins)
        self._surges = np.maximum(np.round(lengths / _SURGE_EVERY), 1)
        between = np.bincount(model.start, flows) / self._surges
        self._most_in_surge = np.sqrt(_BUSY / between.clip(_BUSY))

        numbers = {routes[i]: i for i in np.flatnonzero(model.prior.is_given)}
        given = np.array([numbers.get(way, -1) for way in self._given.routes], np.int64)
        period = period_of(self._given.depart, task.periods)
        cells = given[self._given.route] * model.periods + period
        self._originals = np.lexsort((rng.random(len(cells)), cells))
        self._first = np.searchsorted(cells[self._originals], np.arange(len(flows) + 1))

    def _carry(self, flows: Floats, rng: np.random.Generator) -> Floats:
        """Return the part of a vehicle that rounding hands to each cell, from like routes."""
        table = flows.reshape(len(self._order), -1)[self._order]
        carried = np.empty_like(table)
        carried[self._order] = (np.cumsum(table, axis=0) - table + rng.random(table.shape[1])) % 1
        return np.ravel(carried)

    def draw_times(self, rng: np.random.Generator) -> Times:
        surges = self.model.origins * self.model.periods
        phases = rng.random((2, len(self.model.start)))
        return Times(phases, rng.uniform(0.0, 1 - _LONGEST_SURGE, surges))

    def taking(self, offered: Times, taken: NDArray[np.bool_]) -> Self:
        """Return these, with the offered times for the origins and periods that are `taken`."""
        phases = np.where(taken[self.model.start], offered.phases, self._times.phases)
        surge_at = np.where(taken, offered.surge_at, self._times.surge_at)
        return twin_of(self, _times=Times(phases, surge_at))

    def redrawn(self, flows: Floats, rng: np.random.Generator) -> Self:
        """Return other vehicles, whose surges come at the same times."""
        times = self.draw_times(rng)._replace(surge_at=self._times.surge_at)
        return twin_of(self, _carried=self._carry(flows, rng), _times=times)

    def numbers(self, flows: Floats) -> Ints:
        return np.floor(flows + self._carried).astype(np.int64)

    def demand(self, numbers: Ints, manner: Floats) -> Demand:
        shares, driving, rerouted = split_manner(manner)
        cell = np.repeat(np.arange(len(numbers)), numbers)
        rank = np.arange(len(cell)) - np.repeat(np.cumsum(numbers) - numbers, numbers)
        (route, period), start = np.divmod(cell, self.model.periods), self.model.start[cell]
        when, lot = (self._times.phases[:, cell] + np.multiply.outer(_STEPS, rank)) % 1

        surges, length = self._surges[start], np.diff(self._periods)[period]
        which, within = np.divmod(when * surges, 1)
        within *= np.minimum(_SURGE_LASTS * surges / length, _LONGEST_SURGE)
        joins = lot < (shares * self._most_in_surge)[start]
        when = np.where(joins, (which + self._times.surge_at[start] + within) / surges, when)
        # A vehicle enters at the next step in any case, so a part of a step would count as delay.
        since = self._periods[period] + when * length - self._periods[0]
        depart = self._periods[0] + self._step * np.floor(since / self._step)

        # The scenario's own vehicles come first in their cells. More are like others on the route.
        place = self._first[cell] + rank
        is_original = place < self._first[cell + 1]
        stays = is_original & ~joins
        depart[stays] = self._given.depart[self._originals[place[stays]]]
        first, last = (self._first[(route + i) * self.model.periods] for i in (0, 1))
        place = np.where(is_original, place, first + (lot * (last - first)).astype(int))
        kind = self._kinds[route]
        kind[first < last] = self._given.kind[self._originals[place[first < last]]]

        rounded = Driving(*(round(factor, 2) for factor in driving))
        driving = rounded._replace(tau=max(rounded.tau, self._least_tau))
        order = np.argsort(depart, kind="stable")
        is_trip = self._is_fastest[route] & (lot * _DIGITS % 1 < rerouted)
        is_trip[first < last] = self._given.is_trip[self._originals[place[first < last]]]
        columns = route[order], depart[order], kind[order]
        return Demand(self.model.prior.routes, *columns, driving, np.flatnonzero(is_trip[order]))


def _may_reroute(task: Task, routes: list[Edges]) -> NDArray[np.bool_]:
    """Return which routes are the fastest on calm roads. Without speeds, no queue is known."""
    if not task.observations.speeds:
        return np.zeros(len(routes), bool)
    origins, targets = np.array([(way[0], way[-1]) for way in routes]).T
    found = fastest(task.graph.costs(), origins, targets)
    return np.array([own == way for own, way in zip(found, routes, strict=True)])
