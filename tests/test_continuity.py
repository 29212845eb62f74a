"""The test for jumps that has only a simulation's values."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

import simgrad as sg
from simgrad._gradients.continuity import Continuity
from simgrad.abilities import Baseline, FindsJumps, MakesExtraRuns

FREE, POSITIVE, SHARE = (-math.inf, math.inf), (0, math.inf), (0, 1)


def waits(x, rng):
    wait = total = 0.0
    for work, gap in rng.exponential(size=(50, 2)).tolist():
        wait = max(0.0, wait + x[0] * work - gap)
        total += wait
    return total


def logistic_map(x, rng, steps):
    z = rng.uniform(0.2, 0.8)
    for _ in range(steps):
        z = (3.8 + 0.1 * math.tanh(x[0])) * z * (1 - z)
    return z


def out_of_step(x, rng):
    rng.gamma(x[0], size=30)  # Rejections take more or fewer numbers as the shape moves.
    return x[0] + rng.normal()


JUMPING = {
    "a coin": (lambda x, r: x[0] ** 2 - 3 * (r.random() < x[0]), [0.5], SHARE),
    "a rare coin": (lambda x, r: x[0] ** 2 + r.normal() + (r.random() < x[0]), [0.02], FREE),
    "a rare path": (
        lambda x, r: x[0] + r.normal() + 30 * (r.random() < 0.02 and r.normal(x[0], 0.3) > 1),
        [1.0],
        FREE,
    ),
    "a small jump on a trend": (
        lambda x, r: 1e3 * np.exp(x[0]) + (r.random() < x[0]),
        [0.5],
        SHARE,
    ),
    "a jump among kinks": (lambda x, r: waits(x, r) + 5 * (r.random() < x[0]), [0.5], (0, 0.9)),
    "a staircase": (lambda x, r: (round(x[0]) - 5) ** 2, [3.0], (1, 10)),
    "a fine staircase": (lambda x, r: round(x[0], 4) + x[0] ** 2, [3.0], FREE),
    "a Poisson draw": (lambda x, r: r.poisson(x[0]) - x[0] ** 2, [3.0], POSITIVE),
    "a binomial draw": (lambda x, r: r.binomial(1000, x[0]) + 100 * x[0] ** 2, [0.3], SHARE),
    "a sharp count": (lambda x, r: x[0] * (r.normal(100, 2, 500) > x[0]).mean(), [100.0], (0, 200)),
    "chaos": (lambda x, r: logistic_map(x, r, 100), [1.0], FREE),
    "a generator out of step": (out_of_step, [2.0], POSITIVE),
    "one of 1,000": (
        lambda x, r: np.abs(x - r.random(1000)).sum() + (r.random() < x[7]),
        [0.5] * 1000,
        SHARE,
    ),
    "a sum of 1,000": (lambda x, r: x @ x + (r.normal(600, 30) < x.sum()), [0.5] * 1000, SHARE),
}
CONTINUOUS = {
    "Rosenbrock": (lambda x, r: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, [-1.2, 1], FREE),
    "a wave": (lambda x, r: math.sin(9 * x[0] + r.random()), [1.0], FREE),
    "a pole": (lambda x, r: r.random() * x[0] / (1 - x[0]), [0.5], POSITIVE),
    "a kink": (lambda x, r: 5 * min(r.normal(1, 0.3), x[0]) - 2 * x[0], [1.0], POSITIVE),
    "many kinks": (waits, [0.5], (0, 0.9)),
    "a steep rise": (lambda x, r: math.tanh(1000 * (x[0] - r.random())), [0.5], SHARE),
    "a far wall": (lambda x, r: (x[0] - r.normal()) ** 2 + 100 * (x[0] > 2), [1.0], FREE),
    "a large offset": (lambda x, r: 1e9 + r.random() * x[0] ** 2, [1.0], FREE),
    "a narrow domain": (lambda x, r: r.random() * math.sqrt(1.1 - x[0]), [1.0], FREE),
    "a series": (lambda x, r: np.maximum(r.normal(*x, 50).cumsum(), 0), [0.1, 1], POSITIVE),
    "the largest of 20": (lambda x, r: (x * r.exponential(size=20)).max(), [1.0] * 20, POSITIVE),
}


def simulation_of(function, start, bounds):
    """Return a simulation that has nothing but `parameters` and `run`."""

    def run(x, seeds):
        rows = zip(np.broadcast_to(x, (len(seeds), len(start))), seeds, strict=True)
        return {"y": np.array([function(row, np.random.default_rng(s)) for row, s in rows], float)}

    return SimpleNamespace(parameters=[sg.Parameter("x", start, *bounds)], run=run)


def looked_at(function, start, bounds, seeds):
    simulation, x, test = (
        simulation_of(function, start, bounds),
        np.array(start, float),
        Continuity(),
    )
    baseline = Baseline(simulation.run(x, seeds), 1e-3 * len(seeds))
    return test.find_jumps(simulation, x, ["y"], seeds, baseline), test.runs


@pytest.mark.parametrize("name", JUMPING)
def test_a_jump_is_found(name):
    assert looked_at(*JUMPING[name], range(200))[0] == {"y"}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_function_passes_in_few_runs(name):
    found, runs = looked_at(*CONTINUOUS[name], range(200))
    differences = 200 * (2 * len(CONTINUOUS[name][1]) + 1)
    assert not found and runs < 110 + 0.12 * differences


@pytest.mark.parametrize("seed", range(20))
def test_random_kinked_curves_jump_only_with_a_step_added(seed):
    random = np.random.default_rng(seed)
    width = int(random.integers(1, 6))
    mix, power = random.normal(size=(4, width)), random.uniform(1, 3)

    def curve(x, rng):
        z = mix @ x + rng.normal(size=4)
        return abs(z[0]) ** power + math.sin(z[1]) + max(z[2], z[3])

    def stepped(x, rng):
        return curve(x, rng) + 0.2 * (rng.normal(1, 0.5) < x[-1])

    start = random.uniform(0.5, 1.5, width)
    assert not looked_at(curve, start, FREE, range(100))[0]
    assert looked_at(stepped, start, FREE, range(100))[0]


def test_a_function_names_its_own_outputs_that_jump_and_counts_its_runs():
    calls = []

    def function(p, rng):
        calls.append(p.size)
        time = rng.exponential(p.mean)
        return {"time": p.size * time, "late": [time > 1, time > 2], "fixed": 1.0}

    starts = {"mean": 1.0, "size": sg.Param(3, bounds=(1, 9), integer=True)}
    simulation = sg.Problem(function, start=starts, minimize="time").simulation
    assert isinstance(simulation, FindsJumps) and isinstance(simulation, MakesExtraRuns)
    assert simulation.known_jumps() is None
    calls.clear()
    before, x, names = simulation.extra_runs(), np.array([1.0, 3.0]), ["time", "late", "fixed"]
    # What was never seen to change may yet jump.
    assert simulation.find_jumps(x, names, range(12), None) == {"late", "fixed"}
    assert simulation.extra_runs() - before == len(calls) and set(calls) == {3}
    calls.clear()
    assert simulation.find_jumps(x, names, range(12), None) == simulation.known_jumps()
    assert not calls


def test_a_jump_that_begins_far_from_the_first_point_is_found_there():
    simulation = simulation_of(lambda x, r: x[0] - 9 * (x[0] > r.uniform(50, 100)), [1.0], FREE)
    test = Continuity()
    assert not test.find_jumps(simulation, np.array([1.0]), ["y"], range(12), None)
    assert test.find_jumps(simulation, np.array([70.0]), ["y"], range(12), None)


def test_a_rare_path_that_a_search_met_between_two_surveys_is_followed():
    def function(x, rng):
        return x[0] + rng.normal() + 99 * (rng.random() < 0.004 and x[0] > rng.normal(0.8, 0.1))

    simulation, x, test = simulation_of(function, [1.0], FREE), np.array([1.0]), Continuity()
    found = []
    for seeds in np.arange(1600).reshape(-1, 4).tolist():
        baseline = Baseline(simulation.run(x, seeds), 1e-3)
        found.append(bool(test.find_jumps(simulation, x, ["y"], seeds, baseline)))
    assert not found[0] and found[-1] and test.runs < 0.15 * 3 * 1600
