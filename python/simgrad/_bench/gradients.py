"""The default gradient of models with 50 or more parameters, against differences on other seeds."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._bench.seir import NETWORKS, PERIOD, GroupedSeir
from simgrad._bench.study import BenchOptions, Chart, Row
from simgrad._protocol.parameters import start_of

_ESTIMATES = 12
_REFERENCE = sg.estimators.Differences(step=0.1)
_Cotangents = Mapping[str, Mapping[str, Any]]


def errors(options: BenchOptions) -> list[tuple[Row, Chart]]:
    found: list[tuple[Row, Chart]] = []
    for network in options.each(NETWORKS, "Gradients: {}"):
        seir = GroupedSeir(network, options.size(20_000))
        aims: _Cotangents = {"attack rate": {"attack_rate": 1.0}, "loss": _loss(seir)}
        found += compared(network, seir, aims, options.count(50, 200), options)
    opinion = sg.models.Opinion(max(8, round(80 * min(options.effort, 1) ** 0.5)))
    aims = {"utility": {"mean_utility": 1.0}}
    return [*found, *compared("opinion", opinion, aims, options.count(6, 24), options)]


def compared(
    case: str, model: sg.Model, cotangents: _Cotangents, count: int, options: BenchOptions
) -> Iterator[tuple[Row, Chart]]:
    """Yield each objective's errors, against central differences on `count` seeds."""
    simulation = sg.trace(model, threads=options.threads)
    x, through = start_of(simulation.parameters), simulation.with_mode(sg.straight_through())
    references: dict[str, list[Floats]] = {aim: [] for aim in cotangents}
    for seed in seeds_for(Purpose.CHECK, options.seed, count):
        runs = _SharedRuns(simulation)
        for aim, cotangent in cotangents.items():
            references[aim].append(_REFERENCE.vjp(runs, x, [seed], cotangent)[1][0])
    seeds = seeds_for(Purpose.RUN, options.seed + 2, _ESTIMATES)
    for aim, cotangent in cotangents.items():
        truth = np.mean(references[aim], axis=0)
        default, plain = (own.vjp(x, seeds, cotangent)[1] for own in (simulation, through))
        misses = {
            "error_percent": np.linalg.norm(default.mean(axis=0) - truth),
            "claimed_percent": np.linalg.norm(standard_error(default)),
            "straight_through_percent": np.linalg.norm(plain.mean(axis=0) - truth),
            "truths_own_percent": np.linalg.norm(standard_error(np.array(references[aim]))),
        }
        row = {key: 100 * miss / np.linalg.norm(truth) for key, miss in misses.items()}
        along, title = np.arange(len(truth)), f"{case}, {aim}"
        lines = {"differences": (along, truth), "default": (along, default.mean(axis=0))}
        yield {"case": title, **row}, Chart(title, "parameter", "derivative", lines)


def _loss(model: GroupedSeir) -> dict[str, Floats]:
    """Return the cotangent of the squared error in cases, against a run at hidden parameters."""
    hidden = np.random.default_rng(1).normal(0, 0.3, 51)
    usual, data = sg.run(model, replications=40), sg.run(model, parameters=hidden, seed=1)
    residual = -np.diff((usual["well"].mean(axis=0) - data["well"][0])[::PERIOD], axis=0)
    weights = np.zeros_like(data["well"][0])
    weights[::PERIOD] = 2 * np.diff(residual, axis=0, prepend=0, append=0)
    return {"well": weights}


class _SharedRuns:
    """Remembers the runs of one seed's differences, so that they serve each objective."""

    def __init__(self, simulation: sg.Simulation) -> None:
        self._simulation, self.parameters = simulation, simulation.parameters
        self._outputs: dict[bytes, dict[str, Floats]] = {}

    def run(self, x: Floats, seeds: Any) -> dict[str, Floats]:
        if (key := x.tobytes()) not in self._outputs:
            self._outputs[key] = self._simulation.run(x, seeds)
        return self._outputs[key]
