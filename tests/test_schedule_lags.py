"""Links of all kinds, with lags and on summaries, against a forward pass written for the test."""

import functools
import math
import random
from dataclasses import dataclass

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog

import simgrad as sg
from simgrad._schedule.diagram import PrecedenceDiagram
from simgrad._schedule.reader import read_schedule
from simgrad._schedule.task_table import TableOptions


@dataclass
class Network:
    """Rows in the order of their outline. A link is (before, after, kind, lag, percent)."""

    levels: list
    durations: dict
    links: list

    def below(self, row):
        end = next(
            (r for r in range(row + 1, len(self.levels)) if self.levels[r] <= self.levels[row]),
            len(self.levels),
        )
        return range(row + 1, end)

    def table(self, durations=None):
        rows = range(len(self.levels))
        cells = [[] for _ in rows]
        for before, after, kind, lag, percent in self.links:
            amount = f"{percent:+d}%" if percent else f"{lag:+.2f} days" if lag else ""
            cells[after].append(f"{before + 1}{kind}{amount}")
        return {
            "ID": [row + 1 for row in rows],
            "Name": [f"task {row}" for row in rows],
            "Duration": [(durations or self.durations).get(row, "") for row in rows],
            "Predecessors": [",".join(own) for own in cells],
            "Outline Level": self.levels,
        }

    def makespan(self, durations, delayed=None):
        """Each duration is a number or an array. `delayed` ends a little later than it could."""

        def latest(row, end):
            times = [0.0]
            for before, after, kind, lag, percent in self.links:
                if after == row and kind[1] == end:
                    start, finish = span(before)
                    lag += percent / 100 * (finish - start)
                    times.append((start if kind[0] == "S" else finish) + lag)
            return functools.reduce(np.maximum, times)

        @functools.cache
        def span(row):
            if row not in durations:
                starts, finishes = zip(*map(span, self.below(row)), strict=True)
                finish = functools.reduce(np.maximum, finishes, latest(row, "F"))
                return functools.reduce(np.minimum, starts), finish
            holders = [row, *(own for own in range(row) if row in self.below(own))]
            start = functools.reduce(np.maximum, [latest(own, "S") for own in holders])
            start = np.maximum(start, latest(row, "F") - durations[row]) + 1e-6 * (row == delayed)
            return start, start + durations[row]

        return functools.reduce(np.maximum, [span(row)[1] for row in range(len(self.levels))])


def network(seed, summaries=True, percents=True):
    rng = random.Random(seed)
    levels = [1]
    for _ in range(rng.randint(5, 14)):
        levels.append(rng.randint(max(1, levels[-1] - 2), levels[-1] + 1) if summaries else 1)
    made = Network(levels, {}, [])
    for row in range(len(levels)):
        if not made.below(row):
            made.durations[row] = rng.uniform(1, 12)
        earlier = [own for own in range(row) if row not in made.below(own)]
        for before in rng.sample(earlier, min(len(earlier), rng.choice((0, 1, 1, 2, 3)))):
            lag, percent = rng.choice(
                [(0, 0), (round(rng.uniform(-6, 8), 2), 0), (0, percents * rng.randint(-80, 80))]
            )
            made.links.append((before, row, rng.choice(("FS", "SS", "FF", "SF")), lag, percent))
    return made


def scheduled(table, **settings):
    return sg.schedule(table, **{"replications": 2, "progress": False} | settings)


def test_lengths_and_sensitivities_at_fixed_durations_are_those_of_a_forward_pass():
    slopes = []
    for seed in range(200):
        made = network(seed)
        found = scheduled(made.table(), distribution="fixed")
        length = made.makespan(made.durations)
        assert found.critical_path_length == approx(length) == found.mean_makespan, seed
        assert [task.task for task in found.tasks] == [str(row + 1) for row in made.durations]
        for task, (row, mean) in zip(found.tasks, made.durations.items(), strict=True):
            longer = made.makespan(made.durations | {row: mean + 1e-6})
            assert task.sensitivity == approx((longer - length) / 1e-6, abs=1e-5), (seed, row)
            slopes.append(task.sensitivity)
    assert min(slopes) <= -1 and any(0 < slope < 1 for slope in slopes)


def test_a_finished_project_has_its_planned_length_in_each_replication():
    for seed in range(40):
        made = network(seed)
        found = scheduled(made.table() | {"% Complete": [100] * len(made.levels)})
        assert found.mean_makespan == approx(made.makespan(made.durations)), seed
        assert not any(task.sensitivity for task in found.tasks)


def test_a_task_is_critical_if_it_has_no_float():
    for seed in range(100):
        made = network(seed, summaries=False)
        found = scheduled(made.table(), distribution="fixed")
        length = made.makespan(made.durations)
        for row, task in enumerate(found.tasks):
            delays_the_end = made.makespan(made.durations, row) > length + 1e-7
            assert task.critical == delays_the_end == task.criticality, (seed, row)


@pytest.mark.parametrize("seed", range(6))
def test_sensitivities_are_the_finite_differences_of_the_mean_makespan(seed):
    made = network(seed)
    found = scheduled(made.table(), replications=500)
    for task, (row, mean) in zip(found.tasks, made.durations.items(), strict=True):
        low, high = (
            scheduled(made.table(made.durations | {row: mean + step}), replications=500)
            for step in (-1e-6, 1e-6)
        )
        slope = (high.mean_makespan - low.mean_makespan) / 2e-6
        assert task.sensitivity == approx(slope, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_chances_are_those_of_a_simulation_in_numpy(seed):
    made, count = network(seed, summaries=seed % 2), 20_000
    rng, sigma = np.random.default_rng(seed), math.sqrt(math.log(1.09))
    drawn = {
        row: mean * rng.lognormal(-(sigma**2) / 2, sigma, count)
        for row, mean in made.durations.items()
    }
    ends = made.makespan(drawn)
    found = scheduled(made.table(), replications=count, deadline=float(np.quantile(ends, 0.7)))
    assert found.mean_makespan == approx(ends.mean(), abs=6 * found.stderr)
    assert found.on_time_probability == approx(0.7, abs=0.02)
    if not seed % 2:
        shares = [np.mean(made.makespan(drawn, row) > ends + 1e-7) for row in drawn]
        assert [task.criticality for task in found.tasks] == approx(shares, abs=0.02)


def least_makespan(made, costs, budget):
    """A linear program in the starts, the durations and the makespan."""
    count = len(made.durations)
    means, unit = np.array(list(made.durations.values())), np.eye(2 * count + 1)

    def time(row, end):
        return unit[row] + (end == "F") * unit[count + row]

    rows = [time(row, "F") - unit[-1] for row in range(count)]
    rows += [time(a, kind[0]) - time(b, kind[1]) for a, b, kind, _, _ in made.links]
    limits = [0] * count + [-link[3] for link in made.links]
    bounds = [(0, None)] * count + [(mean / 2, mean) for mean in means] + [(0, None)]
    spent = -costs @ unit[count:-1]
    return linprog(unit[-1], [*rows, spent], [*limits, budget - costs @ means], bounds=bounds).fun


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_buys_what_a_linear_program_finds(seed):
    made = network(seed, summaries=False, percents=False)
    costs = np.random.default_rng(seed).uniform(1, 5, len(made.levels))
    table = made.table() | {"Cost per day": costs}
    found = scheduled(table, distribution="fixed", budget=12)
    cuts = {int(cut.task) - 1: cut.shorten_by for cut in found.shortening.tasks}
    after = made.makespan({row: mean - cuts.get(row, 0) for row, mean in made.durations.items()})
    gain = found.critical_path_length - least_makespan(made, costs, 12)
    assert found.shortening.spent <= 12 + 1e-9
    assert found.shortening.mean_makespan == approx(after)
    assert found.shortening.gain == approx(gain, rel=0.03) and gain > 1


def test_a_task_that_delays_the_project_when_shortened_is_left_alone():
    table = {
        "ID": [1, 2, 3],
        "Duration": [20, 5, 15],
        "Predecessors": ["", "1FF", "2SS"],
        "Cost per day": [100, 1, 100],
    }
    found = scheduled(table, distribution="fixed", budget=200)
    assert found.critical_path_length == 30
    assert [task.sensitivity for task in found.tasks] == [1, -1, 1]
    assert "2" not in [cut.task for cut in found.shortening.tasks]
    assert found.shortening.gain == approx(2, abs=0.01)
    assert "-1.000" in str(found) and "-" * 20 in str(found)


@pytest.mark.parametrize(
    ("link", "length"), [("1FS-30", 10), ("1SF", 10), ("1FF-8", 10), ("1SS+1", 10), ("1SS+8", 14)]
)
def test_no_task_starts_before_the_project_which_ends_with_its_last(link, length):
    table = {"ID": [1, 2, 3], "Duration": [10, 4, 2], "Predecessors": ["", link, "2"]}
    assert scheduled(table).critical_path_length == length
    table["Duration"][2] = 20
    assert scheduled(table).critical_path_length == 24 + {"1SS+1": 1, "1SS+8": 8}.get(link, 0)


def test_each_of_two_equally_long_paths_is_critical():
    table = {
        "task": list("abcd"),
        "duration": [0.1, 0.2, 0.3, 0.2],
        "predecessors": ["", "a", "", ""],
    }
    assert [task.critical for task in scheduled(table).tasks] == [True, True, True, False]


def test_links_between_large_summaries_cost_no_more_than_their_rows():
    size = 500
    table = {
        "ID": range(1, 2 * size + 1),
        "Duration": ["", *[3] * (size - 1)] * 2,
        "Predecessors": [""] * size + ["1FS+2,1SS"] + [""] * (size - 1),
        "Outline Level": [1, *[2] * (size - 1)] * 2,
    }
    diagram = PrecedenceDiagram(read_schedule(table, TableOptions()))
    assert diagram.critical_path().makespan == 8
    assert sum(len(terms) for _, _, terms in diagram._events.values()) < 6 * 2 * size


def test_an_outline_may_be_deeper_than_pythons_stack():
    depth = 1500
    table = {
        "ID": range(1, depth + 2),
        "Duration": [2, *[""] * (depth - 1), 3],
        "Predecessors": ["", "1", *[""] * (depth - 1)],
        "Outline Level": [1, *range(1, depth + 1)],
    }
    assert scheduled(table).critical_path_length == 5


def test_threads_change_no_bit():
    one, two = (scheduled(network(1).table(), replications=999, threads=n) for n in (1, 2))
    assert (one.tasks, one.quantiles) == (two.tasks, two.quantiles)
