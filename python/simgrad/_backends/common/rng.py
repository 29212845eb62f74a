"""The methods of `rng`, which every kind of model has."""

import abc
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from simgrad._backends.common.distributions import Size
from simgrad._backends.common.draw_arguments import (
    check_choice,
    choice_arguments,
    has_axes,
    options_of,
    weibull_arguments,
)
from simgrad._base.errors import check_positive
from simgrad._base.mistakes import Mistake

Drawn = TypeVar("Drawn")

# These are the other draws of numpy and of `random`.
_REPLACEMENTS = {
    "betavariate": "rng.beta(a, b)",
    "chisquare": "rng.gamma(df / 2, 2)",
    "choices": "rng.choice(a, k, p=weights)",
    "dirichlet": "g / g.sum(), where g = rng.gamma(alpha)",
    "expovariate": "rng.exponential(1 / rate)",
    "gammavariate": "rng.gamma(a, b)",
    "gauss": "rng.normal(mu, sigma)",
    "gumbel": "loc - scale * np.log(rng.exponential())",
    "laplace": "loc + rng.exponential(scale) - rng.exponential(scale)",
    "logistic": "loc + scale * np.log(rng.exponential() / rng.exponential())",
    "lognormvariate": "rng.lognormal(mu, sigma)",
    "multivariate_normal": "mean + np.linalg.cholesky(cov) @ rng.normal(size=len(mean))",
    "normalvariate": "rng.normal(mu, sigma)",
    "pareto": "np.expm1(rng.exponential(1 / a))",
    "paretovariate": "np.exp(rng.exponential(1 / a))",
    "permuted": "rng.permutation(a) for each row",
    "rand": "rng.random(size)",
    "randint": "rng.integers(a, b), with endpoint=True if b may be drawn",
    "randn": "rng.normal(size=size)",
    "random_sample": "rng.random(size)",
    "randrange": "rng.integers(a, b)",
    "rayleigh": "scale * np.sqrt(rng.exponential(2))",
    "sample": "rng.choice(a, k, replace=False)",
    "seed": "nothing, as each replication has its seed",
    "shuffle": "a = rng.permutation(a)",
    "standard_t": "rng.normal() / np.sqrt(rng.gamma(df / 2, 2 / df))",
    "weibullvariate": "rng.weibull(shape, scale=scale)",
}


class Distributions(abc.ABC, Generic[Drawn]):
    """The draws that `rng` has in every kind of model."""

    __missing_members__: ClassVar[dict[str, str]] = {
        name: f"rng has no {name}.\nIn its place write {own}."
        for name, own in _REPLACEMENTS.items()
    }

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
    def _distinct(self, options: Any, p: Any, size: Size, name: str | None) -> Drawn:
        """Choose without replacement."""

    @abc.abstractmethod
    def _multinomial(self, n: Any, pvals: Any, size: Size, name: str | None) -> Drawn: ...

    @abc.abstractmethod
    def _note_two_readings(self, what: str) -> None:
        """A tuple could be a size or weights. Unless this refuses it, it is read as weights."""

    @abc.abstractmethod
    def _permutation(self, options: Any, name: str | None) -> Drawn: ...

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
        self,
        a: Any,
        *arguments: Any,
        scale: Any = None,
        size: Size = None,
        name: str | None = None,
    ) -> Drawn:
        """Draw from a Weibull distribution.

        Args:
            a: The shape parameter.
            *arguments: The scale and the size. numpy has the size first, so a single integer
                here gives a warning.
            scale: The scale parameter, which by default is 1.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        scale, size = weibull_arguments(arguments, scale, size)
        return self._draw("weibull", size, name, a, 1.0 if scale is None else scale)

    def beta(self, a: Any, b: Any, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw from a beta distribution, whose mean is a / (a + b).

        Args:
            a: The first shape parameter.
            b: The second shape parameter.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("beta", size, name, a, b)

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

    def standard_normal(self, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw as `normal(0, 1)` does.

        Args:
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self.normal(size=size, name=name)

    def standard_exponential(self, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw as `exponential(1)` does.

        Args:
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self.exponential(size=size, name=name)

    def standard_gamma(self, shape: Any, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw as `gamma(shape, 1)` does.

        Args:
            shape: The shape parameter.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self.gamma(shape, size=size, name=name)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Size = None,
        *,
        endpoint: bool = False,
        name: str | None = None,
    ) -> Drawn:
        """Draw a whole number. It is smoothed as the `floor` of a uniform number is.

        Args:
            low: The least number. Without `high`, the draw is from 0 to one below `low`.
            high: One above the greatest number.
            size: The shape of the result.
            endpoint: Whether `high` itself may be drawn too.
            name: A name, as for `random`.
        """
        if high is None:
            low, high = 0, low
        if endpoint:
            high = np.add(high, 1) if isinstance(high, list | tuple) else high + 1
        return self._integers(low, high, size, name)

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

    def geometric(self, p: Any, size: Size = None, *, name: str | None = None) -> Drawn:
        """Draw the number of trials up to and with the first success. It is smoothed as a count.

        Args:
            p: The probability that a trial succeeds.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("geometric", size, name, p)

    def negative_binomial(
        self, n: Any, p: Any, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Draw the number of failures before n successes. It is smoothed as a count.

        Args:
            n: The number of successes, which need not be whole.
            p: The probability that a trial succeeds.
            size: The shape of the result.
            name: A name, as for `random`.
        """
        return self._draw("negative_binomial", size, name, n, p)

    def multinomial(
        self, n: Any, pvals: Any, size: Size = None, *, name: str | None = None
    ) -> Drawn:
        """Share out n trials among categories. Smoothed, the counts keep their means and their sum.

        Args:
            n: The number of trials.
            pvals: The categories' probabilities along the last axis. As in numpy, the last
                category has whatever the others leave.
            size: The shape of the result, without that axis.
            name: A name, as for `random`.
        """
        if not has_axes(pvals) or not len(pvals):
            raise Mistake("multinomial needs a row of probabilities.\nFor one, use binomial.")
        return self._multinomial(n, pvals, size, name)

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

    def choice(
        self,
        a: Any,
        *arguments: Any,
        size: Size = None,
        replace: bool | None = None,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
        name: str | None = None,
    ) -> Drawn:
        """Draw from some options.

        Args:
            a: The options, or a count n for the numbers below n. A traced model's are numbers.
            *arguments: numpy's `size, replace, p`, or else `p, size` if they begin with weights.
            size: The shape of the result.
            replace: Whether an option may be drawn again, as by default.
            p: The options' weights, in proportion to their probabilities. By default, all equal.
            axis: The axis of `a` along which the options lie.
            shuffle: It is taken for numpy's sake. The order is always random.
            name: A name, as for `random`.
        """
        options = options_of("choice", a, axis)
        if arguments:
            named = {"size": size, "replace": replace, "p": p}
            size, replace, p = choice_arguments(
                arguments, named, len(options), self._note_two_readings
            )
        check_choice(len(options), p, replace)
        is_distinct = replace is not None and not replace
        drawn: Any = (self._distinct if is_distinct else self._choice)(options, p, size, name)
        if axis and (added := np.ndim(drawn) - np.ndim(options) + 1):
            first = axis % np.ndim(options)
            drawn = np.moveaxis(drawn, tuple(range(added)), tuple(range(first, first + added)))
        return cast(Drawn, drawn)

    def permutation(self, x: Any, axis: int = 0, *, name: str | None = None) -> Drawn:
        """Return some values in a random order.

        Args:
            x: The values, or a count n for the numbers below n.
            axis: The axis whose order changes.
            name: A name, as for `random`.
        """
        drawn: Any = self._permutation(options_of("permutation", x, axis), name)
        return cast(Drawn, np.moveaxis(drawn, 0, axis) if axis else drawn)
