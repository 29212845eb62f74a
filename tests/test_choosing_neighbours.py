"""The least, the greatest and a random neighbour, in each kind of graph, against all pairs."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import simgrad as sg
from support.traced import Step, gradient, result

N = 24
RANDOM = np.random.default_rng(0)
POINTS = RANDOM.uniform(0, 6, (N, 2))
APART = np.linalg.norm(POINTS[None] - POINTS[:, None], axis=2) + np.diag(np.full(N, np.inf))
ENDS = np.unique(np.sort(RANDOM.integers(N, size=(25, 2))), axis=0)
WEIGHTS = RANDOM.integers(4, size=len(ENDS))
ONE_WAY = np.zeros((N, N))
ONE_WAY[ENDS[:, 1], ENDS[:, 0]] = WEIGHTS
BOTH_WAYS = np.maximum(ONE_WAY, ONE_WAY.T)
# Each has a graph that the time makes traced, and its weights by target and source.
GRAPHS = {
    "within": (lambda t: sg.Graph.within(POINTS + t, 1.2), 1.0 * (APART <= 1.2)),
    "nearest": (
        lambda t: sg.Graph.nearest(POINTS + t, 3),
        1.0 * (APART.argsort().argsort() < 3),
    ),
    "fixed": (lambda t: sg.Graph(ENDS, N, weights=WEIGHTS), BOTH_WAYS),
    "empty": (lambda t: sg.Graph([], N), np.zeros((N, N))),
    "rewired": (lambda t: sg.Graph.from_links(*(ENDS.T + t), N, weights=WEIGHTS), BOTH_WAYS),
    "directed": (
        lambda t: sg.Graph.from_links(*(ENDS.T + t), N, weights=WEIGHTS, directed=True),
        ONE_WAY,
    ),
}
kinds = pytest.mark.parametrize("kind", GRAPHS)


@kinds
@pytest.mark.parametrize("eager", [False, True])
def test_the_extremes_are_those_of_all_pairs(kind, eager):
    graph, weights = GRAPHS[kind]
    x = np.random.default_rng(1).integers(5, size=N) + 0.5

    def extremes(t, rng, p):
        g, values = graph(t), x * p
        return np.stack(
            [g.min(values), g.max(values, default=2), g.argmin(values), g.argmax(values)]
        )

    low, high = np.where(weights, x, np.inf), np.where(weights, x, -np.inf)
    picked = np.where(weights.any(1), [low.argmin(1), high.argmax(1)], np.arange(N))
    wanted = [low.min(1), np.where(weights.any(1), high.max(1), 2), *picked]
    assert result(extremes, (4, N), eager=eager).tolist() == np.array(wanted).tolist()


@kinds
def test_the_least_value_has_its_derivative(kind):
    graph, weights = GRAPHS[kind]
    x, cotangent = np.random.default_rng(2).normal(size=(2, N))
    model = Step(lambda t, rng, p: graph(t).min(p, default=9), N, p=x)
    least = np.where(weights, x, np.inf).argmin(1)
    assert gradient(model, cotangent) == approx(np.bincount(least, cotangent * weights.any(1), N))


@kinds
def test_a_neighbour_is_chosen_in_proportion_to_its_weight(kind):
    graph, weights = GRAPHS[kind]
    model = Step(lambda t, rng, p: graph(t).choice(rng), N)
    chosen = sg.run(model, replications=600)["y"][:, 1].astype(int)
    counts = np.array([np.bincount(own, minlength=N) for own in chosen.T])
    weights = np.where(weights.any(1, keepdims=True), weights, np.eye(N))
    expected = 600 * weights / weights.sum(1, keepdims=True)
    assert not counts[weights == 0].any()
    assert stats.chisquare(counts[weights > 0], expected[weights > 0])[1] > 0.001


def test_values_and_weights_for_each_pair_pick_a_neighbour():
    def picks(t, rng, p):
        near = sg.Graph.within(POINTS + t, 9)
        is_nearest = near.distances == near.min(near.distances)[near.targets]
        only_odd = sg.where(near.sources % 2, near.distances, np.inf)
        return np.stack([near.choice(rng, is_nearest), near.argmin(only_odd)])

    odd = 2 * APART[:, 1::2].argmin(1) + 1
    assert result(picks, (2, N)).tolist() == [APART.argmin(1).tolist(), odd.tolist()]


@pytest.mark.parametrize("mode", [sg.exact, sg.smooth(5), sg.straight_through()])
def test_masks_that_parameters_move_leave_neighbours_out_in_every_mode(mode):
    def picks(t, rng, p):
        x, is_kept = np.arange(4.0), np.array([0.5, 0.6, 2]) > p
        cut = sg.Graph.from_links([1, 2, 3], 0, 4, weights=is_kept, directed=True)
        near = sg.Graph.within(x[:, None], 9)
        return np.stack([cut.argmin(x), near.min(x, among=x > 1.5 * p, default=7)])

    assert result(picks, (2, 4), mode=mode).tolist() == [[3, 1, 2, 3], [2, 2, 3, 2]]


def test_the_default_gradient_knows_that_a_pick_jumps():
    class Nearer(sg.Model):
        steps, minimize = 1, "y"
        place = sg.Param(0.0, scale=1.0)

        def start(self, rng):
            points = np.stack([self.place + rng.normal(size=()), -3.0, 3.0])[:, None]
            near = sg.Graph.within(points, 100)
            return sg.State(y=near.argmin(near.distances)[0])

        def step(self, s, t, rng):
            return s

    found = sg.gradient(Nearer(), runs=4000)
    assert abs(found.grad[0] - stats.norm.pdf(0)) < 3 * found.grad_stderr[0] < 0.2


@kinds
def test_a_neighbours_nan_is_not_hidden(kind):
    graph, weights = GRAPHS[kind]
    x = np.where(np.arange(N) == 8, np.nan, 1.0)
    found = result(lambda t, rng, p: np.isnan(graph(t).argmin(x * p)) * 1.0, N)
    assert found.tolist() == (weights[:, 8] > 0).tolist()


@pytest.mark.parametrize(
    ("pick", "message"),
    [
        (lambda rng: GRAPHS["fixed"][0](0).min(POINTS), "one number for each of the 24"),
        (lambda rng: GRAPHS["within"][0](0).min(POINTS), "one number for each agent"),
        (lambda rng: GRAPHS["fixed"][0](0).choice(rng, -1), "weight is negative"),
    ],
)
def test_a_mistake_names_its_line(pick, message):
    with pytest.raises(sg.ModelError, match=rf"test_choosing_neighbours.py, line \d+: .*{message}"):
        result(lambda t, rng, p: pick(rng), N)
