import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from support.traced import Sir

torch = pytest.importorskip("torch")
from simgrad.torch import Module, Simulator  # noqa: E402

GRAPH = sg.Graph.random(60, 4)


class Cautious(Sir):
    """A network chooses how careful each agent is."""

    def __init__(self, network):
        super().__init__(GRAPH)
        self.policy = Module(network)

    def step(self, s, t, rng):
        near = GRAPH.sum(s.ill)
        care = self.policy(np.stack([near, s.well], axis=1))[:, 0]
        caught = s.well * rng.bernoulli(1 - sg.exp(-self.beta * near * (1 - care)))
        return sg.State(well=s.well - caught, ill=(s.ill + caught) * (1 - self.gamma))

    def start(self, rng):
        return sg.State(well=np.arange(60) >= 6, ill=np.arange(60) < 6)


def network():
    torch.manual_seed(0)
    layers = (torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1), torch.nn.Sigmoid())
    return torch.nn.Sequential(*layers)


def test_gradients_pass_gradcheck_with_a_row_per_seed():
    simulator = Simulator(Sir(GRAPH), 5, mode=sg.smooth(4))
    beta, gamma = (
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([0.3, 0.5], 0.2)
    )
    assert torch.autograd.gradcheck(
        lambda b, g: simulator({"beta": b, "gamma": g}, [1, 2])["ill"], (beta, gamma)
    )


def test_gradients_pass_gradcheck_through_a_module_in_the_step():
    simulator = Simulator(Cautious(network()), 4, mode=sg.smooth(4))
    names = ["beta", "policy.0.weight", "policy.2.bias"]
    inputs = [simulator[name].detach().double().requires_grad_() for name in names]
    assert torch.autograd.gradcheck(
        lambda *x: simulator(dict(zip(names, x, strict=True)), [1, 2])["ill"], inputs
    )


def test_a_module_in_the_step_gives_the_same_numbers_eagerly():
    model = Cautious(network())
    assert sg.run(model, 5, eager=True)["ill"] == approx(sg.run(model, 5)["ill"])


def test_torch_trains_the_modules_own_weights():
    policy = network()
    simulator = Simulator(Cautious(policy), 10, mode=sg.straight_through())
    optimizer = torch.optim.Adam(policy.parameters(), 0.2)
    before = simulator(seeds=range(20))["ill"].mean().item()
    for _ in range(25):
        optimizer.zero_grad()
        simulator(seeds=2)["ill"].mean().backward()
        optimizer.step()
    assert simulator(seeds=range(20))["ill"].mean() < 0.8 * before


def test_torch_learns_a_parameter_with_the_default_gradient():
    model = Sir(sg.Graph.random(2000, 6))
    data = torch.tensor(
        sg.run(model, 20, replications=30, parameters={"beta": 0.15})["ill"].mean(0)
    )
    simulator = Simulator(model, 20)
    optimizer = torch.optim.Adam([simulator["beta"]], 0.004)
    for _ in range(60):
        optimizer.zero_grad()
        ((simulator(seeds=8)["ill"].mean(0) - data) ** 2).mean().backward()
        optimizer.step()
        simulator.keep_in_bounds()
    assert simulator["beta"].item() == approx(0.15, rel=0.06)


def test_one_network_predicts_the_parameters_of_several_simulations():
    simulators = [
        Simulator(Sir(sg.Graph.random(50, degree)), 4, mode=sg.smooth(4)) for degree in (2, 6)
    ]

    def loss(weights):
        return sum(
            s({"beta": (weights @ torch.tensor([1.0, i]).double()).exp()}, [0])["ill"].sum()
            for i, s in enumerate(simulators)
        )

    assert torch.autograd.gradcheck(
        loss, torch.tensor([-1.0, 0.2], dtype=torch.float64, requires_grad=True)
    )


def test_a_built_in_simulation_is_a_torch_function_too():
    problem = sg.models.single_road(mode=sg.smooth(32))
    simulator = Simulator(problem.simulation)
    simulator(seeds=[0])["progress"].sum().backward()
    assert simulator["offset"].grad.item() == problem.value_and_grad(problem.start, [0]).grad[0]


def test_a_module_that_draws_is_refused():
    with pytest.raises(sg.ModelError, match="dropout"):
        sg.run(Cautious(torch.nn.Sequential(torch.nn.Dropout(), network())), 2)


class Decay(sg.Model):
    rate, steps, minimize = sg.Param(0.5), 3, "x"

    def __init__(self, *networks):
        self.networks = [Module(own) for own in networks]

    def start(self, rng):
        return sg.State(x=np.ones((1, 1)))

    def step(self, s, t, rng):
        return sg.State(x=self.rate * s.x + sum(own(s.x) for own in self.networks))


@pytest.mark.parametrize("sharing", ["layer", "weight", "modules"])
def test_what_networks_share_stays_one_parameter_with_the_whole_gradient(sharing):
    torch.manual_seed(0)
    first, second = (torch.nn.Linear(1, 1).double() for _ in range(2))
    weight = second.weight = first.weight
    whole = torch.nn.Sequential(first, torch.nn.Tanh(), first if sharing == "layer" else second)
    networks = [first, second] if sharing == "modules" else [whole]
    model = Decay(*networks)
    Simulator(model)(seeds=[0])["x"][0, -1].backward()
    assert first.weight is second.weight is weight
    x = torch.ones(1, 1).double()
    for _ in range(3):
        x = 0.5 * x + sum(own(x) for own in networks)
    assert weight.grad.item() == approx(torch.autograd.grad(x, weight)[0].item())
    assert len(sg.Problem(model).start) == (3 if sharing == "layer" else 4)


def test_a_problem_keeps_a_frozen_network_as_it_was():
    layer = torch.nn.Linear(1, 1).requires_grad_(False)
    problem = sg.Problem(Decay(layer))
    before = problem.value([0.5], [0]).value
    layer.weight += 1
    assert [own.value([0.5], [0]).value for own in (problem, problem.with_warmup(1))] == [
        before
    ] * 2


def cubed(rate):
    return Simulator(Decay())({"rate": rate}, seeds=[0])["x"][0, -1]


def test_first_derivatives_are_true_however_they_are_asked_for():
    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.func.grad(cubed)(rate).item() == approx(0.75)
    assert torch.autograd.functional.jacobian(cubed, rate).item() == approx(0.75)
    assert torch.autograd.grad(cubed([rate]), rate, create_graph=True)[0].item() == approx(0.75)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize(
    "ask",
    [
        lambda f, x: torch.autograd.functional.jvp(f, x, x),
        lambda f, x: torch.autograd.functional.hvp(f, x, x),
        lambda f, x: torch.autograd.functional.hessian(lambda x: f(x) + x**2, x),
        lambda f, x: (torch.autograd.grad(f(x), x, create_graph=True)[0] + x).backward(),
        lambda f, x: torch.func.jvp(f, (x,), (x,)),
        lambda f, x: torch.func.grad(torch.func.grad(f))(x),
    ],
    ids=range(6),
)
def test_a_derivative_that_a_simulation_lacks_is_an_error_and_not_zero(ask):
    with pytest.raises(sg.SimgradError, match="first derivatives in reverse mode only"):
        ask(cubed, torch.tensor(0.5, dtype=torch.float64, requires_grad=True))
