"""Small traced models, and random ones."""

import numpy as np

import simgrad as sg

GRAPH = sg.Graph.random(37, 4)
WEIGHTED = sg.Graph(
    np.c_[np.arange(37), np.arange(37) ** 2 % 37], weights=np.linspace(-1, 1, 37), directed=True
)
GROUP = np.arange(37) % 5
# Each takes two arrays of 37 values, the time and the generator.
CONTINUOUS = [
    lambda a, b, t, rng: a + b,
    lambda a, b, t, rng: a - 0.3 * b,
    lambda a, b, t, rng: a * b,
    lambda a, b, t, rng: -a * -b - -a,
    lambda a, b, t, rng: a / (2 + b**2),
    lambda a, b, t, rng: np.exp(-a * a) + np.expm1(np.tanh(b)),
    lambda a, b, t, rng: np.log(1 + a * a) - np.log1p(b**4),
    lambda a, b, t, rng: np.sqrt(1 + a * a) ** np.cos(b),
    lambda a, b, t, rng: np.sin(a + t) * np.arctan(b),
    lambda a, b, t, rng: sg.logistic(a) + np.arctan2(a, 2 + np.sin(b)),
    lambda a, b, t, rng: a.mean() * b + a.std(),
    lambda a, b, t, rng: np.sin(a.sum()) + 0 * b,
    lambda a, b, t, rng: np.roll(a, 3) + b[::-1],
    lambda a, b, t, rng: a[t] * b + a[(t + np.arange(37) * 2) % 37],
    lambda a, b, t, rng: sg.mean_by(a, GROUP)[GROUP] * b,
    lambda a, b, t, rng: sg.sum_by(a, (GROUP + t) % 5, 5)[GROUP] / 7,
    lambda a, b, t, rng: GRAPH.mean(a) + WEIGHTED.sum(b),
    lambda a, b, t, rng: sg.Graph.pick([GRAPH, WEIGHTED], t % 2).sum(np.stack([a, b], 1)).mean(1),
    lambda a, b, t, rng: GRAPH.sum(a, weights=b[GRAPH.targets]) / 4,
    lambda a, b, t, rng: np.tanh(np.stack([a, b], 1) @ a[:6].reshape(2, 3)) @ b[:3],
    lambda a, b, t, rng: np.cumsum(a) / 9 + np.outer(a, b[:6]).sum(1) / 6,
    lambda a, b, t, rng: np.concatenate([a[:20], b[20:]]),
    lambda a, b, t, rng: rng.normal(a, 0.1 + b * b) + rng.uniform(a, 3) - rng.exponential(b * b),
    lambda a, b, t, rng: rng.gamma(0.5 + a * a, 0.2) + b * rng.normal(),
]
DECIDING = [
    lambda a, b, t, rng: sg.where(a > b + 0.01, a, 0.5 * b),
    lambda a, b, t, rng: (
        ((a > 0.1) & (b <= 0.3)) + 2.0 * (~(a < b) | (t > 1)) + ((a > 0.2) ^ (b > 0.1))
    ),
    lambda a, b, t, rng: np.maximum(a, b) - sg.minimum(a, 0.2, scale=2) + a.max(),
    lambda a, b, t, rng: b * rng.bernoulli(sg.logistic(a)) + rng.bernoulli(0.3),
    lambda a, b, t, rng: rng.bernoulli(sg.logistic(a), gumbel=0.5) - b,
    lambda a, b, t, rng: rng.categorical(np.exp(np.tanh(np.stack([a, b, a * b], 1)))) @ [1, 2, 4],
    lambda a, b, t, rng: 0.2 * rng.poisson(1 + a * a) + 0.1 * rng.binomial(9, sg.logistic(b)),
    lambda a, b, t, rng: b * (rng.bernoulli(0.5) + rng.bernoulli(sg.logistic(a)) == 1),
    lambda a, b, t, rng: b[1 + rng.bernoulli(sg.logistic(a)) + GROUP],
]


class Randomly(sg.Model):
    """A random graph of operations, in start, in step and in observe."""

    steps = 4

    def __init__(self, seed, operations):
        random = np.random.default_rng(seed)
        self.each = sg.Param(random.normal(size=37))
        self.by_step = sg.Param(random.normal(size=4))
        self.one = sg.Param(0.4)
        self.operations = operations
        self.plan = random.integers(1000, size=(3, 7, 3))

    def mixed(self, part, values, t, rng):
        for operation, a, b in self.plan[part].tolist():
            function = self.operations[operation % len(self.operations)]
            new = function(values[-1 - a % 2], values[b % len(values)], t, rng)
            values.append(np.tanh(new) + 0.1 * values[0])
        return values

    def start(self, rng):
        values = self.mixed(0, [self.each, self.one * np.linspace(-1, 1, 37)], 2, rng)
        return sg.State(a=values[-1], b=values[3], still=values[4], level=self.one)

    def step(self, s, t, rng):
        values = self.mixed(1, [s.still * self.by_step[t], s.a + s.level, s.b], t, rng)
        values = self.mixed(2, values, t, rng)
        return s.replace(a=values[-1], b=s.a, level=0.5 * s.level + values[6].mean())

    def observe(self, s):
        return {"a": s.a, "level": s.level * (s.b**2).mean(), "one": self.one}

    def summarize(self, out):
        return {"all": np.sin(out["a"]).mean() + out["level"][-1] * self.by_step.sum()}


class Once(sg.Model):
    steps = 1

    def __init__(self, function, *starts):
        self.function = function
        self.arguments = [sg.Param(start) for start in starts]

    def start(self, rng):
        return sg.State(y=self.function(rng, *self.arguments))

    def step(self, s, t, rng):
        return s

    def observe(self, s):
        return {"y": s.y}


class Step(sg.Model):
    """`function(t, rng, p)` is its one step. The time is 0, and makes what it meets traced."""

    steps = 1

    def __init__(self, function, shape=(), dtype="float64", p=1.0):
        self.function, self.shape, self.dtype, self.p = function, shape, dtype, sg.Param(p)

    def start(self, rng):
        return sg.State(y=np.zeros(self.shape))

    def step(self, s, t, rng):
        return sg.State(y=self.function(t, rng, self.p))

    def observe(self, s):
        return {"y": s.y}


def result(*arguments, eager=False, mode=sg.exact, **options):
    return sg.run(Step(*arguments, **options), eager=eager, mode=mode)["y"][0, 1]


def gradient(model, weights=1.0, **options):
    cotangent = np.stack([np.zeros(model.shape), np.broadcast_to(weights, model.shape)])
    return sg.trace(model, **options).vjp(model.p.start.ravel(), [0], {"y": cotangent})[1][0]


class Sir(sg.Model):
    beta = sg.Param(0.1, bounds=(0, 2))
    gamma = sg.Param(0.1, bounds=(0, 1))

    def __init__(self, contacts):
        self.contacts = contacts

    def start(self, rng):
        ill = rng.bernoulli(0.02, size=self.contacts.n)
        return sg.State(well=1 - ill, ill=ill)

    def step(self, s, t, rng):
        falls_ill = s.well * rng.bernoulli(1 - sg.exp(-self.beta * self.contacts.sum(s.ill)))
        recovers = s.ill * rng.bernoulli(self.gamma)
        return sg.State(well=s.well - falls_ill, ill=s.ill + falls_ill - recovers)

    def observe(self, s):
        return {"ill": s.ill.sum()}


def outside_the_source(message):
    """An error quotes the user's line, indented, and a test's line may hold the very message."""
    return f"(?m)^(?! ).*{message}"
