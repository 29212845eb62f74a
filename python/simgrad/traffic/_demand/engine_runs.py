"""Runs a demand on the engine. Its tables are made by numpy, as a fit needs thousands of them."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simgrad import _core
from simgrad._base.arrays import Floats
from simgrad.traffic._city.blueprint import SharedTables
from simgrad.traffic._city.tables import Tables, demand_tables, packed
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._network.demand import Flow, Route, RouteOption
from simgrad.traffic._sumo.departures import vehicle_timing


class EngineRuns:
    def __init__(self, setting: Setting) -> None:
        city, self._kinds = setting.city, setting.kinds
        contents = city.contents
        # A trip that may take any way makes all connections of its class usable.
        samples = [
            Flow(vehicle_timing(0.0, 1), own.entry, (RouteOption(route, own.type, 1.0),))
            for own in setting.kinds
            for route in [Route((0,), (), own.vehicle_class, adapts=True)]
        ]
        config = replace(contents.config, max_depart_delay=None)
        whole = city.with_contents(
            replace(contents, flows=[*contents.flows, *samples], config=config)
        )
        self._blueprint, self._timing = whole.blueprint, whole.timing({})
        self._staying = self._blueprint.demand.tables | demand_tables(contents.flows, {})
        self._samples = demand_tables(samples, {})["flows"]
        self._classes = np.array([own.vehicle_class for own in setting.kinds], np.uint64)
        self._begin, self._edges = city.span[0], len(contents.network.edges)

    def run(self, demand: Demand, seed: int, bounds: Sequence[float] | Floats) -> Passages:
        engine = replace(self._blueprint, demand=SharedTables(self._tables(demand))).engine()
        rows, metres, seconds, outputs = engine.passages(
            self._timing, seed, [bound - self._begin for bound in bounds]
        )
        delay, vehicles, _, never_inserted, teleports = outputs[:5].tolist()
        return Passages(
            rows["vehicle"],
            rows["edge"],
            rows["left"] + self._begin,
            metres.reshape(-1, self._edges),
            seconds.reshape(-1, self._edges),
            delay,
            vehicles,
            never_inserted,
            teleports,
        )

    def _tables(self, demand: Demand) -> Tables:
        staying, kinds = self._staying, len(self._kinds)
        keys = 2 * (demand.route * kinds + demand.kind) + demand.is_trip
        keys, option = np.unique(keys, return_inverse=True)
        pairs, adapts = np.divmod(keys, 2)
        ways = [demand.routes[i] for i in (pairs // kinds).tolist()]
        lengths = np.array([len(way) for way in ways], int)

        routes = np.zeros(len(pairs), _core.table_dtypes["routes"])
        routes["edges"]["end"] = len(staying["route_edges"]) + np.cumsum(lengths)
        routes["edges"]["begin"] = routes["edges"]["end"] - lengths
        routes["vehicle_class"], routes["weight"] = self._classes[pairs % kinds], 1.0
        routes["adapts"] = adapts

        options = np.zeros(len(pairs), _core.table_dtypes["options"])
        options["route"] = len(staying["routes"]) + np.arange(len(pairs))
        options["type"], options["cumulative"] = len(staying["types"]) + pairs % kinds, 1.0

        flows = self._samples.take(demand.kind)
        flows["begin"] += demand.depart - self._begin
        flows["end"] += demand.depart - self._begin
        flows["options"]["begin"] = len(staying["options"]) + option
        flows["options"]["end"] = flows["options"]["begin"] + 1

        added = {
            "routes": routes,
            "options": options,
            "flows": flows,
            "route_edges": np.fromiter(itertools.chain.from_iterable(ways), np.int32),
            **packed(types=[demand.driving.applied(own.type) for own in self._kinds]),
        }
        return staying | {
            name: np.concatenate([staying[name], rows], dtype=rows.dtype)
            for name, rows in added.items()
        }
