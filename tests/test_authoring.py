"""What a user can write in a model, and what they get back."""

import pickle

import networkx
import numpy as np
import pytest
import scipy.sparse
from pytest import approx

import simgrad as sg
from support.traced import Once, Sir


def value_of(function, *starts, **options):
    return sg.run(Once(function, *starts), **options)["y"][0, 0]


def test_the_exact_sir_agrees_with_one_that_infects_along_each_edge():
    graph = networkx.gnm_random_graph(500, 1500, seed=0)
    sources, targets = np.array(networkx.DiGraph(graph).edges).T
    random, curves = np.random.default_rng(0), np.zeros((600, 41))
    for curve in curves:
        stage = (random.random(500) < 0.02).astype(int)
        for t in range(41):
            curve[t] = np.sum(stage == 1)
            passes = (
                (stage[sources] == 1) & (stage[targets] == 0) & (random.exponential(10, 3000) < 1)
            )
            stage[(stage == 1) & (random.random(500) < 0.1)] = 2
            stage[targets[passes]] = 1
    ours = sg.run(Sir(sg.Graph.from_networkx(graph)), 40, replications=600)["ill"]
    errors = np.sqrt((ours.var(0) + curves.var(0)) / 600)
    assert np.abs((ours.mean(0) - curves.mean(0)) / errors).max() < 3.5


def test_a_draw_without_a_size_is_one_per_agent_and_with_an_empty_size_one_for_all():
    each = value_of(lambda rng: np.ones(1000) * (1 - 2 * rng.bernoulli(0.5)))
    shared = value_of(lambda rng: np.ones(1000) * rng.normal(size=()))
    assert abs(each.mean()) < 0.15 and len(set(shared)) == 1


def test_a_timer_draws_for_each_agent_and_births_draw_one_count():
    waits = value_of(lambda rng: sg.Timer(1000, 4).set(1, rng.integers(1, 5)).tick().rings)
    born = value_of(lambda rng: sg.births(np.zeros(1000), rng.integers(100, 900)))
    assert waits.mean() == approx(0.25, abs=0.06) and (np.diff(born) <= 0).all()


def test_a_new_draw_leaves_named_ones_and_those_of_other_kinds_alone():
    plain = value_of(lambda rng: rng.normal(size=9, name="a") + rng.uniform(size=9))
    more = value_of(
        lambda rng: 0 * rng.normal(size=9) + rng.normal(size=9, name="a") + rng.uniform(size=9)
    )
    assert plain.tolist() == more.tolist()


MATRIX = np.array([[0, 2.0, 0], [0, 0, 0], [1, -3, 5]])
X = np.array([1.0, 10, 100])


@pytest.mark.parametrize(
    ("graph", "matrix"),
    [
        (sg.Graph([(0, 1), (1, 0), (2, 1), (2, 2)]), [[0, 1, 0], [1, 0, 1], [0, 1, 1]]),
        (sg.Graph([(0, 1)], 3, weights=[2], directed=True), [[0, 0, 0], [2, 0, 0], [0, 0, 0]]),
        (sg.Graph([], 3), np.zeros((3, 3))),
        (sg.Graph([(0, 1), (2, 1), (2, 0)], (3, 2)), [[0, 0, 1], [1, 0, 1]]),
        (sg.Graph([(0, 1), (1, 2)], (2, 3)).reversed(), [[0, 1, 0], [0, 0, 1]]),
        (sg.Graph.from_scipy(scipy.sparse.csc_matrix(MATRIX)), MATRIX),
        (
            sg.Graph.from_networkx(
                networkx.from_numpy_array(MATRIX.T, create_using=networkx.DiGraph)
            ),
            MATRIX,
        ),
        (
            sg.Graph.from_networkx(networkx.Graph([(2, 0), (2, 1)])),
            [[0, 0, 1], [0, 0, 1], [1, 1, 0]],
        ),
        (
            sg.Graph.from_networkx(networkx.Graph([("c", "a"), ("c", "b")])),
            [[0, 1, 1], [1, 0, 0], [1, 0, 0]],
        ),
    ],
)
def test_a_neighbour_sum_is_the_product_with_its_matrix(graph, matrix):
    assert value_of(lambda rng, x: graph.sum(x), X) == approx(np.dot(matrix, X))
    simulation = sg.trace(Once(lambda rng, x: graph.sum(x).sum(), X))
    assert simulation.vjp(X, [0], {"y": [1, 0]})[1][0] == approx(np.sum(matrix, axis=0))


@pytest.mark.parametrize("wrap", [True, False])
@pytest.mark.parametrize("shape", [(4, 5), (2, 2)])
def test_a_stencil_is_a_correlation(shape, wrap):
    random = np.random.default_rng(0)
    cells, stencil = random.random((*shape, 2)), random.random((3, 5))
    wanted = scipy.ndimage.correlate(cells, stencil[..., None], mode="wrap" if wrap else "constant")
    assert value_of(
        lambda rng, x: sg.Graph.grid(*shape, stencil, wrap=wrap).sum(x), cells
    ) == approx(wanted)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"edges": [(0, 5)], "n": 3}, "edge 0 names node 5"),
        ({"edges": [(0, -1)]}, "edge 0 names node -1"),
        ({"edges": [("a", "b")]}, "from_networkx"),
        ({"edges": [(0, 1, 2)]}, "weights="),
        ({"edges": [(0, 1.5)]}, "whole numbers"),
        ({"edges": [(0, 1)], "weights": [np.nan]}, "finite weight"),
        ({"edges": [(0, 1), (1, 0)], "weights": [1, 2]}, "linked twice"),
    ],
)
def test_a_bad_edge_list_is_refused(arguments, message):
    with pytest.raises(sg.InputError, match=message):
        sg.Graph(**arguments)


class Alarms(sg.Model):
    steps = 6
    wait = sg.Param([0.2, 2.5, 9.0])

    def start(self, rng):
        return sg.State(timer=sg.Timer(3, longest=4), past=sg.Window(0, 3))

    def step(self, s, t, rng):
        timer = s.timer.tick().set(t == 0, self.wait)
        return s.replace(timer=timer.cancel((t == 2) * np.array([0, 0, 1])), past=s.past.push(t))

    def observe(self, s):
        return {
            "rings": s.timer.rings,
            "running": s.timer.running,
            "past": s.past.stack(),
            "mean": s.past.mean(),
        }


def test_timers_ring_on_time_and_windows_hold_the_past():
    out = sg.run(Alarms())
    assert np.argwhere(out["rings"][0]).tolist() == [[2, 0], [4, 1]]
    assert out["running"][0].sum(axis=0).tolist() == [1, 3, 2]
    assert (out["past"][0, -1].tolist(), out["mean"][0, -1]) == ([5, 4, 3], 4)


def test_a_timers_length_has_a_gradient():
    problem = sg.Problem(
        Alarms(), minimize=lambda out: out["running"][:, 1].sum(), mode=sg.smooth(2)
    )
    assert problem.value_and_grad(problem.start, [0]).grad[1] == approx(0.9, abs=0.1)


class Colony(sg.Model):
    steps = 10
    fertility = sg.Param(0.2, bounds=(0, 1))

    def start(self, rng):
        return sg.State(alive=np.arange(3000) < 200, family=np.arange(3000) < 50)

    def step(self, s, t, rng):
        parents = s.alive * rng.bernoulli(self.fertility)
        alive = s.alive * rng.bernoulli(0.9)
        born = sg.births(alive, parents.sum())
        return sg.State(
            alive=alive + born, family=alive * s.family + sg.inherit(s.family, parents, born)
        )


def test_births_and_deaths_give_the_mean_growth_and_its_gradient():
    out = sg.run(Colony(), replications=200)
    assert (out["alive"][:, -1].mean(), out["family"][:, -1].mean()) == approx(
        (200 * 1.1**10, 50 * 1.1**10), rel=0.04
    )
    problem = sg.Problem(Colony(), maximize="alive")
    assert problem.value_and_grad([0.2], range(200)).grad[0] == approx(2000 * 1.1**9, rel=0.08)


def test_births_stop_when_there_is_no_room():
    assert value_of(lambda rng, n: sg.births([1, 0, 1, 0], np.rint(n)), 7.0).tolist() == [
        0,
        1,
        0,
        1,
    ]


def test_whole_numbers_and_the_time_are_compared_sharply_in_a_smooth_run():
    class Counts(Once):
        def step(self, s, t, rng):
            nobody = rng.bernoulli(self.arguments[0] * 1e-9, 5).sum()
            return sg.State(y=np.stack([nobody > 0, nobody >= 0, t >= 0, t > 0]))

    out = sg.run(Counts(lambda rng, p: np.zeros(4), 1.0), mode=sg.smooth(32))
    assert out["y"][0, 1] == approx([0, 1, 1, 0], abs=1e-6)


class Buy(sg.Substep):
    keenness = sg.Param(0.5, bounds=(0, 1))

    def observe(self, s, t):
        return s.shops.stock > 0

    def choose(self, seen, t, rng):
        return seen[np.arange(100) % 2] * rng.bernoulli(self.keenness)

    def transition(self, s, action, t, rng):
        sold = sg.sum_by(action, np.arange(100) % 2)
        return s.replace(
            people=s.people.replace(bought=action), shops=sg.State(stock=s.shops.stock - sold)
        )


class Town(sg.Model):
    steps, dt = 3, 0.5

    def __init__(self):
        self.substeps = {
            "weather": lambda s, t, rng: s.replace(rain=rng.bernoulli(0.5)),
            "buy": Buy(),
        }

    def start(self, rng):
        return sg.State(
            people=sg.State(bought=np.zeros(100)), shops=sg.State(stock=[500, 0]), rain=0
        )


def test_substeps_bring_their_parameters_and_can_be_swapped():
    before = sg.run(Town(), parameters={"buy.keenness": 0.3})
    after = sg.run(Town().swap(weather=lambda s, t, rng: s), parameters={"buy.keenness": 0.3})
    assert before["people.bought"].tolist() == after["people.bought"].tolist()
    assert before["shops.stock"][0, -1] == 500 - before["people.bought"].sum() > 420
    with pytest.raises(sg.InputError, match="only weather, buy"):
        Town().swap(sell=Buy())


def test_results_are_arrays_a_frame_and_a_plot(tmp_path):
    out = sg.run(sg.models.Opinion(6, 2), 4, replications=3)
    frame = out.frame()
    assert list(frame) == ["utility", "shares[0]", "shares[1]", "mean_utility"]
    assert frame.loc[(2, 3.0), "shares[1]"] == out["shares"][2, 3, 1]
    assert sg.run(Town()).times.tolist() == [0, 0.5, 1, 1.5]
    utility, shares = out.plot(tmp_path / "run.png", band=1.0).axes
    assert utility.lines[0].get_ydata() == approx(out["utility"].mean(axis=0))
    assert utility.collections[0].get_paths()[0].vertices[:, 1].max() == out["utility"].max()
    assert len(shares.lines) == 2 and (tmp_path / "run.png").stat().st_size


def test_a_warm_up_is_left_out_of_the_objective():
    problem = sg.Problem(Alarms(), minimize=lambda out: out["past"][:, 0].sum()).with_warmup(4)
    assert problem.value(problem.start, [0]).value == 3 + 4 + 5


def test_a_problem_survives_pickling():
    problem = sg.Problem(Sir(sg.Graph.random(200, 4)), steps=20, minimize="ill")
    wanted = problem.value(problem.start, range(3))
    assert pickle.loads(pickle.dumps(problem)).value(problem.start, range(3)) == wanted


def test_an_eager_run_can_print_and_branch(capsys):
    class Talks(Alarms):
        def step(self, s, t, rng):
            if t == 2:
                print(s.timer.running, f"{s.past[0]:.1f}", np.asarray(s.timer.rings).sum())
            return super().step(s, t, rng)

    sg.run(Talks(), eager=True)
    assert capsys.readouterr().out == "[0. 1. 1.] 1.0 1.0\n"


def test_a_longer_gap_between_doses_saves_lives_only_if_the_first_dose_works():
    def deaths(gap, efficacy):
        model = sg.models.AgedSeirm(5000, supply=0.006, gap=gap)
        parameters = {"transmission.first_dose": efficacy, "progression.mortality": 0.05}
        return sg.run(model, replications=40, parameters=parameters)["total_deaths"].mean()

    assert deaths(84, 0.95) < 0.9 * deaths(21, 0.95)
    assert deaths(84, 0.1) > 1.1 * deaths(21, 0.1)
