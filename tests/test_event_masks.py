"""What people do with comparisons in an event model runs in every mode, and means the same."""

# ruff: noqa: F401 - The expressions of USES need these modules.
import copy
import heapq
import math
import operator
import statistics

import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
from pytest import approx
from scipy.special import expit

import simgrad as sg
from simgrad import events

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Bitwise inversion")

V = np.array([0.3, 0.7, 1.2])


def changed(array, change):
    """Return a copy of the array, after a change in place."""
    change(own := array.copy())
    return own


# v holds the parameters, and x is one of them. m and k are masks, and c is a plain array.
USES = """
m + k; (m + k).sum(); m * k; m + True; m + 1; 1 - m; m[1] + k[1]; m.any() + k.all(); sum([m, k])
(x > 0.5) + (x > 0.2); (x > 0.5) + m[1]; (m.sum() > 1) + (k.sum() > 1); sum(m); m[1] > k[0]
np.dot(m, k); m @ k; m.dot(k); np.inner(m, k); np.outer(m, k); np.diff(m); np.convolve(m, k)
m @ c; m @ v; v * m; x * m; m / 2; m ** 2; np.add.outer(m, k); np.einsum("i,i", m, k); abs(m)
np.maximum(m, k) + m; np.where(m, k, m) + k; np.concatenate([m, k]) + True; np.cumsum(m)
c[m]; v[m]; c[~m]; c[m & k]; c[m | k]; c[m ^ k]; c[m == k]; c[m + k]; c[m[::-1]]; m[k]
c[[y > 0.5 for y in v]]; c[np.array([y > 0.5 for y in v])]; v[[y > 0.5 for y in v]]; c[list(m)]
c[~np.array([y > 0.5 for y in v])]; c[[x > 0.5, False, True]]; c[m.tolist()]; c[np.asarray(m)]
c[m.astype(int)]; c[m * 1]; c[m.cumsum()]; c[m.sum()]; c[np.where(m, 2, 0)]; c[: m.sum()]
c[[round(y) for y in v]]; c[np.floor(v).astype(int)]; c[np.stack([m, k]).sum(0)]; [4, 5][x > 0.5]
np.outer(c, c)[m][:, k]; np.outer(c, c)[np.ix_(m, k)]; np.outer(c, c)[v[:, None] > v]
changed(c, lambda a: operator.setitem(a, m, 0)); changed(v, lambda a: operator.setitem(a, m, x))
changed(c, lambda a: operator.setitem(a, 0, m.mean())); changed(c, lambda a: operator.iadd(a, m))
changed(c, lambda a: operator.iadd(a, np.where(m, 0.1, 0.2))); changed(m, lambda a: a.fill(False))
changed(m, lambda a: operator.iand(a, ~k)); changed(m, lambda a: operator.iadd(a, k)).sum()
changed(m, lambda a: operator.setitem(a[1:], 0, False)).sum(); changed(~m, np.ndarray.sort) * v
changed(c > 1, lambda a: operator.ior(a, ~m)); changed(v, lambda a: operator.imul(a, m))
changed(c, lambda a: np.putmask(a, m, 0)); changed(v, lambda a: np.copyto(a, 0, where=m))
changed(c, lambda a: np.add.at(a, m * 1, 1)); changed(v, lambda a: np.place(a, m, [0]))
changed(m, lambda a: np.greater(v, 1, out=a)); np.divide(c, 2, out=np.zeros(3), where=m)
np.where(m); np.where(m, v, 0); np.where(m, v, np.inf).min(); np.where(m, "a", "b") == "a"
np.where(m, np.log(v - 0.5), 0); float(np.where(m, 1.5, 2.5).sum()); np.where(x > 0.5, 1, 2)
float(sg.where(m, 1.5, 2).sum()); float(sg.where(m.sum() > 1, 0.5, 2)); float(sg.where(m[0], 1, 2))
float(sg.maximum(m.mean(), 0.1)); float(sg.exp(m.sum())); float(sg.greater(m.sum(), 1, 2.0))
np.nonzero(m); m.nonzero(); np.flatnonzero(m); np.argwhere(m); np.count_nonzero(m); m.argmax()
np.argmin(m); np.argsort(m); np.sort(m); np.unique(m); np.unique(m, return_counts=True)
m.any(); np.all(m); any(m); all(y > 0.5 for y in v); np.any([y > 1 for y in v]); m.max(); m.prod()
float(np.mean(m)); float(m.mean()); float(m.std()); float(np.var(m)); float(np.median(m * 1))
round(m.mean(), 2); math.sqrt(m.mean()); math.floor(m.mean() * 2); np.floor(m.mean() * 2)
float(np.exp(m.sum())); np.log(m * 1.0)[1:]; float(np.average(c, weights=m)); np.mean(c, where=m)
np.mean([y > 0.5 for y in v]); statistics.mean(y > 0.5 for y in v); math.fsum(m)
c[(2 * v).astype(int) - 1]; (2 * v).astype(int).sum(); v.astype(bool) + m; np.ones_like(v, bool) & m
v.sum(where=m, initial=0); np.max(v, where=~m, initial=0); np.sum(m, where=k); np.mean(m, axis=0)
np.nan_to_num(m.sum() / (v > 99).sum(), posinf=7) > 0; np.nan_to_num(c / m, posinf=7)[1:]
np.select([v > 1, m], [v, 2 * v], 0.0); np.select([v > 1, m], [1, 2]); np.choose(m, [c, v])
np.compress(m, v); c.compress(m); np.extract(m, v); np.delete(v, m); np.delete(c, m); np.take(v, m)
np.repeat(v, m * 2); np.isin(m, [True]); np.isin(c, np.ceil(v)); np.bincount(m); np.packbits(m)
np.piecewise(c, [m], [1, 0]); np.array_equal(m, k); np.roll(m, 1) + m; np.tile(m, 2); m.T
np.logical_and(m, k); np.logical_or(m, k) + k; np.logical_xor(m, k); np.logical_not(m)
np.logical_and.reduce([m, k]); np.logical_or.accumulate(m); np.logical_and(x > 0.5, x < 1) + m[1]
~m[1]; ~(x > 0.5); ~(x > 1) & (x > 0.5); ~(x > 0.5) | (x > 1); ~~(x > 0.5); not x > 0.5; ~m.sum()
sg.where(~(x > 0.5) | (x > 1), 1, 2); (x > 0.5) << 2; m.sum() & 1; -(x > 0.5); +(x > 0.5)
m.astype(float); m.astype("f4") / 3; m.astype(np.uint8) - 1; m.view(np.int8); (m / 2).astype(int)
int(x > 0.5); float(x > 0.5); bool(m[0]); m.sum().item(); m[1].astype(int); len([0] * m.sum())
len(range(m.sum())); np.zeros(m.sum()); np.arange(m.sum()); np.linspace(0, m.mean(), 3)
np.full(2, m.mean()); np.zeros_like(m) + k; range(events.value(m.sum()))[-1]; np.clip(m.sum(), 0, 1)
sorted(range(3), key=lambda i: v[i] < 0.5); max(range(3), key=m.__getitem__); min(m.mean(), 0.5)
heapq.nsmallest(1, [(y < 0.5, i) for i, y in enumerate(v)])[0][1]; np.lexsort((c, ~m))
{True: 1, False: 2}[x > 0.5]; {2: 5}[m.sum()]; len({y > 0.5 for y in v}); True in m; np.isscalar(m.sum())
len(f"{x > 0.5} {m[0]} {m.sum():d} {m.mean():.2f} {m.sum()!s} {m} {m!r} {np.floor(v)}")
copy.deepcopy(m) + k; copy.copy(x > 0.5); np.ma.masked_array(c, m).sum(); np.isnan(m.mean())
pd.Series(c)[m].sum(); pd.Series(m).mean(); pd.DataFrame({"m": m, "c": c}).groupby("m").c.sum()
pd.Series(c).where(m, 0); pd.Series(np.floor(v)).nunique(); pd.Series([y > 0.5 for y in v]).sum()
scipy.stats.norm.cdf(m.mean()); scipy.stats.binom.pmf(m.sum(), 3, 0.5); scipy.stats.sem(m)
scipy.special.gammaln(m.sum()); scipy.special.comb(3, m.sum()); np.corrcoef(m, c); np.cov(m)
np.linalg.solve(np.eye(3) + np.outer(m, k), c); np.linalg.norm(m); np.histogram(np.floor(v))[0]
float(np.round(v, 1).sum()); float(np.sign(x - 1) / 3); float(x // 0.25 / 3); np.ceil(v) @ c
float(np.interp(m.mean(), [0, 1], [2, 3])); np.percentile(np.ceil(v), 30); np.digitize(m * 2, c)
float(rng.lognormal(m.mean())); float(rng.gamma(m.sum())); c[rng.integers(m.sum())]
rng.choice(c[m]); c[rng.choice(3, p=m / m.sum())]; rng.normal(size=m.sum())
sg.sum_by(v, [0, 1, 0]); sg.mean_by(v, m * 1, 3); sg.sum_by(m, [0, 1, 1], 2); sg.take(c, m.sum())
"""


def run(source, mode):
    def model(v, rng):
        names = {"v": v, "x": v[1], "m": v > 0.5, "k": v > 0.2, "c": np.arange(1.0, 4), "rng": rng}
        return eval(source, globals() | names)

    values, derivatives = events.EventModel(model, V, mode=mode).jacobian(V, [0])
    return values["value"][0], derivatives["value"][0]


@pytest.mark.parametrize("source", USES.strip().replace("\n", "; ").split("; "))
def test_a_use_of_comparisons_has_its_exact_value_in_every_mode(source):
    exact, _ = run(source, sg.exact)
    assert run(source, sg.straight_through(3))[0].tolist() == exact.tolist()
    assert run(source, sg.smooth(1e4))[0] == approx(exact, abs=1e-3)
    assert all(np.isfinite(own).all() for own in run(source, sg.smooth(3)))


@pytest.mark.parametrize(
    ("source", "of_weights"),
    [
        ("(m + k).sum()", lambda m, k: (m + k - m * k).sum()),
        ("m[0] + k[0]", lambda m, k: m[0] + k[0] - m[0] * k[0]),
        ("(x > 0.5) + (x > 0.2)", lambda m, k: m[1] + k[1]),
        ("np.exp(m.mean())", lambda m, k: np.exp(m.mean())),
        ("m.std()", lambda m, k: m.std()),
        ("m.astype(int) @ c", lambda m, k: m @ [1, 2, 3]),
        ("np.where(m, 0.5, 2.5).sum()", lambda m, k: (2.5 - 2 * m).sum()),
        ("sg.where(~m, 0.5, 2.5).sum()", lambda m, k: (0.5 + 2 * m).sum()),
        ("events.array([y > 0.5 for y in v]).mean()", lambda m, k: m.mean()),
        ("changed(m, lambda a: operator.iand(a, k)).sum()", lambda m, k: m @ k),
        ("sg.mean_by(m, [0, 1, 0])[0]", lambda m, k: (m[0] + m[2]) / 2),
    ],
)
def test_arithmetic_on_masks_carries_their_weights(source, of_weights):
    def expected(v):
        return of_weights(expit(3 * (v - 0.5)), expit(3 * (v - 0.2)))

    value, gradient = run(source, sg.smooth(3))
    assert value == approx(expected(V))
    assert gradient == approx(
        [(expected(V + h) - expected(V - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    )


def test_sums_by_group_work_in_an_event_model():
    value, gradient = run("sg.mean_by(np.outer(v, [1, 2]), [0, 2, 0], 3)", sg.exact)
    assert value == approx(np.outer([0.75, 0, 0.7], [1, 2]))
    assert gradient[:, 0] == approx(np.array([[0.5, 0, 0.5], [0, 0, 0], [0, 1, 0]]))
    with pytest.raises(sg.ModelError, match="one group for each"):
        run("sg.sum_by(v, [0, 1])", sg.exact)


def test_a_delay_that_smoothing_takes_below_zero_is_due_at_once():
    def model(x, rng):
        calendar = events.Calendar()
        calendar.after(np.minimum(x, 0.1), "done")
        return [calendar.now for _ in calendar]

    assert events.EventModel(model, 0.1, mode=sg.smooth(1)).run([0.1], [0])["value"] == 0
    with pytest.raises(sg.ModelError, match="cannot be scheduled"):
        events.EventModel(model, 0.1).run([-0.1], [0])
