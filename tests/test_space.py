import numpy as np
import pytest
from pytest import approx

import simgrad as sg


def offsets_of(points, wrap):
    """By target, source and axis."""
    offsets = points[None] - points[:, None]
    for axis, side in enumerate(wrap if isinstance(wrap, tuple) else [wrap] * points.shape[1]):
        if side:
            offsets[..., axis] -= side * np.rint(offsets[..., axis] / side)
    return offsets


def seen_within(points, radius, wrap=None):
    distances = np.linalg.norm(offsets_of(points, wrap), axis=2)
    return (distances <= np.reshape(radius, (-1, 1))) & ~np.eye(len(points), dtype=bool)


class Once(sg.Model):
    """It gives what `function(points, rng)` does with traced points."""

    steps = 1

    def __init__(self, points, function, dtype="float64"):
        self.points, self.function, self.dtype = sg.Param(points), function, dtype

    def start(self, rng):
        return sg.State(found=self.function(self.points, rng))

    def step(self, s, t, rng):
        return s

    def observe(self, s):
        return {"found": s.found}


def found(points, function, **options):
    return sg.run(Once(points, function), **options)["found"][0, -1]


def cloud(seed):
    random = np.random.default_rng(seed)
    n, dimensions = random.integers(2, 120), random.integers(1, 4)
    points = random.uniform(-3, 13, (n, dimensions))
    if seed % 4 == 1:  # Far groups leave most cells empty.
        points += 1e7 * random.integers(-1, 2, (n, dimensions))
    if seed % 4 == 2:  # Whole numbers meet at one point, and at just the radius.
        points = np.rint(points)
    wraps = [None, 10, (10, None, 7)[:dimensions]]
    return points, random.choice([0, 0.3, 1, 2, 4, 8]), wraps[seed % 3]


@pytest.mark.parametrize("seed", range(36))
def test_neighbours_are_those_that_all_pairs_give(seed):
    points, radius, wrap = cloud(seed)
    values = np.random.default_rng(seed).normal(size=(len(points), 2))
    seen = seen_within(points, radius, wrap)

    def sums(points, rng=None):
        near = sg.Graph.within(points, radius, wrap=wrap)
        parts = near.degree, near.sum(values), near.mean(values[:, 0]), near.sum(near.distances)
        return np.column_stack(parts)

    distances = np.linalg.norm(offsets_of(points, wrap), axis=2)
    mean = seen @ values[:, 0] / seen.sum(1).clip(1)
    wanted = np.column_stack([seen.sum(1), seen @ values, mean, (seen * distances).sum(1)])
    assert found(points, sums) == approx(wanted, abs=1e-6)
    assert np.asarray(sums(points)) == approx(wanted, abs=1e-6)


def test_each_agent_has_its_own_radius_and_the_dead_take_no_part():
    random = np.random.default_rng(0)
    points, radii = random.uniform(0, 9, (80, 2)), random.uniform(0, 3, 80)
    alive = random.random(80) < 0.7
    seen = seen_within(points, radii, 9) & alive & alive[:, None]

    def degree(points, rng):
        return sg.Graph.within(
            sg.where(alive[:, None], points, np.nan), radii, 9, among=alive
        ).degree

    assert found(points, degree) == approx(seen.sum(1))


def test_no_neighbour_is_dropped_when_all_crowd_together():
    class Gather(sg.Model):
        steps = 12

        def start(self, rng):
            return sg.State(at=rng.uniform(-50, 50, size=(700, 2)))

        def step(self, s, t, rng):
            return sg.State(at=s.at / 2)

        def observe(self, s):
            return {"least": sg.Graph.within(s.at, 1).degree.min()}

    least = sg.run(Gather())["least"][0]
    assert (least[0], least[-1]) == (0, 699)


@pytest.mark.parametrize("seed", [0, 4, 8, 3, 7, 11])
def test_the_nearest_are_those_that_a_full_sort_gives(seed):
    points, _, wrap = cloud(seed)
    distances = np.linalg.norm(offsets_of(points, wrap), axis=2)
    k = min(3, len(points) - 1)

    def total(points, rng):
        near = sg.Graph.nearest(points, k, wrap=wrap)
        return near.sum(near.distances)

    for eager in (False, True):
        assert found(points, total, eager=eager) == approx(np.sort(distances)[:, 1 : k + 1].sum(1))


def test_the_nearest_of_few_or_of_equal_points_are_others():
    def others(points, rng):
        near = sg.Graph.nearest(points, 3, among=np.arange(9) < 7)
        few = sg.Graph.nearest(points, 3, among=np.arange(9) < 2)
        return np.stack([near.sum(near.sources != near.targets), few.degree])

    assert found(np.zeros((9, 2)), others).tolist() == [[3] * 7 + [0] * 2, [1] * 2 + [0] * 7]


PAYOFF = np.array([[3.0, 0.0], [5.0, 1.0]])
LAYER = np.arange(6.0).reshape(2, 3)
KIND = np.arange(40) % 2
# Each works on the pairs of a graph, and in numpy on a list of the same pairs.
BY_PAIR = [
    lambda d, x, s, t: d * np.exp(-(x[s] - x[t])[:, None]),
    lambda d, x, s, t: np.where(d[:, 0] > 0, x[s], 2.0) / np.linalg.norm(d, axis=1),
    lambda d, x, s, t: d / np.sum(d**2, axis=-1, keepdims=True) * [1, -2],
    lambda d, x, s, t: np.tanh(d @ LAYER) @ [1, 2, 3],
    lambda d, x, s, t: np.stack([d[..., 1], x[t].clip(0.2, 0.5)], axis=-1).max(axis=1),
    lambda d, x, s, t: np.column_stack([d, x[s] - x[s].mean()]) * d.sum(axis=0)[0] ** 2,
    lambda d, x, s, t: (0 * x[0] + PAYOFF)[sg.take(KIND, t), sg.take(KIND, s)] * (s > t),
]


@pytest.mark.parametrize("work", BY_PAIR)
def test_values_for_each_pair_work_as_in_numpy(work):
    points = np.random.default_rng(1).random((40, 2))
    targets, sources = np.nonzero(seen_within(points, 0.3, 1))
    terms = work(offsets_of(points, 1)[targets, sources], points[:, 0], sources, targets)
    wanted = np.zeros((40, *terms.shape[1:]))
    np.add.at(wanted, targets, terms)

    def sums(points, rng):
        near = sg.Graph.within(points, 0.3, wrap=1)
        return near.sum(work(near.offsets, points[:, 0], near.sources, near.targets))

    assert found(points, sums) == approx(wanted, abs=1e-9)
    assert found(points, sums, eager=True) == approx(wanted, abs=1e-9)
    single = sg.run(Once(points, sums, "float32"))["found"][0, -1]
    assert single == approx(wanted, rel=1e-3, abs=1e-3)


def test_a_pair_keeps_its_random_number_when_others_come_and_go():
    points = np.random.default_rng(2).random((300, 2))

    def drawn(radius):
        def sums(points, rng):
            near = sg.Graph.within(points, radius)
            is_close = near.distances < 0.1
            hits = near.sum(1, weights=rng.bernoulli(0.3 * is_close))
            return np.stack(
                [hits, near.sum(is_close * (2 * rng.normal()) ** 2), near.sum(is_close)]
            )

        return sums

    hits, squares, pairs = narrow = found(points, drawn(0.1))
    assert found(points, drawn(0.25)) == approx(narrow)
    assert found(points, drawn(0.1), eager=True) == approx(narrow)
    assert (hits.sum(), squares.sum()) == approx(pairs.sum() * np.array([0.3, 4]), rel=0.1)


class Swarm(sg.Model):
    steps, minimize = 4, "spread"
    pull, radius, lure = sg.Param(0.2), sg.Param(1.5), sg.Param([0.3, -0.2])

    def __init__(self, moves=True):
        self.moves = moves

    def start(self, rng):
        return sg.State(at=rng.uniform(0, 8, size=(60, 2)), mood=rng.normal(size=60))

    def step(self, s, t, rng):
        near = sg.Graph.within(s.at, self.radius if self.moves else 1.5, wrap=8)
        force = near.mean(near.offsets * (self.pull / (1 + near.distances))[:, None])
        mood = np.tanh(near.sum(s.mood, weights=near.offsets @ self.lure) + force[:, 0])
        mood += self.pull * near.distances.mean()
        return sg.State(at=s.at + force if self.moves else s.at, mood=mood)

    def observe(self, s):
        return {"spread": s.mood.var() + np.sin(s.at * np.pi / 4).mean()}


@pytest.mark.parametrize("moves, mode", [(False, sg.exact), (True, sg.smooth())])
def test_the_adjoint_agrees_with_differences(moves, mode):
    problem = sg.Problem(Swarm(moves), mode=mode)
    estimate = problem.value_and_grad(problem.start, [0, 1])
    values = [
        [problem.value(problem.start + way * step, [0, 1]).value for way in (1, -1)]
        for step in 1e-6 * np.eye(4)
    ]
    assert "adjoint" in estimate.estimator
    assert estimate.grad == approx(-np.diff(values)[:, 0] / 2e-6, rel=1e-4, abs=1e-8)
    run = sg.run(Swarm(moves), mode=mode)["spread"]
    assert sg.run(Swarm(moves), mode=mode, eager=True)["spread"] == approx(run)


@pytest.mark.parametrize("mode", [sg.exact, sg.smooth(), sg.straight_through()])
def test_the_gradient_by_the_radius_is_the_circumference(mode):
    class Disc(sg.Model):
        steps, maximize = 1, "degree"
        radius = sg.Param(1.0, bounds=(0, 5))

        def start(self, rng):
            return sg.State(degree=0.0)

        def step(self, s, t, rng):
            points = rng.uniform(0, 20, size=(801, 2))
            return sg.State(degree=sg.Graph.within(points, self.radius, wrap=20).degree.mean())

    problem = sg.Problem(Disc(), mode=mode)
    estimate = problem.value_and_grad(problem.start, range(30))
    assert (estimate.value, *estimate.grad) == approx([2 * np.pi, 4 * np.pi], rel=0.06)


def test_threads_change_no_bit():
    def sums(points, rng):
        near = sg.Graph.within(points, 0.02)
        return near.sum(np.sin(near.distances) * rng.random()) + near.distances.sum()

    points = np.random.default_rng(0).random((5000, 2))
    assert (found(points, sums, threads=1) == found(points, sums, threads=2)).all()


def test_rewired_links_are_those_of_the_step():
    class Rewiring(sg.Model):
        steps = 3

        def start(self, rng):
            return sg.State(friends=rng.integers(20, size=(20, 2)), heard=np.zeros((2, 20)))

        def step(self, s, t, rng):
            friends = sg.where(rng.bernoulli(0.5), rng.integers(20), s.friends + 0)
            ends = friends, np.arange(20)[:, None], 20
            one_way = sg.Graph.from_links(*ends, weights=[1, 3], directed=True)
            heard = one_way.mean(np.arange(20.0)), sg.Graph.from_links(*ends).degree
            return sg.State(friends=friends, heard=np.stack(heard))

        def observe(self, s):
            return vars(s)

    run = sg.run(Rewiring())
    friends, (mean, degree) = run["friends"][0, -1].astype(int), run["heard"][0, -1]
    assert (friends != run["friends"][0, 0]).any()
    assert mean == approx(friends @ [0.25, 0.75])
    others = friends[friends != np.arange(20)[:, None]]
    assert degree == approx(2 + np.bincount(others, minlength=20))


def near(points):
    return sg.Graph.within(points, 1)


@pytest.mark.parametrize(
    "mistake, words",
    [
        (lambda p, _: sg.Graph.within(p, np.inf).degree, "radius is negative or not finite"),
        (lambda p, _: sg.Graph.within(p, np.nan).degree, "radius is negative or not finite"),
        (lambda p, _: sg.Graph.within(p, 1 / (p[0, 0] - 1)).degree, "not finite: it is inf"),
        (lambda p, _: sg.Graph.within(p, -p[:, 0]).degree, "radius is negative"),
        (lambda p, _: sg.Graph.within(p, [1, 2]).degree, "the radius has the shape"),
        (lambda p, _: sg.Graph.within(np.log(-p), 1).degree, "a point is not finite"),
        (lambda p, _: sg.Graph.nearest(np.log(-p), 1).degree, "a point is not finite"),
        (lambda p, _: sg.Graph.within(p.T, 1).degree, r"shape \(n, 2\)"),
        (lambda p, _: sg.Graph.within(p, 1, wrap=True).degree, "side of the torus"),
        (lambda p, _: sg.Graph.within(p, 1, wrap=0).degree, "wrap is not a positive"),
        (lambda p, _: sg.Graph.within(p, 1, wrap=-p[0, 0]).degree, "wrap is not positive"),
        (lambda p, _: sg.Graph.nearest(p, 5).degree, "from 1 to 4, not 5"),
        (lambda p, _: sg.Graph.nearest(p, 0).degree, "from 1 to 4, not 0"),
        (lambda p, _: near(p).distances, "values for each pair"),
        (lambda p, _: np.cumsum(near(p).distances), "values for each pair"),
        (lambda p, _: near(p).distances[0], "values for each pair"),
        (lambda p, _: near(p).distances * p[:, 0], r"x\[graph.sources\]"),
        (lambda p, _: near(p).distances * near(p).offsets, r"x\[:, None\]"),
        (lambda p, _: near(p).sum(near(2 * p).distances), "another graph"),
        (lambda p, _: near(p).sum(np.ones(6)), "has 5 agents"),
        (lambda p, _: sg.Graph(p.astype(int)).sum(1), "from_links"),
        (lambda p, _: sg.Graph.from_links(p.astype(int) + 4, 0, 5).degree, "out of range"),
        (lambda p, _: sg.Graph.from_links(-p.astype(int), 0, 5).degree, "end is negative"),
    ],
)
def test_a_mistake_is_told_at_its_line(mistake, words):
    with pytest.raises(sg.ModelError, match=rf"(?s)test_space.py, line \d+.*{words}"):
        found(np.ones((5, 2)), mistake)


@pytest.mark.slow
def test_too_many_pairs_are_refused():
    with pytest.raises(sg.ModelError, match="over 67,108,864 pairs"):
        found(np.zeros((9000, 2)), lambda points, _: near(points).degree)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_lattice_keeps_its_diagonals(dtype, dimensions):
    lattice = np.indices((4,) * dimensions).reshape(dimensions, -1).T
    model = Once(lattice, lambda at, rng: sg.Graph.within(at, dimensions**0.5, 4).degree, dtype)
    assert set(sg.run(model)["found"].ravel()) == {3**dimensions - 1}


def test_many_agents_at_one_spot_have_their_nearest_there():
    points = np.repeat([[0.0, 0], [1, 0], [5, 5]], [200_000, 2, 1], axis=0)

    def summed(at, rng):
        near = sg.Graph.nearest(at, 3)
        return np.stack([near.degree, near.sum(near.distances)])

    degree, distance = found(points, summed)
    assert set(degree) == {3}
    assert not distance[:-3].any()
    assert distance[-3:] == approx([2, 2, 2 * 41**0.5 + 50**0.5])


def test_directions_are_0_between_agents_at_one_spot():
    def away(at, rng):
        near = sg.Graph.within(at, 6)
        return near.sum(near.directions)

    model = Once([[0.0, 0], [0, 0], [3, 4]], away)
    assert sg.run(model)["found"][0, -1].ravel() == approx([0.6, 0.8, 0.6, 0.8, -1.2, -1.6])
    cotangent = {"found": np.reshape([0] * 6 + [1, 0, 0, 0, 0, 0], (2, 3, 2))}
    slopes = sg.trace(model, gradient="pathwise").vjp([0, 0, 0, 0, 3, 4], [0], cotangent)[1][0]
    assert slopes == approx([-0.128, 0.096, 0, 0, 0.128, -0.096])


def test_an_eager_run_names_the_line_that_made_a_point_nan():
    def twice(at, rng):
        near = sg.Graph.within(at, 1)
        moved = at - near.sum(near.offsets / near.distances[:, None])
        return sg.Graph.within(moved, 1).degree

    with pytest.raises(sg.ModelError, match=r"point is not finite in line \d+.\n +moved ="):
        found(np.zeros((2, 2)), twice, eager=True)


def test_a_link_of_weight_0_may_lead_to_nobody():
    def degree(at, rng):
        to = sg.where(at[:, 0] > 0, 0, -1)
        return sg.Graph.from_links([0, 1, 2], to, 3, weights=to >= 0).degree

    assert found([[0.0], [1], [0]], degree).tolist() == [1, 1, 0]
    with pytest.raises(sg.ModelError, match="end is negative: it is -1"):
        found([[0.0]], lambda at, rng: sg.Graph.from_links([0], [-1], 3).degree)
