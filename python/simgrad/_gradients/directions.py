"""The directions along which the next differences tell most."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._gradients.posterior import Covariance, Posterior

_MAX_RANK = 128
_SPARE_RANK = 5
_POWER_ITERATIONS = 2
# Not all eigenvectors can be measured well, so the leading ones get a little more.
_TILT = 0.2
# This share of a direction's entries is not cut, and none is cut to less than the second share.
_UNCUT, _MAX_CUT = 0.75, 0.1


def informative(
    covariance: Covariance | Posterior, noise: float, count: int, random: np.random.Generator
) -> Floats:
    """Return that many directions, with entries from -1 to 1.

    `noise` is the variance with which one difference measures a unit vector's derivative. The runs
    are shared among the covariance's leading eigenvectors so that all end equally well known, which
    is the A-optimal design. Each direction mixes them, as one long move tells more than many short.
    """
    width = len(covariance.diagonal)
    rank = min(count, width, _MAX_RANK)
    basis = random.standard_normal((min(rank + _SPARE_RANK, width), width))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(covariance.times(basis).T)[0].T
    values, vectors = np.linalg.eigh(covariance.times(basis) @ basis.T)
    floors = noise / np.maximum(values[::-1][:rank], 1e-12 * values[-1])
    levels = (count + np.cumsum(floors)) / np.arange(1, rank + 1)
    shares = np.maximum(levels[max(np.sum(levels > floors) - 1, 0)] - floors, 0)
    shares[0] = max(shares[0], 1.0)
    shares *= (floors[0] / floors) ** _TILT
    mixes = np.linalg.qr(random.standard_normal((count, rank)))[0]
    return boxed(mixes * np.sqrt(shares) @ (vectors.T @ basis)[::-1][:rank])


def boxed(rows: Floats) -> Floats:
    """Scale each row so that its largest entries are cut to 1."""
    sizes = np.abs(rows)
    unit = np.maximum(np.quantile(sizes, _UNCUT, axis=1), _MAX_CUT * sizes.max(axis=1))
    return np.asarray(np.clip(rows / np.maximum(unit, 1e-300)[:, None], -1, 1))
