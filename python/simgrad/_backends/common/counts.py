"""The smooth forms and the scores of the distributions that count."""

import math

from simgrad._backends.common import smoothing
from simgrad._backends.common.arithmetic import Arithmetic, Number

_TINY = 1e-18
_ALMOST_ONE = math.nextafter(1.0, 0.0)
# No exponential draw is this large, so a geometric one with this hazard is always 1.
_MAX_HAZARD = 40.0


def _moving(ops: Arithmetic, value: Number, derivative: Number, argument: Number) -> Number:
    """Return `value`, which has that derivative by the argument."""
    linear = derivative * argument
    return ops.surrogate(value, linear, linear)


def smooth_poisson(ops: Arithmetic, u: Number, given: Number) -> Number:
    mean = ops.maximum(ops.copy(given) + _TINY, _TINY)
    fixed = ops.stop_gradient(mean)
    k, place = ops.poisson(fixed, u), ops.poisson_place(fixed, u)
    place = _moving(ops, place, place + (1.0 - place) * k / fixed, mean)
    return smoothing.count(ops, k, place, k / (k + mean), mean / (mean + k + 1.0), mean)


def smooth_binomial(ops: Arithmetic, u: Number, n: Number, given: Number) -> Number:
    """Between two whole numbers of trials it is linear."""
    p = ops.clip_to_unit(ops.copy(given))
    fixed = ops.stop_gradient(p)

    def of(trials: Number) -> Number:
        k, place = ops.binomial(trials, fixed, u), ops.binomial_place(trials, fixed, u)
        rest = trials - k
        rate = (1.0 - place) * k / (fixed + _TINY) + place * rest / (1.0 - fixed + _TINY)
        down, up = k * (1.0 - p), rest * p
        below, above = down / (down + up + p + _TINY), up / (up + down + (1.0 - p) + _TINY)
        place, variance = _moving(ops, place, rate, p), trials * p * (1.0 - p)
        return smoothing.count(ops, k, place, below, above, variance)

    if not ops.depends_on_parameters(n):
        return of(ops.rint(n))
    trials = ops.maximum(ops.copy(smoothing.rint(ops, n)), 0.0)
    fewer = of(whole := ops.floor(ops.stop_gradient(trials)))
    return fewer + (trials - whole) * (of(whole + 1.0) - fewer)


def binomial_score(k: float, n: float, p: float) -> float:
    """Past its range a probability counts as the nearer end, and so changes nothing."""
    if 0 < p < 1:
        return (k - round(n) * p) / (p * (1 - p))
    return math.nan if p in (0, 1) and n else 0.0


def _hazard(ops: Arithmetic, p: Number) -> Number:
    """Return -log(1 - p), kept finite."""
    return ops.minimum(-ops.log1p(-ops.minimum(p, _ALMOST_ONE)), _MAX_HAZARD)


def geometric(ops: Arithmetic, e: Number, p: Number) -> Number:
    """`e` is a standard exponential number."""
    return ops.floor(e / _hazard(ops, ops.maximum(p, _TINY))) + 1.0


def smooth_geometric(ops: Arithmetic, e: Number, given: Number) -> Number:
    p = ops.clip_to_unit(ops.maximum(ops.copy(given), _TINY))
    hazard, q = _hazard(ops, p), 1.0 - p
    failures = ops.floor(ops.stop_gradient(time := e / hazard))
    place = -ops.expm1((failures - time) * hazard) / p
    below, above = ops.minimum(failures, 1.0) / (1.0 + q), q / (1.0 + q)
    return smoothing.count(ops, failures + 1.0, place, below, above, q / (p * p))


def geometric_score(k: float, p: float) -> tuple[float, ...]:
    return (1 / p - (k - 1) / (1 - p) if p < 1 else math.nan,)


def odds_of_failure(ops: Arithmetic, given: Number) -> Number:
    p = ops.clip_to_unit(ops.maximum(ops.copy(given), _TINY))
    return (1.0 - p) / p


def _gamma_rate(ops: Arithmetic, u: Number, n: Number, p: Number) -> Number:
    return ops.gamma(ops.maximum(ops.copy(n), 0.0), u) * odds_of_failure(ops, p)


def negative_binomial(ops: Arithmetic, u: tuple[Number, ...], n: Number, p: Number) -> Number:
    """It is a Poisson count whose mean has a gamma distribution."""
    return ops.poisson(_gamma_rate(ops, u[0], n, p), u[1])


def smooth_negative_binomial(
    ops: Arithmetic, u: tuple[Number, ...], n: Number, p: Number
) -> Number:
    return smooth_poisson(ops, u[1], _gamma_rate(ops, u[0], n, p))


def negative_binomial_score(k: float, n: float, p: float) -> tuple[float, ...]:
    from scipy.special import digamma

    by_n = float(digamma(k + n) - digamma(n)) + math.log(min(p, 1.0))
    return by_n, n / p - k / (1 - p) if p < 1 else math.nan


def share_of(part: Number, whole: Number) -> Number:
    """Return the p of one of a multinomial's binomials. A part has all of an empty whole."""
    return (part + 1e-30) / (whole + 1e-30)
