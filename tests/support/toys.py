"""Small simulations whose true gradients are known, some built to have a fault."""

import copy

import numpy as np

import simgrad as sg


class Toy:
    """`function(x, rng, toy)` returns outputs by name, each as (value, gradient)."""

    estimator = "by hand"

    def __init__(self, function, start, low=-np.inf, high=np.inf, scale=None):
        self.function = function
        self.parameters = (sg.Parameter("x", start, low, high, scale=scale),)
        self.seen = []

    def run(self, x, seeds):
        return self.vjp(x, seeds, {})[0]

    def vjp(self, x, seeds, cotangent):
        seeds = list(seeds)
        rows = np.broadcast_to(x, (len(seeds), self.parameters[0].start.size))
        self.seen += [
            (row.copy(), seed, bool(cotangent)) for row, seed in zip(rows, seeds, strict=True)
        ]
        runs = [
            self.function(row, np.random.default_rng(seed), self)
            for row, seed in zip(rows, seeds, strict=True)
        ]
        outputs = {name: np.array([run[name][0] for run in runs], float) for name in runs[0]}
        gradients = [
            sum((w * np.asarray(run[k][1]) for k, w in cotangent.items()), np.zeros(rows.shape[1]))
            for run in runs
        ]
        return outputs, np.array(gradients)


class ModalToy(Toy):
    mode = sg.smooth(32)

    def with_mode(self, mode):
        twin = copy.copy(self)
        twin.mode = mode
        return twin

    def greater(self, difference):
        """The weight of difference > 0, and its derivative."""
        if self.mode == sg.exact:
            return 1.0 * (difference > 0), 0.0 * difference
        soft = 0.5 + 0.5 * np.tanh(0.5 * self.mode.slope * difference)
        value = soft if self.mode.name == "smooth" else 1.0 * (difference > 0)
        return value, self.mode.slope * soft * (1 - soft)


class TimedToy(Toy):
    steps, warmup = 40, 0

    def with_steps(self, steps, warmup=0):
        twin = copy.copy(self)
        twin.steps, twin.warmup = steps, warmup
        return twin


def bowl(centre, weights=1.0, noise=0.1):
    def function(x, rng, _):
        off = x - centre + noise * rng.normal(size=len(x))
        return {
            "loss": (np.sum(weights * off**2), 2 * weights * off),
            "sum": (x.sum(), np.ones(len(x))),
        }

    return function


def problem(function, start, *, constraints=(), kind=Toy, **bounds):
    return sg.Problem(kind(function, start, **bounds), minimize="loss", constraints=constraints)
