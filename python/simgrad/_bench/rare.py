"""Rare outcomes: a chain with exact probabilities, and the three studies of Huang and others."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._bench.birth_death import BirthDeath, tail_probabilities
from simgrad._bench.study import BenchOptions, BenchResult, Row, column
from simgrad._workflows.explore.formulas import numbers_of

_POWERS = (2, 4, 6, 8)
_RUNS = 50
_CHAIN_RUNS = 200
_STUDIES: dict[str, Callable[..., Any]] = {
    "prey-predator": sg.models.prey_predator,
    "virus": sg.models.virus,
    "motorway": sg.models.motorway,
}
_PARTITIONS = [
    *itertools.product(("kmeans", "kmedoids", "agglomerative"), (5, 10, 15)),
    ("dbscan", 15),
]
_STAGES = (2, 3, 5, 20)
_GAINS = ("detection_gain", "precision_gain", "precision_gain_when_found")


def study(options: BenchOptions) -> BenchResult:
    options.progress("birth and death", 0.0)
    chain = list(_chain(options))
    repeats, studies, clustered, tables = options.count(100, 1000), [], [], {}
    for name in options.each(_STUDIES):
        plain = _PlainMonteCarlo(_STUDIES[name](threads=options.threads), options)
        reduce = "autoencoder" if name == "motorway" else None
        studies.append({"study": name, **plain.compare(repeats)})
        clustered.append(
            {"study": name, **plain.compare(repeats, partition="kmeans", reduce=reduce)}
        )
        tables[f"{name}_by_partition"] = list(plain.table(reduce))
    scored = next(row for row in chain if row["way"] == "score" and row["power"] == 6)
    keys = {
        "max_z": max(abs(row["z"]) for row in chain if row["way"] == "default"),
        "variance_gain": scored["variance_gain"],
        "variance_gain_in_equal_time": scored["in_equal_time"],
    }
    keys |= {key: np.min(column(studies, key)) for key in _GAINS}
    size = {"replications": _RUNS, "repeats": repeats, "table_repeats": options.count(10, 100)}
    tables = {"chain": chain, "studies": studies, "studies_by_kmeans": clustered, **tables}
    return BenchResult(size, keys, tables)


def _chain(options: BenchOptions) -> Iterator[Row]:
    """The gain is the known variance of as many plain runs, over ours."""
    model, repeats = BirthDeath(), options.count(100, 400)
    tails = tail_probabilities(model.steps or 0)
    counts = [int(np.abs(np.log10(tails) + power).argmin()) for power in _POWERS]
    started = time.perf_counter()
    sg.run(model, replications=repeats * _CHAIN_RUNS, threads=options.threads)
    plain_seconds = time.perf_counter() - started
    ways: dict[str, Row] = {
        "default": {},
        "score": {"score": lambda out: out["count"][-1]},
        "kmeans": {"partition": "kmeans"},
        "the paper's": {"partition": "kmeans", "selection": "nearest", "clusters": 5},
    }
    for seed, (way, settings) in enumerate(ways.items(), len(ways) * options.seed):
        outcomes = [f"count >= {count}" for count in counts]
        found = sg.explore(
            model, outcomes, replications=_CHAIN_RUNS, repeats=repeats, seed=seed,
            threads=options.threads, progress=False, **settings,
        )  # fmt: skip
        for power, exact, own in zip(_POWERS, tails[counts], found.outcomes.values(), strict=True):
            mean, error = own.probability or 0.0, own.stderr or np.nan
            gain = exact * (1 - exact) / (_CHAIN_RUNS * repeats * error**2)
            yield {
                "way": way, "power": power, "exact": exact, "mean": mean,
                "z": (mean - exact) / error, "variance_gain": gain,
                "in_equal_time": gain * plain_seconds / found.seconds,
            }  # fmt: skip


class _PlainMonteCarlo:
    """A long plain run. It gives the reference value, and its batches are the baseline."""

    def __init__(self, model: Any, options: BenchOptions) -> None:
        self._model, self._options = model, options
        self._rare, batches = next(iter(model.default_outcomes)), options.count(1000, 6000)
        started, hits = time.perf_counter(), []
        for first in range(0, batches, 100):
            count = min(100, batches - first) * _RUNS
            seeds = seeds_for(Purpose.SCORE, options.seed, count, first * _RUNS)
            outputs = model.run([p.start for p in model.parameters], seeds)
            hits.append(numbers_of(model.default_outcomes[self._rare], outputs, outputs))
        self._plain = np.concatenate(hits).reshape(batches, _RUNS).mean(axis=1)
        self._plain_seconds = (time.perf_counter() - started) / batches
        self._reference = self._plain.mean()

    def compare(self, repeats: int, **settings: Any) -> Row:
        """Run `sg.explore`. The gains are ratios of detection rates, and of relative errors."""
        how: Row = {"seed": self._options.seed, "threads": self._options.threads, "progress": False}
        found = sg.explore(self._model, replications=_RUNS, repeats=repeats, **how, **settings)
        with np.errstate(all="ignore"):
            ours, plain = map(self._scores, (np.array(found[self._rare].estimates), self._plain))
            gains = ours[0] / plain[0], plain[1] / ours[1], plain[2] / ours[2]
        return {
            "reference": self._reference,
            "mean": found[self._rare].probability or 0.0,
            "found_percent": 100 * ours[0],
            **dict(zip(_GAINS, gains, strict=True)),
            "steps_vs_plain": found.simulated_steps / (repeats * _RUNS * found.steps),
            "time_vs_plain": found.seconds / repeats / self._plain_seconds,
        }

    def _scores(self, estimates: Floats) -> Floats:
        # The other outcome is the rest, and is off by as much.
        weight = (1 / self._reference + 1 / (1 - self._reference)) / 2
        errors = weight * np.abs(estimates - self._reference)
        is_found = estimates > 0
        return np.array([is_found.mean(), errors.mean(), errors[is_found].sum() / is_found.sum()])

    def table(self, reduce: str | None) -> Iterator[Row]:
        repeats = self._options.count(10, 100)
        cases = list(itertools.product(_PARTITIONS, _STAGES))
        for (partition, clusters), stages in cases[:: 12 if self._options.is_trial else 1]:
            settings = {"partition": partition, "clusters": clusters, "stages": stages}
            row = self.compare(repeats, reduce=reduce, **settings)
            yield settings | {key: row[key] for key in _GAINS}
