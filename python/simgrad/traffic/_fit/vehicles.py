"""Turns flows into single vehicles, so that a small change of the flows changes few of them.

Traffic does not come evenly within a quarter of an hour, and its surges make the queues. So a share
of each origin's vehicles comes within a short time, and the others are spread over their period.
"""

import math

import numpy as np

from simgrad._base.arrays import Floats, Ints
from simgrad._protocol.simulation import twin_of
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._fit.flow_model import FlowModel, split_manner
from simgrad.traffic._fit.prior import period_of
from simgrad.traffic._fit.task import Task

_SURGE_EVERY, _SURGE_LASTS = 900.0, 120.0
# Above this many vehicles from one surge to the next, surges grow only as the root of the flow.
_BUSY = 150.0
# Multiples of these, less their whole parts, fill the unit square evenly: Roberts's R2 sequence.
_STEPS = 0.7548776662466927, 0.5698402909980532


class Vehicles:
    """Holds the random numbers of one demand. `flows` are about those that it will be given."""

    def __init__(
        self, task: Task, model: FlowModel, flows: Floats, rng: np.random.Generator
    ) -> None:
        setting, periods, self._task = task.setting, task.periods, task
        self._model, self._periods, self._given = model, periods, setting.prior
        self._step = setting.city.contents.config.step
        self._least_tau = min(1.0, self._step / min(own.type.tau for own in setting.kinds))
        routes, count = model.prior.routes, model.periods
        # Like routes are neighbours in this order, so that their rounding errors cancel.
        order = np.array(sorted(range(len(routes)), key=routes.__getitem__))
        table = flows.reshape(-1, count)[order]
        carried = np.empty_like(table)
        carried[order] = (np.cumsum(table, axis=0) - table + rng.random(count)) % 1
        self._carried, self._phases = carried.ravel(), rng.random((2, len(flows)))

        lengths = np.tile(np.diff(periods), model.origins)
        self._surges = np.maximum(np.round(lengths / _SURGE_EVERY), 1)
        self._surge_at = rng.uniform(0.1, 0.7, len(lengths))
        between = np.bincount(model.start, flows) / self._surges
        self._most_in_surge = np.sqrt(_BUSY / between.clip(_BUSY))

        numbers = {routes[i]: i for i in np.flatnonzero(model.prior.is_given)}
        given = np.array([numbers.get(way, -1) for way in self._given.routes], np.int64)
        cells = given[self._given.route] * count + period_of(self._given.depart, periods)
        self._originals = np.lexsort((rng.random(len(cells)), cells))
        self._first = np.searchsorted(cells[self._originals], np.arange(len(flows) + 1))

    def redrawn(self, flows: Floats, rng: np.random.Generator) -> "Vehicles":
        """Return other vehicles, whose surges come at the same times."""
        other = Vehicles(self._task, self._model, flows, rng)
        other._surge_at, other._most_in_surge = self._surge_at, self._most_in_surge
        return other

    def mixed(self, other: "Vehicles", taken: Floats) -> "Vehicles":
        """Return these, with the other's times for the origins and periods that are `taken`."""
        phases = np.where(taken[self._model.start], other._phases, self._phases)
        return twin_of(self, _phases=phases, _surge_at=np.where(taken, other._surge_at, self._surge_at))

    def numbers(self, flows: Floats) -> Ints:
        return np.floor(flows + self._carried).astype(np.int64)

    def demand(self, numbers: Ints, manner: Floats) -> Demand:
        shares, driving = split_manner(manner)
        cell = np.repeat(np.arange(len(numbers)), numbers)
        rank = np.arange(len(cell)) - np.repeat(np.cumsum(numbers) - numbers, numbers)
        route, period = np.divmod(cell, self._model.periods)
        start, begin, length = (
            self._model.start[cell],
            self._periods[period],
            np.diff(self._periods)[period],
        )
        when, lot = (self._phases[:, cell] + np.multiply.outer(_STEPS, rank)) % 1
        depart, kind = begin + when * length, np.zeros(len(cell), np.int64)

        # The scenario's own vehicles come first in their cells. More are like others on the route.
        place = self._first[cell] + rank
        is_original = place < self._first[cell + 1]
        depart[is_original] = self._given.depart[self._originals[place[is_original]]]
        first, last = (self._first[(route + i) * self._model.periods] for i in (0, 1))
        place = np.where(is_original, place, first + (lot * (last - first)).astype(int))
        kind[first < last] = self._given.kind[self._originals[place[first < last]]]

        surges = self._surges[start]
        which, within = np.divmod(when * surges, 1)
        lasts = np.minimum(_SURGE_LASTS * surges / length, 0.3)
        in_surge = begin + (which + self._surge_at[start] + within * lasts) * length / surges
        joins = lot < (shares * self._most_in_surge)[start]
        depart = np.where(joins, in_surge, depart)
        # A vehicle enters at the next step in any case, so a part of a step would count as delay.
        is_new = joins | ~is_original
        steps = np.floor((depart[is_new] - self._periods[0]) / self._step)
        depart[is_new] = self._periods[0] + self._step * steps

        # SUMO's drivers collide if their headway is shorter than a step.
        driving = driving._replace(tau=max(driving.tau, math.ceil(100 * self._least_tau) / 100))
        order = np.argsort(depart, kind="stable")
        return Demand(self._model.prior.routes, route[order], depart[order], kind[order], driving)
