"""The noise of observation: what is left of the residuals beside the model's own randomness."""

from dataclasses import dataclass

import numpy as np

from simgrad._base.arrays import Floats

_CORRELATIONS = (0.0, 0.3, 0.6, 0.8, 0.9)
# In log-likelihood: independence is kept unless the data speak against it.
_PRICE_OF_CORRELATION = 1.5
_DISPERSIONS = np.logspace(-5, 0.5, 45)


@dataclass(frozen=True)
class Noise:
    """`dispersion` multiplies the loss's variance. `correlation` is that of neighbouring errors."""

    dispersion: float
    correlation: float

    def draw(self, variance: Floats, random: np.random.Generator) -> Floats:
        """Time is the last axis."""
        errors = random.normal(size=variance.shape)
        for t in range(1, errors.shape[-1]):
            fresh = np.sqrt(1 - self.correlation**2) * errors[..., t]
            errors[..., t] = self.correlation * errors[..., t - 1] + fresh
        return np.asarray(np.sqrt(self.dispersion * variance) * errors)


def noise_of(residuals: Floats, variance: Floats, explained: Floats, times: Floats) -> Noise:
    """Fit it by restricted likelihood. `explained` is a root of the covariance of other causes."""
    scaled, others = residuals / np.sqrt(variance), explained / np.sqrt(variance)[:, None]
    dispersions = _DISPERSIONS * max(float(np.mean(scaled**2)), 1e-30)
    fits = []
    for correlation in _CORRELATIONS:
        kept = np.r_[0.0, correlation ** np.diff(times)]
        fresh = np.sqrt(1 - kept**2)
        both = np.column_stack([scaled, others])
        both = (both - kept[:, None] * np.roll(both, 1, axis=0)) / fresh[:, None]
        axes, sizes, _ = np.linalg.svd(both[:, 1:], full_matrices=False)
        along = axes.T @ both[:, 0]
        rest = max(float(both[:, 0] @ both[:, 0] - along @ along), 0.0)
        spreads = sizes**2 + dispersions[:, None]
        costs = np.sum(np.log(spreads) + along**2 / spreads, axis=1) + rest / dispersions
        costs += (len(scaled) - len(sizes)) * np.log(dispersions) + 2 * np.log(fresh).sum()
        best = int(np.argmin(costs))
        cost = costs[best] / 2 + _PRICE_OF_CORRELATION * (correlation > 0)
        fits.append((cost, Noise(float(dispersions[best]), correlation)))
    return min(fits, key=lambda fit: fit[0])[1]
