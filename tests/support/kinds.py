"""One model of each kind. All but the built-in ones and the city are the same noisy decay."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import simgrad as sg

STEPS = 5
NOISE = 0.01


def decayed(rate):
    return 10 * (1 - rate) ** np.arange(STEPS + 1)


class Decay(sg.Model):
    rate = sg.Param(0.1, bounds=(0, 0.5))
    steps = STEPS

    def start(self, rng):
        return sg.State(y=10.0)

    def step(self, s, t, rng):
        return sg.State(y=s.y * (1 - self.rate) + rng.normal(0, NOISE, size=()))

    def summarize(self, out):
        return {"last": out["y"][-1]}


def decay(p, rng):
    y = [10.0]
    for _ in range(STEPS):
        y.append(y[-1] * (1 - p.rate) + rng.normal(0, NOISE))
    return {"y": y, "last": y[-1]}


class OnlyRuns:
    parameters = (sg.Parameter("rate", 0.1, 0, 0.5),)

    def run(self, x, seeds):
        listed = list(seeds)
        noise = np.array([np.random.default_rng(s).normal(0, NOISE, STEPS + 1) for s in listed])
        y = decayed(np.broadcast_to(x, (len(listed), 1))) + noise
        return {"y": y, "last": y[:, -1]}


class Own(OnlyRuns):
    estimator = "by hand"

    def vjp(self, x, seeds, cotangent):
        outputs, t = self.run(x, seeds), np.arange(STEPS + 1)
        rates = np.broadcast_to(x, (len(outputs["y"]), 1))
        derivatives = -t * decayed(rates) / (1 - rates)
        weighted = (cotangent.get("y", 0) * derivatives).sum(axis=1)
        return outputs, (weighted + cotangent.get("last", 0) * derivatives[:, -1])[:, None]


@dataclass(frozen=True, eq=False)
class Kind:
    """`better` lowers `output`. Only a plain function has a `start`, as it declares nothing."""

    make: Callable
    output: str = "last"
    series: str = "y"
    better: object = (0.2,)
    start: object = None
    is_decay: bool = True
    has_steps: bool = False
    every: int = 1
    mode: sg.Mode | None = None


RATE = {"rate": sg.Param(0.1, bounds=(0, 0.5))}
KINDS = {
    "traced": Kind(Decay, has_steps=True),
    "traced already": Kind(lambda: sg.trace(Decay()), has_steps=True),
    "event": Kind(lambda: sg.events.EventModel(decay, RATE)),
    "function": Kind(lambda: decay, start=RATE),
    "own": Kind(Own),
    "own without vjp": Kind(OnlyRuns),
    "built in": Kind(
        sg.models.single_road, "progress", "progress", (3.5,), None, False, True, 20, sg.smooth(32)
    ),
    "built-in events": Kind(
        lambda: sg.models.queue(customers=200), "wait", "", (0.65,), None, False
    ),
    "city": Kind(
        functools.cache(lambda: sg.traffic.grid(1, 1)),
        "mean_delay_s",
        "arrived",
        (0, 35, 3, 5, 3, 28, 3, 5, 3),
        None,
        False,
        True,
        60,
        sg.smooth(2),
    ),
}
