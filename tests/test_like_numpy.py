"""Every traced function, operator and method has numpy's meaning, or is an error at its line."""

import contextlib
import inspect
import operator
import zlib

import numpy as np
import pytest
import scipy.special

import simgrad as sg
from simgrad import _core
from simgrad._backends.traced.array import FUNCTIONS
from support.numpy_cases import CASES, Dice, Operand

# More for the functions with more ways to go wrong.
TRIALS = dict.fromkeys(CASES, 4) | dict.fromkeys(["getitem", "take", "average", "power"], 24)
OPERATORS = {
    "add": "add",
    "subtract": "sub",
    "multiply": "mul",
    "divide": "truediv",
    "floor_divide": "floordiv",
    "remainder": "mod",
    "power": "pow",
    "matmul": "matmul",
    "bitwise_and": "and",
    "bitwise_or": "or",
    "bitwise_xor": "xor",
    "greater": "gt",
    "greater_equal": "ge",
    "less": "lt",
    "less_equal": "le",
    "equal": "eq",
    "not_equal": "ne",
    "negative": "neg",
    "positive": "pos",
    "absolute": "abs",
    "invert": "invert",
}
# Values of numpy's keywords that would change a result.
STRAYS = {
    "where": False,
    "dtype": bool,
    "initial": 100.0,
    "keepdims": True,
    "axis": 0,
    "order": "K",
    "mode": "clip",
    "returned": True,
    "prepend": 1.0,
    "append": 1.0,
    "ord": 1,
    "mean": 3.0,
    "correction": 1,
    "shape": (2, 2),
}


def at_kth(x, kth, axis=-1, *more, **options):
    """numpy leaves the order on each side of that place open."""
    return np.take(np.partition(x, kth, axis, *more, **options), kth, axis)


def picked_at_kth(x, kth, axis=-1, *more, **options):
    places = np.argpartition(x, kth, axis, *more, **options)
    return np.take(np.take_along_axis(x, places, axis), kth, axis)


def function_of(name):
    others = {
        "getitem": operator.getitem,
        "expit": scipy.special.expit,
        "partition": at_kth,
        "argpartition": picked_at_kth,
        "histogram": lambda *given, **options: np.concatenate(np.histogram(*given, **options)),
    }
    return others.get(name) or operator.attrgetter(name)(np)


def spellings(name):
    found = [function_of(name)]
    if name in OPERATORS:
        found.append(getattr(operator, f"__{OPERATORS[name]}__"))
    # numpy leaves most of the places that `argpartition` gives open.
    if name != "argpartition" and callable(vars(sg.Array).get(name)):
        found.append(lambda x, *more, **options: getattr(x, name)(*more, **options))
    return found


def replaced(value, change):
    """The arguments of a call, with `change` of each operand."""
    if isinstance(value, dict):
        return {key: replaced(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(replaced(item, change) for item in value)
    return change(value) if isinstance(value, Operand) else value


def operands_of(call):
    found = []
    replaced(call, found.append)
    return found


def in_numpy(function, call, dtype):
    arguments, options = replaced(call, lambda x: x.values.astype((x.keeps_type and int) or dtype))
    if function in spellings("invert"):
        arguments = [arguments[0] > 0]
    with np.errstate(all="ignore"):
        return np.asarray(function(*arguments, **options), float)


class Applies(sg.Model):
    """`routes` has how each operand arrives: see `fed`."""

    steps, switch = 1, sg.Param(1.0)

    def __init__(self, function, call, routes, shape, dtype="float64"):
        self.apply = lambda change: (lambda a, o: function(*a, **o))(*replaced(call, change))
        self.route = dict(zip(map(id, operands_of(call)), routes, strict=False)).get
        self.shape, self.dtype = shape, dtype

    def fed(self, operand, t):
        values, route = operand.values, self.route(id(operand))
        if values.dtype == float:
            values = values.astype(self.dtype)
        if route == "plain":
            return values
        return sg.where(
            {"constant": True, "traced": t >= 0, "soft": self.switch > 0}[route], *[values] * 2
        )

    def start(self, rng):
        return sg.State(y=np.zeros(self.shape))

    def step(self, s, t, rng):
        result = self.apply(lambda operand: self.fed(operand, t))
        if np.shape(result) != self.shape:
            raise AssertionError(f"shape {np.shape(result)}, not {self.shape}")
        return sg.State(y=result)

    def observe(self, s):
        return {"y": s.y}


def assert_close(found, wanted, call, dtype):
    """A sum's rounding error goes with the size of its terms."""
    tolerance = 1e-11 if dtype == "float64" else 5e-5
    sizes = [np.abs(x.values[np.abs(x.values * 1.0) < 1e9] * 1.0).sum() for x in operands_of(call)]
    atol = tolerance * 0.02 * (1 + sum(sizes))
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=atol, err_msg=repr(call))


@contextlib.contextmanager
def refused_here():
    with pytest.raises(sg.ModelError) as raised:
        yield
    assert str(raised.value).startswith(f"{__file__}, line ")
    assert "AssertionError" not in str(raised.value)


def seed_of(name, trial):
    return [zlib.crc32(name.encode()), trial]


def routes_for(dice, call):
    """numpy hands a call over only if its first array is traced."""
    first = dice.pick("traced", "traced", "soft", "constant")
    return [first, *(dice.pick("traced", "soft", "constant", "plain") for _ in operands_of(call))]


def check(name, trial):
    dice = Dice(seed_of(name, trial))
    call, dtype = CASES[name](dice), ("float64", "float32")[trial % 2]
    routes, function = routes_for(dice, call), dice.pick(*spellings(name))
    if name in OPERATORS and len(operands_of(call)) == 2 and dice.pick(True, False):
        routes = routes[1::-1]  # The reflected operator.
    wanted = in_numpy(function_of(name), call, dtype)
    if not wanted.size:
        return
    model = Applies(function, call, routes, wanted.shape, dtype)
    is_ordinary = not np.isnan(wanted).any() and all(
        np.all(np.abs(x.values * 1.0) < 1e9) for x in operands_of(call)
    )
    for eager in (False, True):
        try:
            found = sg.run(model, eager=eager)["y"][0, 1]
        except sg.ModelError:
            if is_ordinary:
                raise
            with refused_here():
                sg.run(model, eager=eager)
        else:
            assert not np.isnan(found).any()
            assert_close(found.astype(dtype), wanted, call, dtype)


def test_each_traced_function_has_a_case():
    assert set(CASES) == set(FUNCTIONS) - {"at"}  # `x.at` is no function of numpy.


def test_each_operator_and_method_is_tested():
    operators = {f"__{side}{name}__" for name in OPERATORS.values() for side in ("", "r")}
    members = {name for name, value in vars(sg.Array).items() if inspect.isfunction(value)}
    public = {name for name in members if not name.startswith("_")}
    arithmetic = {name for name in members if inspect.isbuiltin(vars(operator).get(name))}
    assert public - set(CASES) == {"flatten"}
    assert arithmetic - operators == {"__getitem__", "__setitem__", "__index__"}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_random_call_gives_what_numpy_does(name, monkeypatch):
    isas = _core.supported_isas()
    for trial in range(TRIALS[name]):
        monkeypatch.setenv("SIMGRAD_ISA", isas[-1 - trial // 2 % len(isas)])
        check(name, trial)


def check_strays(name, trial):
    dice = Dice(seed_of(name, trial), kinds=["real"])
    arguments, options = CASES[name](dice)
    calls = [(arguments, options | {key: value}) for key, value in STRAYS.items()]
    calls += [([*arguments, *more], {}) for more in ([1], [0, int], [0, None, None, 1])]
    for function in spellings(name):
        shape = in_numpy(function, (arguments, options), "float64").shape
        with refused_here():
            call = arguments, options | {"out": np.zeros(shape)}
            sg.trace(Applies(function, call, ["traced"] * 9, shape))
        for call in calls:
            try:
                wanted = in_numpy(function, call, "float64")
            except (TypeError, ValueError, IndexError):
                continue
            model = Applies(function, call, ["traced"] * 9, wanted.shape)
            try:
                found = sg.trace(model).run([1.0], [0])["y"][0, 1]
            except sg.ModelError as error:
                assert str(error).startswith(f"{__file__}, line ")
                assert "AssertionError" not in str(error) or name == "getitem", call
            else:
                is_known = ~np.isnan(found)
                assert_close(found[is_known], wanted[is_known], call, "float64")


@pytest.mark.filterwarnings("ignore")
def test_no_argument_is_ignored_in_silence():
    for name in CASES:
        check_strays(name, 0)


class Varies(Applies):
    """Its real operands are parameters, and its others hang on one through a decision."""

    def __init__(self, function, call, shape):
        super().__init__(function, call, ["soft"] * 99, shape)
        self.reals = {
            str(id(x)): sg.Param(x.values) for x in operands_of(call) if x.values.dtype == float
        }

    def fed(self, operand, t):
        if str(id(operand)) in self.reals:
            return self.reals[str(id(operand))]
        return sg.where(self.switch > 1.1, operand.values, np.flip(operand.values))


def check_gradient(name, trial):
    dice = Dice(seed_of(name, trial), kinds=["real"])
    call = CASES[name](dice)
    wanted = in_numpy(function_of(name), call, "float64")
    if not wanted.size:
        return
    simulation = sg.trace(Varies(function_of(name), call, wanted.shape), mode=sg.smooth(2))
    x = np.concatenate([parameter.start.ravel() for parameter in simulation.parameters])
    is_finite = np.isfinite(simulation.run(x, [0])["y"][0])
    weights = dice.random.normal(size=is_finite.shape) * is_finite
    move = 1e-7 * dice.random.normal(size=len(x))
    up, down = (simulation.run(x + side * move, [0])["y"][0][is_finite] for side in (1, -1))
    gradient = simulation.vjp(x, [0], {"y": weights})[1][0]
    change = weights[is_finite] @ (up - down) / 2
    assert gradient @ move == pytest.approx(change, rel=1e-4, abs=1e-13 * (1 + np.abs(up).sum()))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_smooth_gradient_matches_finite_differences(name):
    for trial in range(TRIALS[name] // 2):
        check_gradient(name, trial)


K = np.arange(-6, 7)
GRID = np.arange(6.0).reshape(2, 3)
# What rounding, a zero's sign or a type would spoil, if it were done in another way than numpy's.
EXACT = [
    lambda t: 3 ** (t + np.arange(15)) + np.exp2(t + np.arange(15)),
    lambda t: np.log2(2.0**K + t) + np.log10(10.0 ** np.arange(13) * (t + 1)) // 1,
    lambda t: np.stack([(t + 1) // 0.125, (t + 1.0) % 0.125, (t - 7) % np.inf, (t + 2.5) // -1]),
    lambda t: np.round(t + 25 * K, -1),
    lambda t: 1 / abs(-(t * K)),
    lambda t: np.hypot(3 * 2.0**100 + t, 4 * 2.0**100),
    lambda t: np.logaddexp(t - np.inf, -np.inf),
    lambda t: ((t + 40 * K) & 85) + ((t + K) | -4) - (6 ^ (t + K)),
    lambda t: (t + GRID).transpose(1, 0).reshape(6, 1).flatten() + (t + GRID).T.ravel(),
    lambda t: np.clip(t + K, a_min=-1, a_max=2) + (t + K).clip(min=0) + round(t + K.sum() + 0.5),
    lambda t: (t + GRID)[[t + 1, t]] + (t + GRID)[[True, False]],
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("function", EXACT)
def test_a_result_that_numpy_has_exactly_is_exact(function, dtype, monkeypatch):
    with np.errstate(divide="ignore"):
        wanted = function(np.int64(0))
    model = Applies(function, ([Operand(np.array(0))], {}), ["traced"], wanted.shape, dtype)
    for isa in _core.supported_isas():
        monkeypatch.setenv("SIMGRAD_ISA", isa)
        assert sg.run(model)["y"][0, 1].tolist() == wanted.tolist()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: ~x.astype(int),
        lambda x: (x / 4) & 1,
        lambda x: (50 * x).astype(np.int8),
        lambda x: x.astype(np.float16),
        lambda x: x.T.ravel("K")[:1] + x,
        lambda x: x + x.sum((0, 0)),
        lambda x: x + np.diff(x, -1),
        lambda x: x + np.average(x, weights=[1, 2, 3]),
        lambda x: x + np.average(x, 0, weights=[0, 0]),
        lambda x: np.broadcast_to(x, 3),
        lambda x: np.roll(x, x.argmax()),
        lambda x: np.maximum(x, 0, out=x),
        lambda x: np.add(np.ones(3), x, out=np.ones((2, 3))),
        lambda x: x + np.linalg.diagonal(x[None])[0, 0],
        lambda x: x % 0,
        lambda x: sg.greater(x, 0, scale=-1),
    ],
)
def test_what_numpy_would_refuse_or_do_otherwise_is_an_error(function):
    with refused_here():
        sg.run(Applies(function, ([Operand(GRID)], {}), ["traced"], GRID.shape))


def test_a_plain_array_can_take_a_traced_one_with_plus_equals():
    def add(x):
        total = np.ones((2, 3))
        total += x
        return total

    found = sg.run(Applies(add, ([Operand(GRID)], {}), ["traced"], GRID.shape))["y"][0, 1]
    assert found.tolist() == (GRID + 1).tolist()


@pytest.mark.parametrize("mode", [sg.smooth(2), sg.straight_through(2)], ids=str)
def test_counts_of_0_and_1_have_the_logic_and_gradients_of_masks(mode):
    def logic(a, b):
        return np.stack([a & b, a | b, a ^ b, ~a])

    def counted(a, b):
        return logic(2 * a - a, b + b - b)

    masks = [Operand(np.array([True, True, False, False])), Operand(np.array([True, False] * 2))]
    runs = []
    for function in (logic, counted):
        simulation = sg.trace(Varies(function, (masks, {}), (4, 4)), mode=mode)
        runs.append(simulation.vjp([1.0], [0], {"y": np.arange(32).reshape(2, 4, 4) ** 2}))
    assert runs[1][0]["y"] == pytest.approx(runs[0][0]["y"])
    assert runs[1][1] == pytest.approx(runs[0][1]) and abs(runs[0][1]) > 1
