import numpy as np
import pytest
from pytest import approx

import simgrad as sg


class Savers(sg.Model):
    steps, dt = 11, 0.5
    rate = sg.Param(0.1, bounds=(0, 1))

    def __init__(self, every=1):
        self.record_every = every

    def start(self, rng):
        return sg.State(wealth=rng.uniform(size=6), age=np.arange(6))

    def step(self, s, t, rng):
        return s.replace(wealth=s.wealth * (1 + self.rate) + rng.normal(0, 0.1))

    def observe(self, s):
        return {"mean": s.wealth.mean(), "two": s.wealth[:2]}

    def observe_end(self, s):
        return {"wealth": s.wealth, "age": s.age, "richest": s.wealth.max()}

    def summarize(self, out):
        return {"all": out["mean"].sum() + (out["wealth"] ** 2).sum()}


@pytest.mark.parametrize("options", [{}, {"eager": True}, {"replications": 40}])
@pytest.mark.parametrize("every, steps", [(4, [0, 4, 8, 11]), (11, [0, 11]), (99, [0, 11])])
def test_the_rows_are_those_of_a_full_record(every, steps, options):
    full, less = sg.run(Savers(), **options), sg.run(Savers(every), **options)
    assert less.times.tolist() == [step / 2 for step in steps]
    for name in ("mean", "two"):
        assert (less[name] == full[name][:, steps]).all()
    assert less["wealth"].shape[1:] == (6,)
    assert (less["wealth"][:, :2] == full["two"][:, -1]).all()
    assert less["all"] == approx(less["mean"].sum(1) + (less["wealth"] ** 2).sum(1))


@pytest.mark.parametrize("objective", ["all", "richest", "mean", lambda out: out["wealth"][3]])
@pytest.mark.parametrize("every", [1, 4])
def test_gradients_agree_with_differences(objective, every):
    problem = sg.Problem(Savers(every), minimize=objective)
    high, low = (problem.value([0.1 + h], [0, 1]).value for h in (1e-6, -1e-6))
    assert problem.value_and_grad([0.1], [0, 1]).grad == approx([(high - low) / 2e-6], rel=1e-6)


def test_a_decision_at_the_end_is_seen():
    class Count(Savers):
        def observe_end(self, s):
            return {"wealth": s.wealth, "rich": (s.wealth > 1).sum()}

    assert sg.trace(Count()).dependence(["rich"]).decision
    assert not sg.trace(Count()).dependence(["all"]).decision


def test_a_warm_up_drops_the_rows_before_its_end():
    problem = sg.Problem(Savers(4), minimize=lambda out: out["mean"].sum()).with_warmup(5)
    full = sg.trace(Savers()).run([0.1], [7])["mean"][0]
    assert problem.value([0.1], [7]).value == approx(full[8] + full[11])


def test_a_run_that_pauses_shows_its_present():
    full, run = sg.trace(Savers()).run([0.1], [7]), sg.trace(Savers(4)).start([0.1], 7)
    run.advance(6)
    assert (run.observe()["mean"] == full["mean"][0, [0, 4, 6, 6]]).all()
    assert (run.observe()["wealth"][:2] == full["two"][0, 6]).all()
    run.advance(99)
    assert (run.observe()["mean"] == full["mean"][0, [0, 4, 8, 11]]).all()


def test_frames_and_the_table_tell_agents_from_times():
    pytest.importorskip("pandas")
    run = sg.run(Savers(4), replications=2)
    assert list(run.frame()) == ["mean", "two[0]", "two[1]", "richest", "all"]
    assert run.end_frame().loc[(1, 4)].to_dict() == {"wealth": run["wealth"][1, 4], "age": 4}
    assert next(line for line in repr(run).splitlines() if "wealth" in line).endswith("(2, 6)")
    assert [axes.get_xlabel() for axes in run.plot().axes] == ["time", "time", "", ""]


def test_a_calibration_takes_the_steps_that_its_data_need():
    class Growth(sg.Model):
        steps, record_every = 8, 5
        rate = sg.Param(0.1, bounds=(0, 1))

        def start(self, rng):
            return sg.State(size=1.0)

        def step(self, s, t, rng):
            return sg.State(size=s.size * (1 + self.rate))

    data, match = {"t": np.arange(9), "size": 1.3 ** np.arange(9)}, {"size": "size"}
    assert sg.calibrate(Growth(), data, match).parameters["rate"].estimate == approx(0.3, abs=0.01)
    with pytest.raises(sg.InputError, match="only some of its steps"):
        sg.calibrate(sg.trace(Growth()), data, match)


def test_an_example_is_replayed_at_the_recorded_times():
    found = sg.explore(Savers(4), {"rich": "mean > 1.5"}, replications=64)
    replayed = found.replay("rich", Savers(4))
    assert replayed.times[:2].tolist() == [0, 2]
    assert replayed["mean"].shape == (1, len(replayed.times))
    assert replayed["wealth"].mean() == approx(replayed["mean"][0, -1])
    assert replayed["mean"][0, -1] > 1.5


def test_mistakes_are_told():
    class Twice(Savers):
        def observe_end(self, s):
            return {"mean": s.wealth}

    with pytest.raises(sg.ModelError, match='observe has an output "mean" too'):
        sg.run(Twice())
    with pytest.raises(sg.InputError, match="record_every"):
        sg.run(Savers(0))
    with pytest.raises(sg.InputError, match='no scalar output "wealth"'):
        sg.Problem(Savers(), minimize="wealth")
