"""A problem holds one model, whatever is changed after it was built."""

import abc
import copy
import dataclasses
import enum
import functools
import importlib
import math
import pickle
import random
import sys
import threading
import typing

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from pytest import approx

import simgrad as sg

TOWN = """
import numpy as np
import simgrad as sg
import town_settings
from town_settings import helper

PRICE, TABLE = 1.0, {"tax": [1.0]}

class Base(sg.Model):
    level = np.ones(2)
    def extra(self): return PRICE + self.level.sum()

class Piece(sg.Part):
    def __init__(self): self.weight = 1.0

def made():
    shift = 1.0
    def move(value):
        nonlocal shift
        shift = value
    class Town(Base):
        steps, minimize, rate = 2, "cost", 1.0
        x = sg.Param(1.0)
        def __init__(self): self.size, self.target, self.piece = 1.0, np.ones(1), Piece()
        def extra(self): return super().extra() + shift
        def total(self, bonus=[1.0]):
            own = self.size + self.target[0] + self.piece.weight + self.rate + bonus[0]
            return own + self.extra() + TABLE["tax"][0] + town_settings.FEE + helper()
        def start(self, rng): return sg.State(cost=0.0)
        def step(self, s, t, rng): return sg.State(cost=self.x * self.total())
    return Town(), move
"""
TOTAL = 12.0
CHANGES = [
    "model.size = 5",
    "model.target[0] = 5",
    "model.piece.weight = 5",
    "type(model).rate = 5",
    "town.Base.level[0] = 5",
    "town.Base.extra = lambda self: 5",
    "type(model).total.__defaults__[0][0] = 5",
    "move(5)",
    "town.PRICE = 5",
    "town.TABLE['tax'][0] = 5",
    "town.town_settings.FEE = 5",
    "town.town_settings.HELP = 5",
]


@pytest.fixture
def town(tmp_path, monkeypatch):
    (tmp_path / "town.py").write_text(TOWN)
    (tmp_path / "town_settings.py").write_text("FEE = HELP = 1.0\ndef helper(): return HELP\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("town")
    del sys.modules["town"], sys.modules["town_settings"]


def value(problem):
    return problem.value([1.0], [0]).value


@pytest.mark.parametrize("change", CHANGES)
def test_no_later_change_reaches_a_problem_and_a_new_problem_has_it(town, change):
    model, move = town.made()
    problem = sg.Problem(model)
    exec(change, {"model": model, "town": town, "move": move})
    later = [problem.with_warmup(1), problem.with_mode(sg.smooth())]
    for own in [pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), *later, problem]:
        found = own.value_and_grad([1.0], [0])
        assert (found.value, found.grad[0]) == approx((TOTAL, TOTAL))
    assert value(sg.Problem(model)) == model.total() != TOTAL


def test_a_worker_has_the_snapshot_and_not_the_module_as_it_is_imported(town):
    town.PRICE = 3.0
    sent = pickle.dumps(sg.Problem(town.made()[0]))
    del sys.modules["town"]
    importlib.import_module("town")
    assert value(pickle.loads(sent)) == TOTAL + 2


def test_a_model_that_cannot_be_copied_works_until_it_changes(town):
    model, _ = town.made()
    model.lock = threading.Lock()
    problem = sg.Problem(model)
    model.target[0] = 5
    assert value(problem) == TOTAL
    later = [problem.with_warmup(1), problem.with_mode(sg.smooth())]
    for own in later * 2:
        with pytest.raises(sg.InputError, match="Build the Problem again"):
            value(own)
    model.target[0] = 1
    assert list(map(value, later)) == [TOTAL] * 2


def test_a_worker_that_imports_another_model_refuses(town):
    town.Base.helped = functools.cache(town.helper)  # So its code cannot be copied.
    exec("class Own(Base):\n  steps, minimize, x = 1, 'y', sg.Param(1.0)\n"
         "  def start(self, rng): return sg.State(y=0.0)\n"
         "  def step(self, s, t, rng): return sg.State(y=self.x * PRICE)", vars(town))  # fmt: skip
    town.PRICE = 3.0
    sent = pickle.dumps(sg.Problem(town.Own()))
    assert pickle.loads(sent).value([1.0], [0]).value == 3
    town.PRICE = 2.0
    with pytest.raises(sg.InputError, match="Build the Problem again"):
        pickle.loads(sent).value([1.0], [0])


def test_code_that_has_no_module_is_held_too(town):
    exec(TOWN, script := {})
    problem = sg.Problem(script["made"]()[0])
    script["PRICE"] = 5.0
    assert value(problem.with_warmup(1)) == TOTAL


def test_a_built_in_class_and_a_constraint_are_held_too(monkeypatch):
    weights = np.ones(5)
    problem = sg.Problem(sg.models.Sir(500), steps=80, constraints=[sg.LinearConstraint(weights)])
    wanted = sg.Problem(sg.models.Sir(500), steps=80).value(problem.start, range(5))
    monkeypatch.setattr(sg.models.Sir, "dt", 0.5)
    weights[0] = 9
    assert problem.value(problem.start, range(5)) == wanted
    assert problem.constraints[0].weights[0] == 1


class Priced(sg.Model):
    steps, minimize, x = 2, "cost", sg.Param(1.0)

    def __init__(self, price):
        self.price, self.cap = price, math.inf

    def start(self, rng):
        return sg.State(cost=0.0)

    def step(self, s, t, rng):
        return sg.State(cost=self.x * self.price(self))


class Kind(enum.Enum):
    URGENT = 2

    @property
    def rate(self):
        return RATES[self.name]


class Size(typing.NamedTuple):
    width: float
    height: float = 2.0


@dataclasses.dataclass(frozen=True, slots=True)
class Key:
    name: str

    def cost(self):
        return COSTS[self]


class Job(abc.ABC, typing.Generic[typing.AnyStr]):
    @property
    @abc.abstractmethod
    def work(self): ...


@dataclasses.dataclass
class Repair(Job[str]):
    parts: list = dataclasses.field(default_factory=lambda: [1.0])

    @property
    def work(self):
        return self.twice(len(self.parts))

    @staticmethod
    @np.errstate(all="ignore")
    def twice(x):
        return 2 * x


COSTS = {Key("a"): 3.0}
JOBS = np.array([Repair()], object)
MATRIX = scipy.sparse.eye_array(2).tocsr()
LAW = scipy.stats.norm(4.0)
HALF = functools.partial(lambda share, x: share * x, 0.5)
SEED = random.seed


RATES = {"URGENT": 1.0}


class Vaccine(enum.Enum):
    MRNA = Key("a")


def ordinary(model):
    job = dataclasses.replace(JOBS[0], parts=[1, 2])
    assert isinstance(JOBS[0], Job) and JOBS[0] == Repair()
    assert SEED.__self__ is random.seed.__self__
    sizes = sum(Size(1.0)._replace(width=3.0))
    return job.work + Key("a").cost() + Kind.URGENT.value + sizes + MATRIX.sum() + HALF(LAW.mean())


def test_ordinary_python_is_copied_whole_and_means_the_same(monkeypatch):
    problem = sg.Problem(Priced(ordinary))
    monkeypatch.setitem(COSTS, Key("a"), 0.0)
    for own in (problem.with_warmup(1), pickle.loads(pickle.dumps(problem))):
        assert value(own) == 4 + 3 + 2 + 5 + 2 + 2


@pytest.mark.parametrize(
    "price",
    [
        lambda model: COSTS.get(Vaccine.MRNA.value, 0.0),
        lambda model: 3.0 * (model.cap is math.inf),
        lambda model: 3.0 * len(Job.__subclasses__()),
        lambda model: COSTS[pickle.loads(pickle.dumps(Key("a")))],
    ],
)
def test_a_copy_that_would_mean_something_else_is_not_used(price):
    problem = sg.Problem(Priced(price))
    assert value(problem) == value(problem.with_warmup(1)) == 3


def test_a_change_that_slips_past_the_copy_is_an_error(monkeypatch):
    problem = sg.Problem(Priced(lambda model: Kind.URGENT.rate))
    monkeypatch.setitem(RATES, "URGENT", 5.0)
    assert value(problem) == 1
    with pytest.raises(sg.InputError, match="Build the Problem again"):
        value(problem.with_warmup(1))


def test_a_graph_is_not_copied():
    model = sg.models.Sir(contacts=sg.Graph.random(100, 4))
    held = sg.trace(model, 2).engines.calls.model
    assert type(held) is not type(model) and held.graph is model.graph
