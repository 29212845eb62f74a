"""Parameters that take whole values only, in each kind of model and in each workflow."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import events
from simgrad._cli import main
from simgrad._protocol.parameters import declared, rounded, whole_entries

PRICES = np.array([0.0, 1.0, 4.0, 9.0, 16.0, 25.0, 36.0])


def servers(start=3):
    return sg.Param(start, bounds=(1, 6), integer=True)


class Shop(sg.Model):
    steps, minimize = 2, "cost"
    tills, pace = servers(), sg.Param(2.0, bounds=(0.5, 4))

    def start(self, rng):
        return sg.State(cost=0.0)

    def step(self, s, t, rng):
        is_open = np.arange(6) < self.tills
        return sg.State(cost=sg.take(PRICES, self.tills) + self.pace**2 * is_open.sum())


def shop(p, rng):
    assert type(p.tills) is int
    return {"cost": PRICES[p.tills] + sum(p.pace**2 for _ in range(p.tills))}


STARTS = {"tills": servers(), "pace": sg.Param(2.0, bounds=(0.5, 4))}
KINDS = {
    "traced": lambda: sg.Problem(Shop()),
    "event": lambda: sg.Problem(events.EventModel(shop, STARTS), minimize="cost"),
    "function": lambda: sg.Problem(shop, start=STARTS, minimize="cost"),
}
each_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def test_bounds_are_drawn_in_and_the_start_must_be_whole():
    parameter = sg.Param([2, 3], bounds=(-0.5, 7.9), integer=True).named("beds")
    assert parameter.integer and parameter.named("other").integer
    assert (parameter.low.tolist(), parameter.high.tolist()) == ([0, 0], [7, 7])
    with pytest.raises(sg.InputError, match=r"whole numbers only, not 2.5.\nGive 2 or 3"):
        sg.Param([1, 2.5], integer=True)
    with pytest.raises(sg.InputError, match="True or False"):
        sg.Param([1, 2], integer=[True, False])


def test_rounding_moves_only_whole_entries_and_by_half_at_most():
    parameters = declared({"a": [0.5, 1.5], "n": sg.Param([1, 2, 3], integer=True), "b": 0.1})
    whole, x = whole_entries(parameters), np.random.default_rng(0).normal(0, 3, (200, 6))
    found = rounded(parameters, x)
    assert whole.tolist() == [False, False, True, True, True, False]
    assert np.array_equal(found[:, ~whole], x[:, ~whole])
    assert np.all(found[:, whole] % 1 == 0) and np.abs(found - x).max() <= 0.5


@each_kind
def test_a_whole_parameter_indexes_and_counts(make):
    problem = make()
    for tills in range(1, 7):
        assert problem.value([tills, 2.0], [0]).value == tills**2 + 4 * tills


@pytest.mark.parametrize("kind", ["traced", "event"])
@pytest.mark.parametrize("mode", [sg.exact, sg.smooth(1), sg.straight_through(1)], ids=str)
def test_a_whole_parameter_is_never_smoothed_and_leaves_the_others_their_adjoint(kind, mode):
    problem = KINDS[kind]().with_mode(mode)
    outputs, gradients = problem.simulation.adjoint_vjp(problem.start, [0], {problem.objective: 1})
    assert outputs[problem.objective] == approx([21.0])
    assert gradients[0] == approx([0.0, 12.0])


def test_several_whole_numbers_arrive_as_an_integer_array():
    def total(stock, rng):
        return float(PRICES[stock].sum())

    start = sg.Param([1, 2, 3], integer=True)
    assert sg.run(total, parameters=start)["value"] == approx([14.0])
    assert sg.run(events.EventModel(total, start))["value"] == approx([14.0])


def test_a_model_in_single_precision_keeps_a_large_whole_number():
    class Large(sg.Model):
        steps, dtype, count = 1, "float32", sg.Param(2**24 + 1, integer=True)

        def start(self, rng):
            return sg.State(odd=self.count % 2)

        def step(self, s, t, rng):
            return s

    assert sg.run(Large())["odd"].tolist() == [[1, 1]]


@each_kind
def test_a_fraction_is_refused(make):
    problem, fault = make(), '"tills" takes whole numbers only, not 2.5'
    for use in (
        lambda: problem.value([2.5, 2.0], [0]),
        lambda: sg.run(problem, parameters={"tills": 2.5}),
        lambda: sg.optimize(problem, start={"tills": 2.5}, runs=50),
        lambda: sg.compare({"now": {}, "fewer": {"tills": 2.5}}, problem),
    ):
        with pytest.raises(sg.InputError, match=fault):
            use()


def test_settings_keep_a_parameter_whole(tmp_path, capsys):
    path = tmp_path / "shop.toml"
    path.write_text("tills = 5")
    tills, _ = sg.trace(sg.configure(Shop, path)).parameters
    assert tills.integer and tills.start == 5
    path.write_text("tills = 4.5")
    with pytest.raises(sg.InputError, match=r'shop.toml: parameter "tills" takes whole numbers'):
        sg.configure(Shop, path)
    assert main(["run", f"{__file__}:Shop", "--set", "tills=1.5"]) == 1
    assert "Give 1 or 2." in capsys.readouterr().err


def test_torch_holds_a_fraction_and_runs_the_nearest_whole_number():
    torch = pytest.importorskip("torch")
    from simgrad.torch import Simulator

    simulator = Simulator(Shop())
    with torch.no_grad():
        simulator["tills"].add_(0.7)
    cost = simulator(seeds=[0])["cost"][0, -1]
    cost.backward()
    assert cost.item() == 16 + 4 * 4
    assert simulator["tills"].item() == approx(3.7)
    assert simulator["tills"].grad.item() == approx((25 - 9) / 2 + 4)
    assert simulator["pace"].grad.item() == approx(16)


def test_simopt_is_told_of_whole_numbers_and_draws_each_of_them():
    pytest.importorskip("simopt")
    from simgrad.simopt import as_simopt

    problem, random = as_simopt(KINDS["function"](), gradients=False), np.random.default_rng(0)
    assert problem.variable_type.name == "MIXED"
    tills = [problem.get_random_solution(random)[0] for _ in range(1200)]
    values, counts = np.unique(tills, return_counts=True)
    assert values.tolist() == [1, 2, 3, 4, 5, 6] and counts.min() > 160
    problem.model.before_replicate([random])
    assert problem.replicate((3.6, 2.0)).objectives[0].value() == 16 + 4 * 4


def staffing(simulator, **options):
    return sg.HybridProblem(
        ["a", "b"],
        simulator,
        choices={"load": [48.0, 27.0]},
        node_parameters={
            "staff": sg.Param(8, bounds=(1, 9), integer=True),
            "pace": sg.Param(1.0, bounds=(0, 5)),
        },
        cost=lambda design: sum(3.0 * len(range(n)) for n in design.parameters["staff"]),
        replications=2,
        **options,
    )


def test_a_search_of_structures_runs_and_returns_whole_numbers_only():
    def simulator(design):
        def waiting(x, rng):
            assert np.all(x[:2] % 1 == 0)
            return np.sum(design.choices["load"] / x[:2] + (x[2:] - x[:2] / 2) ** 2)

        return waiting

    found = sg.search_structure(staffing(simulator), designs=4, progress=False)
    design = found.best.design
    assert (design.choices["load"], design.parameters["staff"].tolist()) == (27, [3, 3])
    assert design.parameters["pace"] == approx([1.5, 1.5], abs=0.1)
    assert "staff: 3, 3\n" in str(found)


def test_a_design_and_its_model_must_agree_on_what_is_whole():
    problem = staffing(lambda design: events.EventModel(lambda x, rng: x.sum(), np.ones(4)))
    with pytest.raises(sg.ModelError, match=r"staff\[0\] is a whole number in only one"):
        sg.search_structure(problem, designs=4, progress=False)
