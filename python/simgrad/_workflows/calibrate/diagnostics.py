"""Diagnostics of a fit: bounds, lack of fit, and identifiability."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._workflows.calibrate.ensemble import Ensemble
from simgrad._workflows.calibrate.region import output_of
from simgrad._workflows.calibrate.study import Study

_ON_A_BOUND = 0.01
_ALIKE = 0.95
# In logarithms: a 90% interval over a factor of 2.3.
_UNSURE = 0.25
_UNTOUCHED = 0.7
_MAX_PAIRS = 4
_MIN_SHARE_EXPLAINED = 0.5
_RUN_OF_ERRORS = 0.8


def diagnostics(study: Study, means: list[Floats], ensemble: Ensemble | None) -> list[str]:
    unknowns, u = study.unknowns, study.best
    deviations = np.sqrt(np.diag(ensemble.covariance)) if ensemble else np.full(len(u), np.inf)
    found = [
        f"{label} sits on its {side} bound, so its interval means little. Widen or fix it."
        for i, label in enumerate(unknowns.labels)
        for side, bound in (("lower", unknowns.low[i]), ("upper", unknowns.high[i]))
        if abs(u[i] - bound) <= min(_ON_A_BOUND, 2 * deviations[i])
    ]
    for number, region in enumerate(study.regions):
        if region.drops_dying:
            found.append(
                f"Many runs{region.name and ' of '}{region.name} die out early. The mean curve and "
                "its errors are those of the others."
            )
        for k, target in enumerate(region.targets):
            name, known = f"{region.name} {target}".strip(), region.known[k]
            y, mean = region.y[k, known], means[number][k, known]
            noise = ensemble.noises[number][k] if ensemble else None
            if _cannot_fit(y, mean, noise.correlation if noise else 0.0):
                found.append(
                    f"The model cannot fit {name}: it misses the data's shape. Check its settings "
                    "and the column, or free more parameters. The intervals assume that it fits."
                )
            is_coarse = region.series.interval > region.hints.dt
            if is_coarse and not region.flows[k] and output_of(target).startswith("new"):
                found.append(
                    f"{target} was not summed over time. If it counts events, list it in `flows`."
                )
    return found + (_unidentifiable(study, ensemble.covariance) if ensemble else [])


def _cannot_fit(y: Floats, mean: Floats, correlation: float) -> bool:
    """Noise alone leaves errors that are independent, however large they are."""
    errors, spread = y - mean, float(np.var(y)) or 1e-300
    left = float(np.mean(errors**2)) / spread
    in_runs = float(errors[1:] @ errors[:-1]) / (float(errors @ errors) or 1.0)
    is_far = left > 1 - _MIN_SHARE_EXPLAINED and in_runs > 0.4
    return is_far or (left > 0.1 and in_runs > 0.6 and correlation >= _RUN_OF_ERRORS)


def _unidentifiable(study: Study, covariance: Floats) -> list[str]:
    """Those with a stated prior are left out: that prior is the user's answer."""
    unknowns, deviations = study.unknowns, np.sqrt(np.diag(covariance))
    open_ = [
        i
        for i in range(len(unknowns.labels))
        if not unknowns.has_prior[i] and deviations[i] > _UNSURE
    ]
    alike = np.abs(covariance / np.outer(deviations, deviations))
    pairs = sorted(((alike[i, j], i, j) for i in open_ for j in open_ if i < j), reverse=True)
    pairs = [pair for pair in pairs if pair[0] > _ALIKE][:_MAX_PAIRS]
    found = [
        f"The data cannot tell {unknowns.labels[i]} and {unknowns.labels[j]} apart. "
        "Fix one of them, or give it a prior."
        for _, i, j in pairs
    ]
    paired = {i for _, *both in pairs for i in both}
    idle = [
        unknowns.labels[i]
        for i in open_
        if i not in paired and deviations[i] > min(1, _UNTOUCHED * unknowns.spread[i])
    ]
    if idle:
        found.append(f"The data say little about {', '.join(idle[:12])}. Fix them, or give priors.")
    return found
