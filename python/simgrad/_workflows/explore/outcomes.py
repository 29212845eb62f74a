"""An outcome's probability and example, from the runs that reached their end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._base.statistics import half_width, standard_error
from simgrad._workflows.explore.partitions import clusters_of, standardized
from simgrad._workflows.explore.splitting import Stage

_MAX_OBSERVABLES_NAMED = 3


@dataclass(frozen=True)
class Example:
    """A run from `seed` up to `steps`. `clones` lists each step and number at which it split."""

    seed: int
    clones: tuple[tuple[int, int], ...]
    steps: int


@dataclass(frozen=True)
class Outcome:
    """An outcome's probability, with a 95% confidence interval from `low` to `high`.

    `estimates` are those of the independent repeats. An outcome that was not seen has no
    `probability`, and only plain Monte Carlo can give it a `high`.
    """

    seen: bool
    probability: float | None
    stderr: float | None
    low: float | None
    high: float | None
    runs: int
    estimates: tuple[float, ...]
    example: Example | None

    def __str__(self) -> str:
        if not self.seen:
            return "not seen" if self.high is None else f"not seen, so under {self.high:.2g}"
        if self.low is None or self.high is None:
            alone = f"{self.probability:.3g}, with no interval"
            return "in every run" if self.probability == 1 else alone
        return f"{_shown(self.probability or 0)} ({_shown(self.low)} to {_shown(self.high)})"


def _shown(probability: float) -> str:
    nines = int(-math.log10(1 - probability)) if probability < 1 - 1e-9 else 0
    return f"{probability:.{3 + nines}g}"


@dataclass(frozen=True)
class Repeat:
    """One independent estimate. `weights` and `hits` list its finished runs, stage by stage."""

    seeds: Sequence[int]
    stages: Sequence[Stage]
    weights: Floats
    hits: NDArray[np.bool_]

    @classmethod
    def of(cls, seeds: Sequence[int], stages: Sequence[Stage], keeps_features: bool) -> "Repeat":
        slim = [
            replace(s, features=s.features[s.is_last & keeps_features], scores=None) for s in stages
        ]
        weights = np.concatenate([stage.weights[stage.is_last] for stage in stages])
        return cls(seeds, slim, weights / weights.sum(), np.hstack([s.hits for s in stages]))

    def example(self, number: int) -> Example:
        places = [(i, p) for i, own in enumerate(self.stages) for p in np.flatnonzero(own.is_last)]
        last, place = places[number]
        steps, clones = int(self.stages[last].steps[place]), []
        for i in range(last, -1, -1):
            clone, place = int(self.stages[i].clones[place]), self.stages[i].parents[place]
            if clone:
                clones.append((int(self.stages[i - 1].steps[place]), clone))
        return Example(self.seeds[place], tuple(clones[::-1]), steps)


def discovered(
    repeats: Sequence[Repeat], count: int, labels: Sequence[str], random: np.random.Generator
) -> tuple[list[str], list[Repeat]]:
    """Cluster the final states of all repeats, and name each cluster by what sets it apart."""
    features = np.vstack([stage.features for repeat in repeats for stage in repeat.stages])
    points = standardized(features)
    clusters = clusters_of(points, "kmeans", count, random)
    masses = np.bincount(clusters, np.concatenate([repeat.weights for repeat in repeats]))
    hits = clusters == np.argsort(-masses)[:, None]
    varying, names = np.flatnonzero(np.ptp(features, axis=0)), []
    for number, members in enumerate(hits, 1):
        apart = np.argsort(-np.abs(points[members].mean(axis=0)))[:_MAX_OBSERVABLES_NAMED]
        ranges = [f"{labels[j]} {_range(features[members, j])}" for j in np.sort(varying[apart])]
        names.append(f"{number}: {', '.join(ranges) or 'all alike'}")
    parts = np.split(hits, np.cumsum([len(repeat.weights) for repeat in repeats])[:-1], axis=1)
    return names, [replace(repeat, hits=own) for repeat, own in zip(repeats, parts, strict=True)]


def _range(values: Floats) -> str:
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"


def outcome_of(repeats: Sequence[Repeat], number: int, is_plain: bool) -> Outcome:
    """Summarise an outcome. Its example is the heaviest run, and so a typical path to it."""
    weights = [repeat.weights * repeat.hits[number] for repeat in repeats]
    runs = sum(int(repeat.hits[number].sum()) for repeat in repeats)
    total = sum(map(len, weights))
    estimates = np.ones(len(repeats)) if runs == total else np.array([w.sum() for w in weights])
    if is_plain:
        estimates = np.array([mean := runs / total])
        stderr, low, high = math.sqrt(mean * (1 - mean) / total), *_binomial_interval(runs, total)
    else:
        mean, stderr = min(float(estimates.mean()), 1.0), float(standard_error(estimates))
        low, high = _skewed_interval(mean, stderr, len(estimates))
    best = int(np.argmax([own.max() for own in weights]))
    return Outcome(
        seen=runs > 0,
        probability=mean if runs else None,
        stderr=stderr if runs and stderr > 0 else None,
        low=low if runs and math.isfinite(low) else None,
        high=high if math.isfinite(high) else None,
        runs=runs,
        estimates=tuple(estimates.tolist()),
        example=repeats[best].example(int(weights[best].argmax())) if runs else None,
    )


def _binomial_interval(hits: int, runs: int) -> tuple[float, float]:
    """Return the exact Clopper-Pearson interval."""
    from scipy.special import betaincinv  # Slow to import.

    low = betaincinv(hits, runs - hits + 1, 0.025) if hits else 0.0
    return float(low), float(betaincinv(hits + 1, runs - hits, 0.975) if hits < runs else 1.0)


def _skewed_interval(mean: float, stderr: float, count: int) -> tuple[float, float]:
    """Return Student's interval on the log-odds scale, as small estimates have a long tail."""
    from scipy.special import expit, logit  # Slow to import.

    if not (0 < mean < 1 and stderr > 0):
        return math.nan, math.nan
    half = half_width(stderr, count) / (mean * (1 - mean))
    return float(expit(logit(mean) - half)), float(expit(logit(mean) + half))
