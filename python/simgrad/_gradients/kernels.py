"""The shapes that a gradient may have. Each is a covariance, which is diagonal or of low rank."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.guesses import PATHWISE, Guess, Pass
from simgrad._gradients.response import Numbers

_MAX_GROUPS = 4
_MIN_SMOOTH = 4
# A smooth kernel has this many cosines, which fade beyond these numbers of half waves.
_COSINES, _WAVES = 24, (1.5, 6.0)
_MODULATIONS = 6
_DISTRUST = 0.9


class Group(NamedTuple):
    """The entries of one parameter, or of all small ones, which share a step and a variance."""

    places: Numbers
    cosines: Floats
    waves: Floats


class Kernel(NamedTuple):
    """The covariance `factor @ factor.T` of a group, or `diag(factor ** 2)` if that is a vector.

    Kernels of one `kind` and `source` share their weight.
    """

    kind: str
    source: Any
    group: int
    factor: Floats

    def gram(self, rows: Floats) -> Floats:
        projected = rows @ self.factor if self.factor.ndim == 2 else rows * self.factor
        return np.asarray(projected @ projected.T)

    @property
    def diagonal(self) -> Floats:
        return np.asarray((self.factor**2).reshape(len(self.factor), -1).sum(axis=1))


def groups_of(shapes: Sequence[tuple[int, ...]], is_movable: Floats) -> list[Group]:
    """Places are among the entries that can move."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    numbers, groups = np.cumsum(is_movable) - 1, []
    for block in np.argsort(-np.diff(ends), kind="stable")[: _MAX_GROUPS - 1]:
        own = slice(ends[block], ends[block + 1])
        if (kept := is_movable[own].astype(bool)).sum() >= _MIN_SMOOTH:
            cosines, waves = _cosines(shapes[block])
            groups.append(Group(numbers[own][kept], cosines[kept], waves))
    rest = np.setdiff1d(np.arange(numbers[-1] + 1), [i for own in groups for i in own.places])
    return groups + [Group(rest, np.ones((len(rest), 1)), np.zeros(1))] * bool(len(rest))


def _cosines(shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return the smoothest products of cosines along the axes, and their numbers of half waves."""
    most = _COSINES if len(shape) < 3 else 3
    orders = itertools.product(*(range(min(length, most)) for length in shape[:4]))
    chosen = sorted(orders, key=lambda own: math.hypot(*own))[:_COSINES]
    angles = [
        math.pi * (own.ravel() + 0.5) / n for own, n in zip(np.indices(shape), shape, strict=True)
    ]
    columns = [
        np.prod([np.cos(k * angle) for k, angle in zip(own, angles, strict=False)], axis=0)
        for own in chosen
    ]
    return np.stack(columns, axis=1), np.array([math.hypot(*own) for own in chosen])


def kernels_of(groups: Sequence[Group], guesses: Mapping[Pass, Guess]) -> list[Kernel]:
    """Each kind has a mean variance of 1 over all entries, or less if its guess is mostly noise."""
    found = [
        Kernel(kind, source, number, factor)
        for number, group in enumerate(groups)
        for kind, source, factor in _factors(group, guesses)
        if factor.any()
    ]
    totals: dict[object, float] = defaultdict(float)
    for kernel in found:
        guess = guesses.get(PATHWISE if kernel.kind == "pathwise" else kernel.source)
        noise = guess.noise if guess else 0.0
        totals[kernel[:2]] += kernel.diagonal.sum() / (1 - _DISTRUST * noise)
    width = sum(len(group.places) for group in groups)
    return [own._replace(factor=own.factor * math.sqrt(width / totals[own[:2]])) for own in found]


def _factors(group: Group, guesses: Mapping[Pass, Guess]) -> Iterator[tuple[str, object, Floats]]:
    yield "independent", None, np.ones(len(group.places))
    if is_array := len(group.waves) > 1:
        for waves in _WAVES:
            yield "smooth", waves, group.cosines * np.exp(-((group.waves / waves) ** 2) / 2)
    damped = [source for source in guesses if source != PATHWISE]
    surest = min(damped, key=lambda source: guesses[source].noise, default=None)
    for source, guess in guesses.items():
        mean, variance = guess.mean[group.places], guess.variance[group.places]
        # An entry that is mostly noise is shrunk.
        shrunk = mean * (mean**2 / np.maximum(mean**2 + 0.5 * variance, 1e-300))
        fading = 1 / (1 + group.waves[1:_MODULATIONS])
        shapes = {"guess": shrunk[:, None], "size": np.sqrt(mean**2 + variance)}
        if is_array:
            shapes["gain"] = mean[:, None] * group.cosines[:, 1:_MODULATIONS] * fading
        if source == PATHWISE:
            # What it misses may still be like it, as both grow with a parameter's reach.
            yield from (("pathwise", kind, factor) for kind, factor in shapes.items())
            continue
        yield from (
            (k, source, own) for k, own in shapes.items() if k == "guess" or source == surest
        )
        # A guess's own noise is half independent, and half along the seeds' deviations.
        yield "guess", source, np.sqrt(variance / 2)
        yield "guess", source, guess.deviations[group.places] / math.sqrt(2)


def bias_kernels(groups: Sequence[Group], mean: Floats, variance: Floats) -> list[Kernel]:
    """Curvature changes each derivative by a share of itself, which may be the same for all."""
    found = []
    for number, (places, *_) in enumerate(groups):
        found.append(Kernel("bias", number, number, mean[places, None]))
        found.append(Kernel("bias", number, number, np.sqrt(mean**2 + variance)[places]))
    return found
