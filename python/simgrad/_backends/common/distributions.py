"""The distributions that models draw from, in every kind of model.

To add one, write its record in `DISTRIBUTIONS`, and the method that names its arguments.
"""

import abc
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, Self, TypeVar

from simgrad._backends.common import smoothing
from simgrad._backends.common.arithmetic import Arithmetic, Kind, Number
from simgrad._base.errors import check_positive
from simgrad._base.mistakes import Mistake

Size = int | tuple[int, ...] | None
Drawn = TypeVar("Drawn")

ADVICE = "Keep it in range with np.clip, or leave those cases out with sg.where."
LARGEST, SMALLEST = sys.float_info.max, math.ulp(0.0)
# A probability that is computed may miss its range by this much.
_ROUNDING = 1e-6
_TINY = 1e-18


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


def _integer(ops: Arithmetic, u: Number, low: Number, count: Number) -> Number:
    place = ops.minimum(count * u, count - 0.5)
    if ops.is_whole(low) and not ops.depends_on_parameters(low):
        return low + smoothing.floor(ops, place)  # Added first, `low` would round the place.
    return smoothing.floor(ops, low + place)


def _gumbel_softmax(ops: Arithmetic, u: Number, p: Number, temperature: Number) -> Number:
    def logit(x: Number) -> Number:
        return ops.log(ops.maximum(x, 1e-30)) - ops.log(ops.maximum(1.0 - x, 1e-30))

    return ops.logistic((logit(p) - logit(u)) / temperature)


def _moving(ops: Arithmetic, value: Number, derivative: Number, argument: Number) -> Number:
    """Return `value`, which has that derivative by the argument."""
    linear = derivative * argument
    return ops.surrogate(value, linear, linear)


def _smooth_poisson(ops: Arithmetic, u: Number, given: Number) -> Number:
    mean = ops.maximum(ops.copy(given) + _TINY, _TINY)
    fixed = ops.stop_gradient(mean)
    k, place = ops.poisson(fixed, u), ops.poisson_place(fixed, u)
    place = _moving(ops, place, place + (1.0 - place) * k / fixed, mean)
    return smoothing.count(ops, k, place, k / (k + mean), mean / (mean + k + 1.0), mean)


def _smooth_binomial(ops: Arithmetic, u: Number, n: Number, given: Number) -> Number:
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


def _normal_score(y: float, loc: float, scale: float) -> tuple[float, ...]:
    z = (y - loc) / scale
    return z / scale, (z * z - 1) / scale


def _weibull_score(y: float, a: float, scale: float) -> tuple[float, ...]:
    excess = (y / scale) ** a - 1
    return 1 / a - excess * math.log(max(y / scale, SMALLEST)), excess * a / scale


def _gamma_score(y: float, shape: float, scale: float) -> tuple[float, ...]:
    from scipy.special import digamma

    return math.log(max(y / scale, SMALLEST)) - float(digamma(shape)), (y / scale - shape) / scale


def _binomial_score(k: float, n: float, p: float) -> float:
    """Past its range a probability counts as the nearer end, and so changes nothing."""
    if 0 < p < 1:
        return (k - round(n) * p) / (p * (1 - p))
    return math.nan if p in (0, 1) and n else 0.0


def _has_no_scale(*arguments: float) -> bool:
    return not arguments[-1]


def _from_zero(what: str) -> Range:
    return Range(0.0, math.inf, f"{what} is negative")


def _ascending(count: int, fault: str) -> tuple[Range, ...]:
    return Range(-LARGEST, LARGEST, fault), *[Range(None, LARGEST, fault)] * (count - 1)


def _probability(what: str, saturates: bool = False) -> Range:
    return Range(-_ROUNDING, 1 + _ROUNDING, f"{what} is not from 0 to 1", saturates)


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
        score=lambda k, p, _: (_binomial_score(k, 1, p), 0.0),
    ),
    "bernoulli:gumbel": Distribution(
        lambda ops, u, p, temperature: ops.greater(p, u),
        (_probability("a Bernoulli's p", saturates=True), Range()),
        smooth=_gumbel_softmax,
        kind=Kind.BINARY,
        score=lambda k, p, _: (_binomial_score(k, 1, p), 0.0),
    ),
    "poisson": Distribution(
        lambda ops, u, mean: ops.poisson(mean, u),
        (_from_zero("a Poisson's mean"),),
        smooth=_smooth_poisson,
        mean=lambda ops, mean: mean,
        kind=Kind.WHOLE,
        score=lambda k, mean: (k / mean - 1 if mean else math.nan,),
    ),
    "binomial": Distribution(
        lambda ops, u, n, p: ops.binomial(n, p, u),
        (_from_zero("a binomial's n")._replace(is_whole=True), _probability("a binomial's p")),
        smooth=_smooth_binomial,
        mean=lambda ops, n, p: n * ops.clip_to_unit(p),
        kind=Kind.WHOLE,
        score=lambda k, n, p: (math.nan, _binomial_score(k, n, p)),
    ),
}
"""By the name of the method. After a colon comes the name of a variant."""


class Distributions(abc.ABC, Generic[Drawn]):
    """The draws that `rng` has in every kind of model."""

    @abc.abstractmethod
    def _draw(self, distribution: str, size: Size, name: str | None, /, *arguments: Any) -> Drawn:
        """Draw from a record of `DISTRIBUTIONS`."""

    @abc.abstractmethod
    def _integers(self, low: Any, high: Any, size: Size, name: str | None) -> Drawn: ...

    @abc.abstractmethod
    def _categorical(self, p: Any, size: Size, name: str | None, gumbel: float | None) -> Drawn: ...

    @abc.abstractmethod
    def _choice(self, options: Any, p: Any, size: Size, name: str | None) -> Drawn: ...

    @abc.abstractmethod
    def _permutation(self, x: Any, axis: int, name: str | None) -> Drawn: ...

    @abc.abstractmethod
    def stream(self, name: str) -> Self:
        """Return the generator for one purpose, whose numbers no other draw shifts.

        Args:
            name: The purpose, such as "arrivals". A name always gives the same stream.
        """

    def random(self, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw uniformly from between 0 and 1. Smoothed, `rng.random() < p` keeps its mean p.

        Args:
            size: The shape of the result.
            name: A name, with which the draw keeps its numbers when others are added. Two draws
                with one name are equal in a step of a traced model, and independent in an event
                model.
        """
        return self._draw("random", size, name)

    def uniform(
        self, low: Any = 0.0, high: Any = 1.0, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw uniformly from an interval.

        Args:
            low: The lower end.
            high: The upper end.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("uniform", size, name, low, high)

    def triangular(
        self, left: Any, mode: Any, right: Any, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw from a triangular distribution.

        Args:
            left: The lower end.
            mode: The most likely value.
            right: The upper end.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("triangular", size, name, left, mode, right)

    def normal(
        self, loc: Any = 0.0, scale: Any = 1.0, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw from a normal distribution.

        Args:
            loc: The mean.
            scale: The standard deviation.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("normal", size, name, loc, scale)

    def lognormal(
        self, mean: Any = 0.0, sigma: Any = 1.0, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw a number whose logarithm is normal.

        Args:
            mean: The mean of the logarithm.
            sigma: The standard deviation of the logarithm.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("lognormal", size, name, mean, sigma)

    def exponential(self, scale: Any = 1.0, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw from an exponential distribution.

        Args:
            scale: The mean.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("exponential", size, name, scale)

    def weibull(
        self, a: Any, scale: Any = 1.0, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw from a Weibull distribution. Unlike numpy's, its second argument is a scale.

        Args:
            a: The shape parameter.
            scale: The scale parameter.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("weibull", size, name, a, scale)

    def gamma(
        self, shape: Any, scale: Any = 1.0, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw from a gamma distribution.

        Args:
            shape: The shape parameter.
            scale: The scale parameter. The mean is `shape * scale`.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("gamma", size, name, shape, scale)

    def integers(
        self, low: Any, high: Any = None, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw a whole number. It is smoothed as the `floor` of a uniform number is.

        Args:
            low: The least number. Without `high`, the draw is from 0 to one below `low`.
            high: One above the greatest number.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return (
            self._integers(0, low, size, name)
            if high is None
            else self._integers(low, high, size, name)
        )

    def bernoulli(
        self,
        p: Any,
        size: Size = None,
        *,
        name: str | None = None,
        scale: float = 1.0,
        gumbel: float | None = None,
    ) -> Drawn:
        """Draw 1 with probability p, and else 0. Smoothed, it keeps its mean exactly.

        Args:
            p: The probability.
            size: The shape of the result.
            name: A name, as for `random`.
            scale: A typical p, to which the mode's slope refers.
            gumbel: A temperature, which asks for the Gumbel-softmax rule. That overstates the
                gradient of a rare event.
        """
        check_positive("scale", scale)
        if gumbel is None:
            return self._draw("bernoulli", size, name, p, scale)
        check_positive("gumbel", gumbel)
        return self._draw("bernoulli:gumbel", size, name, p, gumbel)

    def poisson(
        self, mean: Any = 1.0, size: Size = None, *, name: str | None = None, lam: Any = None
    ) -> Drawn:
        """Draw a Poisson count. Smoothed, it has smooth steps and the same mean.

        Args:
            mean: The mean count.
            size: The shape of the result.
            name: A name, as for `random`.
            lam: The same as `mean`, under numpy's name.
        """
        return self._draw("poisson", size, name, mean if lam is None else lam)

    def binomial(self, n: Any, p: Any, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw a count of successes. Smoothed, it has smooth steps and the same mean.

        Args:
            n: The number of trials.
            p: The probability that a trial succeeds.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("binomial", size, name, n, p)

    def categorical(
        self, p: Any, size: Size = None, *, name: str | None = None, gumbel: float | None = None
    ) -> Drawn:
        """Draw a category, as a 1 among 0s along the last axis. Its rules are `bernoulli`'s.

        Args:
            p: The categories' weights along the last axis, in proportion to their probabilities.
            size: The shape of the result, without that axis.
            name: A name, as for `random`.
            gumbel: A temperature, which asks for the Gumbel-softmax rule.
        """
        if gumbel is not None:
            check_positive("gumbel", gumbel)
        return self._categorical(p, size, name, gumbel)

    def choice(self, a: Any, p: Any = None, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw one of some options, with replacement. Unlike numpy's, its second argument is p.

        Args:
            a: The options, or a count n for the numbers below n. A traced model's are numbers.
            p: The options' weights, in proportion to their probabilities. By default, all equal.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        options = a if hasattr(a, "__len__") else range(a)
        if not len(options) or (p is not None and not hasattr(p, "__len__")):
            raise Mistake(
                "choice takes one or more options, and then a weight for each.\n"
                "For several draws, write size=n."
            )
        return self._choice(options, p, size, name)

    def permutation(self, x: Any, axis: int = 0, *, name: str | None = None) -> Drawn:
        """Return some values in a random order.

        Args:
            x: The values, or a count n for the numbers below n.
            axis: The axis whose order changes.
            name: A name, as for `random`.
        """
        return self._permutation(x if hasattr(x, "__len__") else range(x), axis, name)
