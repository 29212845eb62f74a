"""Problems inside the real SimOpt."""

import copy
import pickle

import numpy as np
import pytest
from mrg32k3a.mrg32k3a import MRG32k3a
from pytest import approx
from simopt.base import ConstraintType, Solution
from simopt.experiment_base import ProblemSolver

import simgrad as sg
from simgrad import traffic
from simgrad.simopt import as_simopt
from support import toys


def simulated(problem, substream=0, count=4):
    solution = Solution(problem.factors["initial_solution"], problem)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, substream, 0])])
    problem.simulate(solution, count)
    return solution


def test_an_experiment_runs_in_worker_processes_and_improves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = as_simopt(sg.models.activity_network(), budget=1500)
    experiment = ProblemSolver(solver_name="ADAM", problem=problem, create_pickle=False)
    assert not experiment.check_compatibility()
    experiment.run(2, n_jobs=2)
    experiment.post_replicate(30)
    first, second = experiment.all_est_objectives
    assert first[0] > 45 and max(first[-1], second[-1]) < 21 and first[-1] != second[-1]


def test_simopts_streams_decide_the_runs_and_it_gets_our_gradient():
    def square(p, rng):
        return (p.a - rng.normal()) ** 2

    problem = as_simopt(sg.Problem(sg.events.EventModel(square, {"a": 9.0}), minimize="value"))
    first, again, other = (simulated(problem, substream) for substream in (0, 0, 1))
    values = first.objectives[:4, 0]
    assert np.array_equal(values, again.objectives[:4, 0])
    assert len({*values, *other.objectives[:4, 0]}) == 8
    assert first.objectives_gradients_mean[0] == approx(2 * np.sqrt(values).mean())


@pytest.mark.parametrize(
    "make",
    [
        lambda: sg.models.grid(size=2, steps=100),
        lambda: sg.models.queue(customers=50),
        lambda: sg.Problem(sg.models.Sir(population=200), minimize="ill", steps=5),
        lambda: sg.Problem(traffic.grid(1, 1).simulation(), minimize="mean_delay_s"),
        lambda: sg.Problem.from_function(lambda x, rng: x[0] * rng.normal(), [1.0]),
    ],
    ids=["grid", "queue", "traced", "traffic", "function"],
)
def test_any_problem_survives_copies_and_pickles(make):
    problem = as_simopt(make())
    own = simulated(problem, count=2)
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        found = simulated(twin, count=2)
        assert np.array_equal(found.objectives_mean, own.objectives_mean)
        assert np.array_equal(found.objectives_gradients_mean, own.objectives_gradients_mean)


def test_constraints_and_the_sense_are_passed_on():
    queue = sg.models.queue(customers=50).simulation
    limited = sg.Problem(queue, maximize="cost", constraints=[sg.OutputConstraint("wait", high=2)])
    problem, wait = as_simopt(limited), as_simopt(sg.Problem(queue, minimize="wait"))
    assert (problem.minmax, problem.constraint_type) == ((1,), ConstraintType.STOCHASTIC)
    assert simulated(problem).stoch_constraints_mean == approx(simulated(wait).objectives_mean - 2)
    plane = sg.LinearConstraint([1, 1], high=1)
    flat = as_simopt(toys.problem(toys.bowl(1.0), np.zeros(2), constraints=[plane]))
    assert [flat.check_deterministic_constraints(x) for x in ((0, 1), (1, 1))] == [True, False]
