"""The distributions that models draw from, in every kind of model.

To add one, write its record in `DISTRIBUTIONS`, and in rng.py the method that names its arguments.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from simgrad._backends.common import counts, smoothing
from simgrad._backends.common.arithmetic import Arithmetic, Kind, Number

Size = int | tuple[int, ...] | None

ADVICE = "Keep it in range with np.clip, or leave those cases out with sg.where."
LARGEST, SMALLEST = sys.float_info.max, math.ulp(0.0)
# A probability that is computed may miss its range by this much.
ROUNDING = 1e-6


class Range(NamedTuple):
    """The values that an argument may have. A `low` of None stands for the argument before it.

    If it `saturates`, a computed value that is out of range counts as the nearer end. If it
    `is_whole`, a constant must be whole, and a computed value is rounded.
    """

    low: float | None = -math.inf
    high: float = math.inf
    fault: str = "an argument of a draw is NaN"
    saturates: bool = False
    is_whole: bool = False


@dataclass(frozen=True)
class Distribution:
    """A distribution, as a function of a standard random number: the reparameterisation trick.

    Attributes:
        sample: `sample(ops, variate, *arguments)` is the exact draw.
        ranges: The range of each argument.
        variate: The standard distribution that `sample` transforms.
        variates: How many of those it takes. If they are several, `variate` is a tuple of them.
        smooth: For a discrete draw, what replaces `sample` in the smooth mode.
        mean: `mean(ops, *arguments)` gives a discrete draw its straight-through derivative.
        kind: What the draw can be.
        score: `score(outcome, *arguments)` gives the derivatives of the log-density by the
            arguments, or NaN for one that makes some outcome impossible. A distribution whose range
            moves with its arguments has none.
        is_degenerate: `is_degenerate(*arguments)` says whether a continuous draw has no density.
    """

    sample: Callable[..., Number]
    ranges: tuple[Range, ...]
    variate: Literal["uniform", "exponential", "log_exponential", "normal"] = "uniform"
    variates: int = 1
    smooth: Callable[..., Number] | None = None
    mean: Callable[..., Number] | None = None
    kind: Kind = Kind.REAL
    score: Callable[..., tuple[float, ...]] | None = None
    is_degenerate: Callable[..., bool] = lambda *arguments: False

    def draw(self, ops: Arithmetic, variate: Number, *arguments: Number) -> Number:
        """Return the draw in the mode of the run."""
        hard, smooth, mean = self.sample(ops, variate, *arguments), self.smooth, self.mean
        if smooth is None:
            return hard
        return ops.decided(
            hard,
            arguments,
            lambda: smooth(ops, variate, *arguments),
            None if mean is None else lambda: mean(ops, *arguments),
            "draw" if mean is None else "mean",
            self.kind,
        )


def _triangular(ops: Arithmetic, u: Number, left: Number, mode: Number, right: Number) -> Number:
    width, rise = right - left, mode - left
    is_rising = ops.greater(rise, area := u * width)
    # An event model knows the side, and computes only that one.
    rising = 0.0 if is_rising == 0 else left + ops.sqrt(area * rise)
    if is_rising == 1:
        return rising
    falling = right - ops.sqrt((1 - u) * width * (right - mode))
    return falling if is_rising == 0 else ops.select(is_rising, rising, falling)


def _beta(ops: Arithmetic, u: tuple[Number, ...], a: Number, b: Number) -> Number:
    """It is the share of one gamma number in the sum of two.

    One of a tiny shape would be rounded to 0. So each is taken by its logarithm, as one of the
    shape a + 1 times u^(1/a).
    """
    a, b = (ops.maximum(ops.copy(shape), 1e-30) for shape in (a, b))
    ratio = ops.gamma(a + 1.0, u[0]) / ops.gamma(b + 1.0, u[1])
    logit = ops.log(ratio) + (ops.log(u[2]) / a - ops.log(u[3]) / b)
    return ops.exp(ops.minimum(logit, 0.0)) / (1.0 + ops.exp(-ops.absolute(logit)))


def _integer(ops: Arithmetic, u: Number, low: Number, count: Number) -> Number:
    place = ops.minimum(count * u, count - 0.5)
    if ops.is_whole(low) and not ops.depends_on_parameters(low):
        return low + smoothing.floor(ops, place)  # Added first, `low` would round the place.
    return smoothing.floor(ops, low + place)


def _gumbel_softmax(ops: Arithmetic, u: Number, p: Number, temperature: Number) -> Number:
    def logit(x: Number) -> Number:
        return ops.log(ops.maximum(x, 1e-30)) - ops.log(ops.maximum(1.0 - x, 1e-30))

    return ops.logistic((logit(p) - logit(u)) / temperature)


def _normal_score(y: float, loc: float, scale: float) -> tuple[float, ...]:
    z = (y - loc) / scale
    return z / scale, (z * z - 1) / scale


def _weibull_score(y: float, a: float, scale: float) -> tuple[float, ...]:
    excess = (y / scale) ** a - 1
    return 1 / a - excess * math.log(max(y / scale, SMALLEST)), excess * a / scale


def _gamma_score(y: float, shape: float, scale: float) -> tuple[float, ...]:
    from scipy.special import digamma

    return math.log(max(y / scale, SMALLEST)) - float(digamma(shape)), (y / scale - shape) / scale


def _beta_score(y: float, a: float, b: float) -> tuple[float, ...]:
    """A number that is rounded to an end stands for all that are, and takes their mean score."""
    from scipy.special import digamma

    log_y = math.log(y) if y > 0 else math.log(SMALLEST) - 1 / a
    log_rest = math.log1p(-y) if y < 1 else math.log(sys.float_info.epsilon / 2) - 1 / b
    both = digamma(a + b)
    return float(log_y - digamma(a) + both), float(log_rest - digamma(b) + both)


def _has_no_scale(*arguments: float) -> bool:
    return not arguments[-1]


def fault_of(value: float, fault: str) -> str:
    """NaN is outside every range, but is not negative."""
    return fault.replace(" is negative", " is NaN", 1) if math.isnan(value) else fault


def _from_zero(what: str) -> Range:
    return Range(0.0, math.inf, f"{what} is negative")


def _positive(what: str) -> Range:
    return Range(SMALLEST, LARGEST, f"{what} is not positive and finite")


def _positive_probability(what: str) -> Range:
    return Range(SMALLEST, 1 + ROUNDING, f"{what} is not above 0 and at most 1")


def _ascending(count: int, fault: str) -> tuple[Range, ...]:
    return Range(-LARGEST, LARGEST, fault), *[Range(None, LARGEST, fault)] * (count - 1)


def _probability(what: str, saturates: bool = False) -> Range:
    return Range(-ROUNDING, 1 + ROUNDING, f"{what} is not from 0 to 1", saturates)


DISTRIBUTIONS = {
    "random": Distribution(lambda ops, u: u, ()),
    "uniform": Distribution(
        lambda ops, u, low, high: low + (high - low) * u,
        _ascending(2, "a uniform needs finite low <= high"),
    ),
    "triangular": Distribution(
        _triangular, _ascending(3, "a triangular needs finite left <= mode <= right")
    ),
    "normal": Distribution(
        lambda ops, z, loc, scale: loc + scale * z,
        (Range(), _from_zero("a normal's scale")),
        "normal",
        score=_normal_score,
        is_degenerate=_has_no_scale,
    ),
    "lognormal": Distribution(
        lambda ops, z, mean, sigma: ops.exp(mean + sigma * z),
        (Range(), _from_zero("a lognormal's sigma")),
        "normal",
        score=lambda y, mean, sigma: _normal_score(math.log(y), mean, sigma),
        is_degenerate=_has_no_scale,
    ),
    "exponential": Distribution(
        lambda ops, e, scale: scale * e,
        (_from_zero("an exponential's scale"),),
        "exponential",
        score=lambda y, scale: ((y / scale - 1) / scale,),
        is_degenerate=_has_no_scale,
    ),
    "weibull": Distribution(
        lambda ops, log_e, a, scale: scale * ops.exp(log_e / a),
        (
            Range(SMALLEST, math.inf, "a Weibull's shape is not positive"),
            _from_zero("a Weibull's scale"),
        ),
        "log_exponential",
        score=_weibull_score,
        is_degenerate=_has_no_scale,
    ),
    "gamma": Distribution(
        lambda ops, u, shape, scale: scale * ops.gamma(shape, u),
        (_from_zero("a gamma's shape"), _from_zero("a gamma's scale")),
        score=_gamma_score,
        is_degenerate=lambda shape, scale: not (shape and scale),
    ),
    "beta": Distribution(
        _beta, (_positive("a beta's a"), _positive("a beta's b")), variates=4, score=_beta_score
    ),
    "integers": Distribution(
        _integer,
        (Range(), Range(1.0, LARGEST, "integers has no number to draw, as high is not above low")),
        kind=Kind.WHOLE,
    ),
    "bernoulli": Distribution(
        lambda ops, u, p, scale: ops.greater(p, u),
        (_probability("a Bernoulli's p", saturates=True), Range()),
        smooth=lambda ops, u, p, scale: smoothing.weight_of_success(ops, p, u, scale),
        mean=lambda ops, p, scale: ops.clip_to_unit(p),
        kind=Kind.BINARY,
        score=lambda k, p, _: (counts.binomial_score(k, 1, p), 0.0),
    ),
    "bernoulli:gumbel": Distribution(
        lambda ops, u, p, temperature: ops.greater(p, u),
        (_probability("a Bernoulli's p", saturates=True), Range()),
        smooth=_gumbel_softmax,
        kind=Kind.BINARY,
        score=lambda k, p, _: (counts.binomial_score(k, 1, p), 0.0),
    ),
    "poisson": Distribution(
        lambda ops, u, mean: ops.poisson(mean, u),
        (_from_zero("a Poisson's mean"),),
        smooth=counts.smooth_poisson,
        mean=lambda ops, mean: mean,
        kind=Kind.WHOLE,
        score=lambda k, mean: (k / mean - 1 if mean else math.nan,),
    ),
    "binomial": Distribution(
        lambda ops, u, n, p: ops.binomial(n, p, u),
        (_from_zero("a binomial's n")._replace(is_whole=True), _probability("a binomial's p")),
        smooth=counts.smooth_binomial,
        mean=lambda ops, n, p: n * ops.clip_to_unit(p),
        kind=Kind.WHOLE,
        score=lambda k, n, p: (math.nan, counts.binomial_score(k, n, p)),
    ),
    "geometric": Distribution(
        counts.geometric,
        (_positive_probability("a geometric's p"),),
        "exponential",
        smooth=counts.smooth_geometric,
        mean=lambda ops, p: 1.0 + counts.odds_of_failure(ops, p),
        kind=Kind.WHOLE,
        score=counts.geometric_score,
    ),
    "negative_binomial": Distribution(
        counts.negative_binomial,
        (_positive("a negative binomial's n"), _positive_probability("a negative binomial's p")),
        variates=2,
        smooth=counts.smooth_negative_binomial,
        mean=lambda ops, n, p: n * counts.odds_of_failure(ops, p),
        kind=Kind.WHOLE,
        score=counts.negative_binomial_score,
    ),
}
"""By the name of the method. After a colon comes the name of a variant."""

MULTINOMIAL_N = _from_zero("a multinomial's n")._replace(is_whole=True)
MULTINOMIAL_P = _probability("one of a multinomial's pvals")
MULTINOMIAL_SUM = _probability("the sum of a multinomial's pvals before the last")
