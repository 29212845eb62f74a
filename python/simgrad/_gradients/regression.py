"""Weighs the kernels of a gradient's prior by how well they explain the measured changes.

This is the method of marginal likelihood (Rasmussen and Williams, Gaussian Processes for Machine
Learning), so an adjoint's guess counts as far as the changes bear it out.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import mixture_error
from simgrad._gradients.kernels import Group, Kernel
from simgrad._gradients.posterior import Changes, Covariance, Posterior

Name = tuple[str, object]

# These are the mean and the standard deviation of each weight's logarithm, before any data. A
# kernel's own is multiplied by that of the signal, of its group and, but for a guess, of the rest.
_PRIORS = {
    "noise": (-1.0, 3.0),
    "signal": (-2.0, 2.8),
    "group": (0.0, 1.5),
    "guess": (0.0, 1.7),
    "pathwise": (-2.2, 2.0),
    "smooth": (-1.0, 1.7),
    "gain": (-1.5, 1.7),
    "size": (-1.5, 1.7),
    "rest": (-1.0, 1.5),
    "independent": (-1.2, 2.2),
    "known": (0.0, 0.3),
    "bias": (2.7, 1.8),
}
# These kernels are in the gradient's own units. The others are in units of the signal.
_ABSOLUTE = ("known", "bias")
_LIMIT = 7.0
_JITTER = 1e-10
_ITERATIONS = 40


class Regression:
    """`weights` has the logarithm of each by name. The fit starts from those that are `known`.

    `least_bias` is what other evidence says that the bias kernels' logarithm is, at the least.
    """

    def __init__(
        self,
        changes: Changes,
        groups: Sequence[Group],
        kernels: Sequence[Kernel],
        known: Mapping[Name, float],
        least_bias: float,
    ) -> None:
        from scipy.optimize import minimize  # It is slow to import.

        self._changes, self._groups = changes, groups
        count = len(changes.values) + changes.spare[0]
        self._square = (changes.values @ changes.values + changes.spare[1]) / count
        signal = np.sqrt(self._square * count / (changes.moves**2).sum())
        self._kernels = [
            own if own.kind in _ABSOLUTE else own._replace(factor=own.factor * signal)
            for own in kernels
        ]
        grams: dict[tuple[Name, ...], Floats] = {(("noise", None),): np.eye(len(changes.values))}
        parts = [[rows[:, group.places] for group in groups] for rows in changes[:2]]
        for kernel in self._kernels:
            gram = kernel.gram(parts[kernel.kind == "bias"][kernel.group]) / self._square
            grams[self._names_of(kernel)] = gram + grams.get(self._names_of(kernel), 0.0)
        self._names = names = list(dict.fromkeys(name for term in grams for name in term))
        self._terms = np.array([[name in term for name in names] for term in grams], float)
        self._grams = np.array(list(grams.values()))
        self._centre, self._spread = np.array([_PRIORS[kind] for kind, _ in names]).T
        is_bias = np.array([kind == "bias" for kind, _ in names])
        self._centre = np.where(is_bias, np.maximum(self._centre, least_bias), self._centre)
        self._logs = minimize(
            self._surprise,
            [known.get(*own) for own in zip(names, self._centre, strict=True)],
            jac=True,
            method="L-BFGS-B",
            bounds=self._centre[:, None] + np.outer(self._spread, [-_LIMIT, _LIMIT]),
            options={"maxiter": _ITERATIONS, "ftol": 1e-4 / (1 + count / 100)},
        ).x
        self.weights: dict[Name, float] = dict(zip(names, self._logs.tolist(), strict=True))
        self.noise = float(np.exp(self._logs[0]) * self._square)
        self.best = self._posterior(self._logs)

    def averaged(self, draws: int, random: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Return the mean of g, the standard error for its intervals, and its typical variance.

        The weights are uncertain too, so they are drawn from Laplace's approximation.
        """
        scales = np.exp(self._terms @ self._logs)
        slopes = self._inverse(scales)[0] @ np.tensordot(self._terms.T * scales, self._grams, 1)
        fisher = np.tensordot(slopes, slopes, ((1, 2), (2, 1))) / 2 + np.diag(self._spread**-2)
        fisher[0, 0] += self._changes.spare[0] / 2
        root = np.linalg.inv(np.linalg.cholesky(fisher)).T
        least, found = self._surprise(self._logs)[0], [(self.best.mean, self.best.diagonal)]
        for normal in random.standard_normal((draws // 2, len(root))):
            for side in (1.0, -1.0):
                # The likelihood is flat below a weight that is not needed, and steep above it.
                move = side * root @ normal
                while self._surprise(self._logs + move)[0] - least > normal @ normal + 1:
                    move *= 0.7
                own = self._posterior(self._logs + move)
                found.append((own.mean, own.diagonal))
        means, variances = np.swapaxes(found, 0, 1)
        mean = means.mean(axis=0)
        stderr = mixture_error(np.full((len(means), 1), 1 / len(means)), means - mean, variances)
        return mean, stderr, np.median(variances + (means - mean) ** 2, axis=0)

    def _names_of(self, kernel: Kernel) -> tuple[Name, ...]:
        """Return the weights whose product is that of the kernel."""
        shared = [("signal", None), ("group", kernel.group)][: len(self._groups)]
        shared += [("rest", None)] * (kernel.kind != "guess")
        return (kernel[:2],) if kernel.kind in _ABSOLUTE else (kernel[:2], *shared)

    def _inverse(self, scales: Floats) -> tuple[Floats, float]:
        """Return the inverse of the changes' covariance, and the logarithm of its determinant."""
        from scipy.linalg import lapack

        total = np.tensordot(scales, self._grams, 1)
        total[np.diag_indices_from(total)] *= 1 + _JITTER
        factor = lapack.dpotrf(total, lower=True)[0]
        inverse = lapack.dpotri(factor, lower=True)[0]
        return inverse + np.tril(inverse, -1).T, 2 * float(np.log(factor.diagonal()).sum())

    def _surprise(self, logs: Floats) -> tuple[float, Floats]:
        """Return twice the negative logarithm of the weights' posterior, and its gradient."""
        scales, (spare, squares) = np.exp(self._terms @ logs), self._changes.spare
        values, squares = (
            self._changes.values / np.sqrt(self._square),
            float(squares / self._square),
        )
        inverse, determinant = self._inverse(scales)
        solved, offsets = inverse @ values, (logs - self._centre) / self._spread
        by_term = scales * np.tensordot(self._grams, inverse - np.outer(solved, solved), 2)
        by_term[0] += spare - squares / scales[0]
        value = values @ solved + determinant + spare * logs[0] + squares / scales[0]
        return value + offsets @ offsets, by_term @ self._terms + 2 * offsets / self._spread

    def _posterior(self, logs: Floats) -> Posterior:
        scales = np.exp(self._terms @ logs)
        named = dict(zip(self._names, logs, strict=True))
        scaled = [
            own._replace(factor=own.factor * np.exp(sum(named[k] for k in self._names_of(own)) / 2))
            for own in self._kernels
        ]
        prior, of_bias = (
            Covariance(self._groups, [own for own in scaled if (own.kind == "bias") == is_bias])
            for is_bias in (False, True)
        )
        return Posterior(self._changes, self._inverse(scales)[0] / self._square, prior, of_bias)
