"""Structures with their rates, against answers that are known."""

import itertools
import json
import math
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import simgrad as sg
from simgrad._cli import main
from simgrad._workflows.structure.metamodel import predictor
from simgrad._workflows.structure.space import DesignSpace
from support.commands import command

STORED = Path(__file__).parent / "stored"
RING = [(0, 1), (1, 2), (2, 3), (3, 0)]


def ring(**changes):
    """Two edges carry it, each at the cost 1 / width + price * width. The best costs 6 + 0 + 0."""

    def simulator(design):
        def run(widths, rng):
            misplaced = sum(a != b for a, b in zip(design.choices["order"], "dcba", strict=True))
            slowness = sum(1 / widths[RING.index(edge)] for edge in design.edges)
            return (
                rng.uniform(0.7, 1.3) * slowness + misplaced + abs(design.choices["size"] - 20) / 10
            )

        return sg.Problem(sg.events.EventModel(run, np.ones(4)), minimize="value")

    def cost(design):
        prices = [
            (edge in design.edges) * price for edge, price in zip(RING, (9, 1, 16, 4), strict=True)
        ]
        return design.parameters["width"] @ prices

    settings = {
        "optional_edges": RING,
        "choices": {"size": [10, 20, 30]},
        "permutations": {"order": "abcd"},
        "edge_parameters": {"width": sg.Param(0.7, (0.1, 1.5))},
        "feasible": lambda design: len(design.edges) == 2,
        "cost": cost,
        "replications": 8,
    }
    return sg.HybridProblem(range(4), simulator, **settings | changes)


def test_edges_choices_an_order_and_rates_are_found_together(tmp_path):
    found = sg.search_structure(ring(), designs=900)
    design = found.best.design
    assert (design.edges, design.choices) == (
        ((1, 2), (3, 0)),
        {"size": 20, "order": tuple("dcba")},
    )
    assert design.parameters["width"][[1, 3]] == approx([1, 0.5], rel=0.25)
    assert found.best.value.mean == approx(
        6, abs=2 * (found.best.value.high - found.best.value.mean)
    )
    assert found.designs[1].behind.low > 0 and len(found.designs) == 3
    found.save(tmp_path)
    assert sg.Structures.load(tmp_path).to_dict() == found.to_dict()


def test_the_tree_alone_enumerates_a_small_space_and_stops():
    problem = sg.models.activities([(1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4)])
    found = sg.search_structure(problem, designs=10**9, polish=False)
    assert found.structures_judged == 7 * 3


@given(
    st.integers(0, 4),
    st.lists(st.integers(1, 3), max_size=2),
    st.lists(st.integers(1, 5), min_size=1, max_size=2),
)
def test_random_designs_and_neighbours_stay_valid(edges, choices, permutations):
    space = DesignSpace(edges, choices, permutations, lambda rows: rows[:, :edges].sum(axis=1) != 1)
    random = np.random.default_rng(0)
    rows = space.neighbours(space.sample(30, random), random)
    assert space.are_feasible(rows).all() and ((rows >= 0) & (rows < space.sizes)).all()
    first = edges + len(choices)
    for size in permutations:
        assert (np.sort(rows[:, first : first + size]) == np.arange(size)).all()
        first += size


def test_a_chain_has_the_rates_of_its_closed_form():
    found = sg.search_structure(sg.models.activities([("a", "b"), ("b", "c")]), designs=5000)
    assert found.best.design.parameters["rates"] == approx(6**-0.5, rel=0.06)
    assert found.best.value.mean == approx(6 * 6**0.5, rel=0.02)


def test_activities_match_a_plain_simulation_and_its_differences():
    problem, random = sg.models.activities(), np.random.default_rng(1)
    codes, x = problem.space.sample(3, random), random.uniform(0.25, 1, (3, 8))
    values, slopes = problem.simulate(codes, x, range(5, 105), True)
    for code, rates, value in zip(codes, x, values, strict=True):
        edges, makespans = problem.design(code).edges, []
        for rng in map(sg.events.Random, range(5, 105)):
            ends = {}
            for node, rate in zip(problem.nodes, rates, strict=True):
                ends[node] = max([0, *(ends[a] for a, b in edges if b == node)]) + rng.exponential(
                    1 / rate
                )
            makespans.append(max(ends.values()))
        assert value == approx(np.mean(makespans), rel=1e-12)
    step = 1e-7 * random.normal(size=x.shape)
    above, below = (problem.simulate(codes, x + s, range(5, 105), False)[0] for s in (step, -step))
    assert (slopes * step).sum(axis=1) == approx((above - below) / 2, rel=1e-4)


def test_the_warehouse_matches_all_orders_by_brute_force():
    problem = sg.models.warehouse(rows=2, columns=3)
    codes = problem.space.sample(4, np.random.default_rng(0))
    found = problem.simulate(codes, np.empty((4, 0)), range(200_000), False)[0]
    for code, value in zip(codes, found, strict=True):
        design = problem.design(code)
        far = dict(nx.shortest_path_length(nx.Graph([(0, 1), *design.edges])))

        def length_and_time(tour, far=far, weights=design.choices["weights"]):
            legs = [10 * far[a][b] for a, b in itertools.pairwise([0, *tour, 0])]
            speeds = 2 - 0.2 * np.cumsum([0, *(weights[stop - 1] for stop in tour)])
            return sum(legs), sum(legs / speeds)

        orders = itertools.combinations(range(1, 7), 4)
        times = [min(map(length_and_time, itertools.permutations(order)))[1] for order in orders]
        assert value == approx(np.mean(times), rel=0.002)


@pytest.fixture(scope="module")
def metamodel():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("simgrad._workflows.structure.metamodel._STEPS", 200)
        return sg.Metamodel.train(sg.models.activities(), designs=400, replications=4000)


@pytest.mark.xdist_group("metamodel")
@pytest.mark.slow
def test_a_metamodel_learns_and_its_slopes_are_its_own(metamodel):
    problem = sg.models.activities()
    assert metamodel.error_percent < 8 and metamodel.error_on(problem) < 8
    codes, x = problem.space.sample(20, np.random.default_rng(0)), np.full((20, 8), 0.5)
    judge = predictor(metamodel, problem)
    differences = (judge(codes, x + 0.005)[0] - judge(codes, x - 0.005)[0]) / 0.01
    assert judge(codes, x)[1].sum(axis=1) == approx(differences, rel=0.05)


@pytest.mark.xdist_group("metamodel")
@pytest.mark.slow
def test_a_search_on_a_stored_metamodel_is_scored_by_the_simulator(
    metamodel, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("simgrad._workflows.structure.metamodel._RETRAINING_STEPS", 20)
    metamodel.save(tmp_path / "net.npz")
    flags = ["--designs", "1500", "--json", "--out", str(tmp_path)]

    def found(*more):
        assert main(["structure", "activities", *flags, *more]) == 0
        return json.loads(capsys.readouterr().out)

    direct, learned = found(), found("--load-metamodel", str(tmp_path / "net.npz"))
    assert learned["metamodel_error_percent"] == metamodel.error_percent
    assert learned["designs"][0]["value"]["mean"] == approx(
        direct["designs"][0]["value"]["mean"], rel=0.02
    )
    with pytest.raises(sg.InputError, match="knows the features rates, work"):
        sg.search_structure(sg.models.warehouse(), metamodel=sg.Metamodel.load(tmp_path), designs=9)


def test_a_metamodel_takes_choices_orders_and_edge_parameters():
    found = sg.search_structure(ring(), metamodel=True, seconds=2)
    assert len(found.best.design.edges) == 2 and math.isfinite(found.metamodel_error_percent)


@pytest.mark.xdist_group("metamodel")
def test_a_damaged_or_pickled_metamodel_is_refused(metamodel, tmp_path):
    whole = bytes(metamodel)
    np.savez(tmp_path / "pickled.npz", head=np.array([{}]))
    for data in (b"", whole[:9000], (tmp_path / "pickled.npz").read_bytes()):
        (tmp_path / "net.npz").write_bytes(data)
        with pytest.raises(sg.InputError, match="no metamodel, or it is damaged"):
            sg.Metamodel.load(tmp_path / "net.npz")


def test_a_schedule_file_is_a_problem(tmp_path):
    (tmp_path / "t.csv").write_text("task,duration,predecessors\n<a>,9,\nb,9,<a>\nc,1,<a>; b\n")
    flags = ["--set", "schedule=t.csv", "--set", "distribution=fixed", "--out", "o", "--json"]
    found = json.loads(command("structure", "activities", *flags, cwd=tmp_path).stdout)
    assert found["designs"][0]["design"]["dropped"] == [["<a>", "b"]]
    assert "&lt;a&gt;" in (tmp_path / "o/design.svg").read_text()


def test_ctrl_c_keeps_the_best_so_far():
    def interrupt(stage, share):
        if stage == "Annealing":
            raise KeyboardInterrupt

    found = sg.search_structure(sg.models.warehouse(), designs=2000, progress=interrupt)
    assert found.interrupted and found.best.value.mean < 190


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"feasible": lambda design: False}, "none of 5,000 designs was feasible"),
        ({"optional_edges": [(0, 9)]}, r"\(0, 9\) is no pair of nodes"),
        ({"node_parameters": {"rate": 1.0}}, "has 4 parameters, not 8"),
        ({"cost": lambda design: math.exp(design.parameters["width"][0])}, "Use np.exp"),
        ({"edge_features": {"length": [1, 2]}}, "one for each edge: 4"),
    ],
    ids=range(5),
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(sg.InputError, match=message):
        sg.search_structure(ring(**changes), designs=5)


def test_files_of_format_1_still_open():
    path = STORED / "structures-1.json"
    assert sg.Structures.load(path).to_dict().items() >= json.loads(path.read_text()).items()
    stored = sg.Metamodel.load(STORED / "metamodel-1.npz")
    assert (
        stored.error_on(sg.models.activities(), replications=4000) < 1.5 * stored.error_percent < 10
    )


@pytest.mark.xdist_group("metamodel")
def test_no_retraining_starts_once_the_time_is_spent(metamodel):
    stages = set()
    sg.search_structure(
        sg.models.activities(),
        metamodel=metamodel,
        seconds=1e-6,
        progress=lambda stage, _: stages.add(stage),
    )
    assert stages and not any("Retraining" in stage for stage in stages)
