"""Negative log likelihoods, each of some rows of a prediction."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from simgrad._base.arrays import Floats

# Past this many standard deviations a row pulls no harder, so a wrong one is outvoted.
_OUTLIER = 3.0
_STEEPNESS, _OVERLOAD = 3.0, 0.05


class Loss(NamedTuple):
    """Each has a value per row."""

    value: Floats
    gradient: Floats
    curvature: Floats
    """It is never negative, and rather too large, which keeps Newton's steps short."""


class Term(Protocol):
    @property
    def values(self) -> Floats: ...

    def loss(self, predicted: Floats) -> Loss: ...


class Measurements(NamedTuple):
    """The pseudo-Huber loss."""

    values: Floats
    variances: Floats
    """Infinity leaves a row out."""

    def loss(self, predicted: Floats) -> Loss:
        error = predicted - self.values
        root = np.sqrt(1 + error**2 / self.variances / _OUTLIER**2)
        weights = 1 / (self.variances * root)
        return Loss(_OUTLIER**2 * (root - 1), weights * error, weights)


class Thresholds(NamedTuple):
    """The logistic loss of volumes that were so often above their values, and so often below."""

    values: Floats
    above: Floats
    below: Floats

    def loss(self, predicted: Floats) -> Loss:
        volumes = predicted.clip(0) + 1
        odds = _STEEPNESS * np.log(volumes / (self.values + 1))
        up, down, slope = self.above * expit(-odds), self.below * expit(odds), _STEEPNESS / volumes
        value = self.above * np.logaddexp(0, -odds) + self.below * np.logaddexp(0, odds)
        return Loss(value, (down - up) * slope, (down + up) / 2 * slope**2)


class Guesses(NamedTuple):
    """The gamma loss of volumes that are expected to be about their values."""

    values: Floats
    shape: float
    floor: float
    """Differences between volumes below this hardly count."""

    def loss(self, predicted: Floats) -> Loss:
        volumes, expected = predicted.clip(0) + self.floor, self.values + self.floor
        ratio = volumes / expected
        return Loss(
            self.shape * (ratio - 1 - np.log(ratio)),
            self.shape * (1 / expected - 1 / volumes),
            self.shape / (volumes * np.minimum(volumes, expected)),
        )


class Capacities(NamedTuple):
    """Volumes can hardly exceed their values. Each vehicle also pays its road's price."""

    values: Floats
    prices: Floats

    def loss(self, predicted: Floats) -> Loss:
        excess, precision = (predicted - self.values).clip(0), (_OVERLOAD * self.values) ** -2
        return Loss(
            precision * excess**2 / 2 + self.prices * predicted,
            precision * excess + self.prices,
            precision * (excess > 0) + self.prices / (predicted.clip(0) + 1),
        )


def loss_of(terms: Sequence[Term], predicted: Floats) -> Loss:
    """The terms take the rows in turn."""
    parts = np.split(predicted, np.cumsum([len(own.values) for own in terms[:-1]], dtype=int))
    losses = (own.loss(part) for own, part in zip(terms, parts, strict=True))
    return Loss(*map(np.concatenate, zip(*losses, strict=True)))


def count_variances(counts: Floats) -> Floats:
    """A count is taken to be good to half its Poisson noise, and 2%."""
    return 0.25 * (counts + 1) + (0.02 * counts) ** 2
