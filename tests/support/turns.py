"""Models whose agents act in turn, and the same loops written out in Python."""

import numpy as np

import simgrad as sg

N = 20
NEAR = (np.arange(N)[:, None] + [-3, -1, 1, 4]) % N
STAR = sg.Graph(np.c_[np.r_[np.zeros(11, int), 1:N], np.r_[2:13, 0 : N - 1]], N)
WEIGHTED = sg.Graph(
    np.c_[np.arange(N), np.arange(N) ** 2 % N], N, weights=np.linspace(-1, 1, N), directed=True
)

# Each takes the state, the agent and the parameters, and gives a number.
READS = [
    lambda s, i, p: s.a[i] * p[0] + s.b[(i * 7 + 3) % N],
    lambda s, i, p: s.b[sg.take(NEAR, i)].mean() * s.total,
    lambda s, i, p: np.exp(-s.a * s.b * p[1] / 4)[i - 5],
    lambda s, i, p: s.grid[i // 5, i % 5] - s.grid[-1 - i % 4].sum() * p[2],
    lambda s, i, p: (s.grid.T * p[:4])[i % 5] @ s.b[:4],
    lambda s, i, p: np.cos(s.a - s.a[i]).mean() + s.b[3] * p[i],
    lambda s, i, p: STAR.mean(s.a * p[1])[i] + WEIGHTED.sum(s.b)[i],
    lambda s, i, p: sg.Graph.pick([STAR, WEIGHTED], i % 2).sum(s.grid)[i // 5, 2] / 4,
    lambda s, i, p: STAR.sum(np.stack([s.a, s.b], 1))[i].prod() / 9,
    lambda s, i, p: WEIGHTED.sum(s.a * s.total).std(),
    lambda s, i, p: np.cumsum(s.a)[i] / 4 + np.cumsum(s.grid[i % 4])[2],
    lambda s, i, p: s.a.at[i].set(p[3]).at[(i + 1) % N].add(s.total)[sg.take(NEAR, i - 1)].sum(),
    lambda s, i, p: sg.sum_by(s.a, (np.arange(N) + i) % 3, 3)[1] / 3,
    lambda s, i, p: np.roll(s.b, 2)[i] * np.concatenate([s.a, s.b])[2 * i],
]
DECIDING_READS = [
    lambda s, i, p: s.a[sg.take(NEAR, i)].max() + s.b.min(),
    lambda s, i, p: s.b[sg.take(NEAR, i)[s.a[sg.take(NEAR, i)].argmax()]],
    lambda s, i, p: (s.a[sg.take(NEAR, i)] > p[0]).any() * p[1] + (s.b > p[2]).mean(),
    lambda s, i, p: s.a[np.floor(10 + 8 * np.sin(s.total * p[0]))],
]
# Each also takes a number, and gives the next state.
WRITES = [
    lambda s, i, x: s.replace(a=s.a.at[i].set(x)),
    lambda s, i, x: s.replace(b=s.b.at[sg.take(NEAR, i)].add(x * np.arange(4) / 9)),
    lambda s, i, x: s.replace(a=s.a.at[np.stack([i, i // 2, 3])].set(x * np.arange(1, 4) / 3)),
    lambda s, i, x: s.replace(grid=s.grid.at[i % 4, -1 - i % 5].set(x), total=s.total / 2 + x),
    lambda s, i, x: s.replace(grid=s.grid.at[i % 4].add(x / 5).at[:, i % 5].set(s.a[:4])),
    lambda s, i, x: s.replace(a=s.b.at[i].set(x), b=s.a),
    lambda s, i, x: s.replace(b=0.9 * s.b + 0.1 * x),
    lambda s, i, x: s.replace(b=s.b.at[(np.arange(18) * i) % N].set(x * s.a[:18])),
    lambda s, i, x: s.replace(a=s.a.at[(np.arange(18) * i) % N].add(x / 30)),
    lambda s, i, x: s.replace(a=sg.where(i % 3 > 0, s.a.at[i].set(x).at[i - 1].add(x / 2), s.a)),
    lambda s, i, x: s.replace(b=sg.where(i > 7, s.b.at[i // 2].add(x), s.b.at[i - 2].set(-x))),
]
DECIDING_WRITES = [
    lambda s, i, x: s.replace(a=sg.where(x > 0.1, s.a, s.a.at[i].set(s.a[0]).at[0].set(x))),
    lambda s, i, x: s.replace(b=s.b.at[np.floor(9 + 9 * x)].set(0.5)),
]


def written_out(body, s, order, among=None):
    """The loop as a Python loop, which is traced anew for each agent."""
    for i in order:
        after = body(s, s.agents[i])
        if among is not None:
            fields = {k: sg.where(among[i], v, getattr(s, k)) for k, v in vars(after).items()}
            after = after.replace(**{k: v for k, v in fields.items() if k != "agents"})
        s = after
    return s


class RandomTurns(sg.Model):
    """A random body of reads and writes. `loop` is `sg.in_turn` or `written_out`."""

    steps = 2

    def __init__(self, seed, loop, decides=False, parts=3, dtype="float64"):
        random = np.random.default_rng(seed)
        self.p, self.first = sg.Param(random.normal(size=N)), random.normal(size=(3, N))
        self.order, self.loop, self.dtype = random.permutation(N), loop, dtype
        self.decides, self.has_mask = decides, seed % 3 == 2
        self.plan = random.integers(1000, size=(parts, 2)).tolist()

    def start(self, rng):
        a, b, grid = self.first
        fields = {"a": a * self.p, "b": b, "grid": grid.reshape(4, 5), "total": 0.3}
        return sg.State(**fields, agents=np.arange(N))

    def step(self, s, t, rng):
        reads = READS + 3 * self.decides * DECIDING_READS
        writes = WRITES + 3 * self.decides * DECIDING_WRITES

        def body(s, i):
            for read, write in self.plan:
                x = np.tanh(reads[read % len(reads)](s, i, self.p) + 0.1 * t)
                s = writes[write % len(writes)](s, i, x)
            return s

        mask = s.a > -0.3 if self.decides else (np.arange(N) + t) % 3 > 0
        return self.loop(body, s, self.order, among=mask if self.has_mask else None)

    def observe(self, s):
        return {"all": np.concatenate([s.a, s.b, s.grid.ravel(), s.total[None]])}

    def summarize(self, out):
        return {"y": np.sin(out["all"] + np.arange(3 * N + 1)).sum()}
