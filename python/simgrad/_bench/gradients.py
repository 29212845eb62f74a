"""The default gradient of models with 50 or more parameters, against differences on other seeds."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats, concatenated
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._bench.seir import NETWORKS, PERIOD, GroupedSeir
from simgrad._bench.study import Chart, Options
from simgrad._gradients.differences import Differences

_ESTIMATES = 12
_Cotangents = Mapping[str, Mapping[str, Any]]


def errors(options: Options) -> tuple[list[dict[str, Any]], list[Chart]]:
    scale = min(options.effort, 1.0)
    cases: dict[str, tuple[sg.Model, _Cotangents]] = {}
    for network in NETWORKS:
        seir = GroupedSeir(network, max(1, round(20 * scale)) * 1000)
        cases[network] = seir, {"attack rate": {"attack_rate": 1.0}, "loss": _loss(seir)}
    opinion = sg.models.Opinion(max(8, round(80 * scale**0.5)))
    cases["opinion"] = opinion, {"utility": {"mean_utility": 1.0}}
    rows, charts = [], []
    for number, (case, (model, cotangents)) in enumerate(cases.items()):
        options.progress(f"Gradients: {case}", 0.5 + 0.5 * number / len(cases))
        count = options.count(6, 24) if case == "opinion" else options.count(50, 200)
        for row, chart in compared(case, model, cotangents, count, options):
            rows.append(row)
            charts.append(chart)
    return rows, charts


def compared(
    case: str, model: sg.Model, cotangents: _Cotangents, count: int, options: Options
) -> Iterator[tuple[dict[str, Any], Chart]]:
    """For each objective, against differences on `count` seeds."""
    for aim, (truths, default, plain) in _gradients(model, cotangents, count, options).items():
        truth = truths.mean(axis=0)
        misses = {
            "error_percent": np.linalg.norm(default.mean(axis=0) - truth),
            "of_one_percent": np.median(np.linalg.norm(default - truth, axis=1)),
            "straight_through_percent": np.linalg.norm(plain - truth),
            "truths_own_percent": np.linalg.norm(standard_error(truths)),
        }
        row = {key: 100 * miss / np.linalg.norm(truth) for key, miss in misses.items()}
        along, title = np.arange(len(truth)), f"{case}, {aim}"
        lines = {"differences": (along, truth), "default": (along, default.mean(axis=0))}
        yield {"case": title, **row}, Chart(title, "parameter", "derivative", lines)


def _loss(model: GroupedSeir) -> dict[str, Floats]:
    """Of squares, against one run at hidden parameters: by cases in each period and group."""
    hidden = np.random.default_rng(1).normal(0, 0.3, 51)
    usual, data = sg.run(model, replications=40), sg.run(model, parameters=hidden, seed=1)
    residual = -np.diff((usual["well"].mean(axis=0) - data["well"][0])[::PERIOD], axis=0)
    weights = np.zeros_like(data["well"][0])
    weights[::PERIOD] = 2 * np.diff(residual, axis=0, prepend=0, append=0)
    return {"well": weights}


def _gradients(
    model: sg.Model, cotangents: _Cotangents, count: int, options: Options
) -> dict[str, tuple[Floats, Floats, Floats]]:
    """Differences for each of `count` seeds, default estimates, and the straight-through mean."""
    simulation = sg.trace(model, threads=options.threads)
    x = concatenated(parameter.start for parameter in simulation.parameters)
    truths: dict[str, list[Floats]] = {aim: [] for aim in cotangents}
    for seed in seeds_for(Purpose.CHECK, options.seed, count):
        runs = _Once(simulation)
        for aim, cotangent in cotangents.items():
            truths[aim].append(Differences().vjp(runs, x, [seed], cotangent)[1][0])
    seeds = seeds_for(Purpose.RUN, options.seed + 2, _ESTIMATES)
    plain = simulation.with_mode(sg.straight_through())
    return {
        aim: (
            np.array(truths[aim]),
            simulation.vjp(x, seeds, cotangent)[1],
            plain.vjp(x, seeds, cotangent)[1].mean(axis=0),
        )
        for aim, cotangent in cotangents.items()
    }


class _Once:
    """The same runs serve each objective."""

    def __init__(self, simulation: sg.Simulation) -> None:
        self._simulation, self.parameters = simulation, simulation.parameters
        self._outputs: dict[int, dict[str, Floats]] = {}

    def run(self, x: Floats, seeds: Any) -> dict[str, Floats]:
        if len(seeds) not in self._outputs:
            self._outputs[len(seeds)] = self._simulation.run(x, seeds)
        return self._outputs[len(seeds)]
