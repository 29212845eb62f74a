"""How sure a fit is, by randomised maximum likelihood.

Each member is one run, on a seed of its own. It is refitted to the data plus fresh noise, and to a
fresh draw from the priors. So the members differ by the model's randomness as well as by the
data's, and each goes on from where the data end.
"""

from dataclasses import dataclass

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.seeds import Purpose, generator_for
from simgrad._protocol.simulation import Outputs
from simgrad._workflows.calibrate.noise import Noise, noise_of
from simgrad._workflows.calibrate.study import Study

_REFITS = 14
_AS_GOOD = 1.1
_LONGEST_STEP = 1.0
_JACOBIAN_RUNS = 600
# A member that fits this many times worse than the median has died out, or gone astray.
_ASTRAY = 5.0


@dataclass(frozen=True, eq=False)
class Ensemble:
    """`members` are rows of unknowns. Each list has an entry per region.

    `bands` are the members' curves with noise. `covariance` is that of a linear fit.
    """

    members: Floats
    bands: list[Floats]
    others: list[Outputs]
    noises: list[list[Noise]]
    covariance: Floats


def ensemble_of(study: Study, runs: list[Floats], size: int) -> Ensemble:
    """`runs` are each region's curves at the best fit."""
    unknowns, u = study.unknowns, study.best
    random = generator_for(Purpose.SCORE, study.seed)
    precision = unknowns.spread**-2
    curvature, gains, targets, weights, noises = np.diag(precision), [], [], [], []
    for number, (curves, loss) in enumerate(zip(runs, study.losses, strict=True)):
        count = int(np.clip(_JACOBIAN_RUNS // len(unknowns.scales[number].free) // 2, 4, 48))
        jacobian, mean = (
            study.linearised(number, u, study.seeds(count, 100_000))[1],
            curves.mean(axis=0),
        )
        noises.append([_noise(study, number, k, curves, jacobian) for k in range(len(mean))])
        weights.append(loss.weights(mean))
        gains.append(jacobian * weights[-1][..., None])
        curvature += np.einsum("ktu,ktv->uv", gains[-1], jacobian, optimize=True)
        variance = np.broadcast_to(loss.variance(mean), (size, *mean.shape))
        targets.append(np.nan_to_num(loss.y) + _errors(noises[-1], variance, random))
    covariance = np.linalg.pinv(curvature, hermitian=True)
    centres = unknowns.centre + unknowns.spread * random.normal(size=(size, len(u)))
    seeds = [study.surviving_seeds(number, size, (1 + number) << 32) for number in range(len(runs))]

    def evaluated(members: Floats) -> tuple[Floats, Floats, Floats]:
        """Return their misfits, their whole costs, and minus half the costs' gradients."""
        misfits, descents = np.zeros(size), (centres - members) * precision
        for number, region in enumerate(study.regions):
            misses = targets[number] - region.curves(unknowns.x(members, number), seeds[number])
            misses = np.where(
                region.known, np.clip(np.nan_to_num(misses, nan=1e50), -1e50, 1e50), 0
            )
            misfits += np.einsum("mkt,kt->m", misses**2, weights[number])
            descents += np.einsum("mkt,ktu->mu", misses, gains[number], optimize=True)
        return misfits, misfits + (members - centres) ** 2 @ precision, descents

    members, radii = np.tile(u, (size, 1)), np.full(size, _LONGEST_STEP)
    misfits, costs, descents = evaluated(members)
    eigenvalues, axes = np.linalg.eigh(curvature)
    for refit in range(_REFITS):
        study.tell(refit / _REFITS)
        steps = _steps_within(radii, descents @ axes, eigenvalues) @ axes.T
        tried = unknowns.settled(members + steps, curvature)
        new_misfits, new_costs, new_descents = evaluated(tried)
        # A run's cost is rough, so taking gains alone would leave members where they began.
        won = new_costs < np.maximum(costs, _AS_GOOD * np.median(costs))
        members[won], misfits[won], costs[won] = tried[won], new_misfits[won], new_costs[won]
        descents[won] = new_descents[won]
        radii = np.where(
            won, np.minimum(1.5 * radii, _LONGEST_STEP), np.linalg.norm(steps, axis=1) / 2
        )

    kept = np.flatnonzero(misfits <= _ASTRAY * np.median(misfits))
    bands, others = [], []
    for number, (region, loss) in enumerate(zip(study.regions, study.losses, strict=True)):
        outputs = region.outputs(
            unknowns.x(members[kept], number), [seeds[number][i] for i in kept]
        )
        curves = region.curves_of(outputs)
        noisy = curves + _errors(noises[number], loss.variance(curves) + 0 * curves, random)
        bands.append(np.maximum(noisy, 0) if np.nanmin(region.data) >= 0 <= curves.min() else noisy)
        others.append(region.others(outputs))
    return Ensemble(members[kept], bands, others, noises, covariance)


def _steps_within(radii: Floats, descents: Floats, eigenvalues: Floats) -> Floats:
    """Return Levenberg's steps within a trust region, on the eigenvectors of the curvature."""
    eigenvalues = np.maximum(eigenvalues, 1e-9)
    dampings = np.zeros((len(descents), 1))
    for _ in range(8):  # Newton's method on the inverse of the length, which is nearly linear.
        steps = descents / (eigenvalues + dampings)
        lengths = np.linalg.norm(steps, axis=1)
        derivatives = np.sum(steps**2 / (eigenvalues + dampings), axis=1) + 1e-300
        dampings[:, 0] += (
            np.maximum(lengths / np.maximum(radii, 1e-9) - 1, 0) * lengths**2 / derivatives
        )
    return np.asarray(descents / (eigenvalues + dampings))


def _noise(study: Study, region: int, target: int, curves: Floats, jacobian: Floats) -> Noise:
    known, loss, mean = (
        study.regions[region].known[target],
        study.losses[region],
        curves.mean(axis=0),
    )
    random = (curves - mean)[:, target, known].T / np.sqrt(len(curves) - 1)
    explained = np.hstack([random, jacobian[target, known] * study.unknowns.spread])
    residuals, variance = (loss.y - mean)[target, known], loss.variance(mean)[target, known]
    return noise_of(residuals, variance, explained, np.flatnonzero(known).astype(float))


def _errors(noises: list[Noise], variance: Floats, random: np.random.Generator) -> Floats:
    return np.stack([noise.draw(variance[:, k], random) for k, noise in enumerate(noises)], axis=1)
