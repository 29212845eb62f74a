"""The engine refuses a program that would reach out of bounds, whatever the tracer gives it."""

import copy
import re
from types import SimpleNamespace

import numpy as np
import pytest

import simgrad as sg
from simgrad import _core
from simgrad._backends.traced import links, programs, schedule
from simgrad._backends.traced.operations import OPERATIONS

FIELDS = {
    "Constant": "values",
    "SparseMatrix": "first column weight",
    "Instruction": "operation operands result numbers text links callback",
    "Stage": "size registers instructions spent",
    "Program": "sizes constants stages outputs",
    "traced_simulation": "programs alive parameters fixed state row shapes steps single every quiet",
}
AGENTS = 300
DOUBLES = sg.operation(lambda x: 2 * x, lambda x, cotangent: 2 * cotangent)


class Everything(sg.Model):
    """It has each kind of instruction, forward and in its adjoint."""

    steps = 2
    weights = sg.Param(np.full((2, 3), 0.3))

    def __init__(self, dtype):
        self.dtype = dtype
        self.shops = sg.Graph(np.c_[np.arange(AGENTS), np.arange(AGENTS) % 40], (AGENTS, 40))

    def start(self, rng):
        return sg.State(x=rng.gamma(self.weights.sum(), size=AGENTS), still=rng.uniform(size=40))

    def step(self, s, t, rng):
        shop = rng.integers(40, size=AGENTS)
        pairs = np.stack([s.x, s.x.cumsum() / s.x.sum()], 1)
        sold = self.shops.sum(pairs @ self.weights).sum(1) + self.shops.sum(s.x) * s.still
        sold += sg.sum_by(rng.gamma(s.x), shop, 40) + sg.sum_by(s.x, np.arange(AGENTS) % 40)
        doubled = DOUBLES(s.x)
        counts = rng.poisson(2, AGENTS) + rng.binomial(3, 0.5, AGENTS)
        x = sg.where(counts > 1, sg.logistic(sold[shop] / 99), doubled[::-1])
        near, two = sg.Graph.within(pairs, 0.1), sg.Graph.nearest(pairs, 2)
        x += near.mean(near.distances * rng.random()) + two.mean(s.x) + two.min(s.x)
        x += np.searchsorted(np.sort(s.x), x) / AGENTS + s.x.reshape(-1, 6).sum(1).mean()
        x += sg.births(np.zeros(AGENTS), t) + rng.permutation(s.x).at[t].set(1)
        return s.replace(x=x / 20)

    def summarize(self, out):
        return {"all": (out["x"] ** 2).sum()}


class Call(SimpleNamespace):
    """A call of the engine that has not been made yet."""

    def made(self):
        return getattr(_core, self.name)(
            *(made(getattr(self, f)) for f in FIELDS[self.name].split())
        )


def made(value):
    if isinstance(value, list | tuple):
        return type(value)(map(made, value))
    return value.made() if isinstance(value, Call) else value


def calls_in(value, name):
    if isinstance(value, Call):
        return [value] if value.name == name else calls_in(list(vars(value).values()), name)
    items = value if isinstance(value, list | tuple) else []
    return [call for item in items for call in calls_in(item, name)]


def laid_out(dtype):
    def deferred(name):
        return lambda *given: Call(name=name, **dict(zip(FIELDS[name].split(), given, strict=True)))

    recording = sg.trace(Everything(dtype)).engines.recording(sg.smooth())
    with pytest.MonkeyPatch.context() as patch:
        for module in (links, programs, schedule):
            patch.setattr(module, "_core", SimpleNamespace(**{n: deferred(n) for n in FIELDS}))
        model = programs.engine(
            recording, {}, programs.AdjointGraph(recording, ["all"], ["through"])
        )
    model.alive = None
    return model


@pytest.fixture(scope="module", params=["float64", "float32"])
def valid(request):
    return laid_out(request.param)


def run(simulation, parameters, seed):
    cotangent = np.ones(sum(int(np.prod(output.shape)) for output in simulation.outputs))
    seeds = np.array([seed], np.uint64)
    x = np.full(parameters, 0.3)
    return np.concatenate(simulation.run_batch(x, seeds, cotangent, _core.Exact(), 1))


def pick(random, options):
    return options[random.integers(len(options))]


def near(random, number, least=0):
    other = pick(random, [number - 1, number + 1, 2 * number + 1, 0, 1, AGENTS, 2**31 - 1, -1, -9])
    return other if other != number and least <= other < 2**31 else near(random, number, least)


def change_one(random, numbers, least=0):
    at = random.integers(len(numbers))
    numbers[at] = near(random, numbers[at], least)


def instruction_of(model, random, *operations):
    return pick(random, [i for i in calls_in(model, "Instruction") if i.operation in operations])


def stage_of(model, random):
    return pick(random, calls_in(model, "Stage"))


def stage_size(model, random):
    stage = pick(random, [stage for stage in calls_in(model, "Stage") if stage.size > 1])
    stage.size = near(random, stage.size)


def result_size(model, random):
    program = pick(random, model.programs)
    place = pick(random, [i.result for i in calls_in(program, "Instruction") if i.result >= 0])
    program.sizes[place] = near(random, program.sizes[place])


def fewer_registers(model, random):
    pick(random, [stage for stage in calls_in(model, "Stage") if stage.registers]).registers -= 1


def missing_operand(model, random):
    """A callback may have any number."""
    instruction_of(model, random, *set(OPERATIONS) - {"callback"}).operands.pop()


def unknown_place(model, random):
    operands = instruction_of(model, random, *OPERATIONS).operands
    operands[random.integers(len(operands))] = pick(random, [10**6, -(10**6), -(2**31)])


def freed_too_soon(model, random):
    program = pick(random, model.programs)
    pick(random, program.stages).spent.append(pick(random, program.outputs))


def dimension(model, random):
    instruction = instruction_of(model, random, "matmul", "sparse_product")
    at = random.integers(min(3, len(instruction.numbers)))
    instruction.numbers[at] = pick(random, [near(random, instruction.numbers[at]), 2**63])


def short_constant(model, random):
    constant = pick(random, calls_in(model, "Constant"))
    constant.values = constant.values[:-1]


def constant_type(model, random):
    constant = pick(random, calls_in(model, "Constant"))
    others = [t for t in (np.float32, np.float64, np.int32, np.int8) if t != constant.values.dtype]
    constant.values = constant.values.clip(-99, 99).astype(pick(random, others))


def fixed_index(model, random):
    tables = [c.values for c in calls_in(model, "Constant") if c.values.dtype == np.int32]
    table = pick(random, tables)
    table[random.integers(len(table))] = pick(random, [-1, 10 * AGENTS])


def matrix_column(model, random):
    pick(random, calls_in(model, "SparseMatrix")).column[-1] = pick(random, [-1, AGENTS])


def swapped_matrices(model, random):
    instruction = instruction_of(model, random, "sparse_product")
    matrix, transpose = instruction.links[0]
    instruction.links[0] = pick(random, [(transpose, matrix), (matrix, matrix), (matrix, None)])


def count(model, random):
    name = pick(random, ["parameters", "fixed", "state", "row", "steps"])
    setattr(model, name, near(random, getattr(model, name)))


def missing_output(model, random):
    outputs = pick(random, model.programs).outputs
    outputs.pop(random.integers(len(outputs)))


def other_operation(model, random):
    instruction_of(model, random, *OPERATIONS).operation = pick(random, list(OPERATIONS))


def other_operand(model, random):
    change_one(random, instruction_of(model, random, *OPERATIONS).operands, -9)


def other_result(model, random):
    instruction = instruction_of(model, random, *OPERATIONS)
    instruction.result = near(random, instruction.result, -9)


def other_size(model, random):
    change_one(random, pick(random, model.programs).sizes)


def other_output(model, random):
    change_one(random, pick(random, model.programs).outputs, -9)


def other_number(model, random):
    change_one(random, instruction_of(model, random, "cumsum", "matmul").numbers)


def other_order(model, random):
    random.shuffle(pick(random, [stage_of(model, random).instructions, model.programs[1].stages]))


def missing_instruction(model, random):
    instructions = stage_of(model, random).instructions
    instructions.pop(random.integers(len(instructions)))


FATAL = [
    stage_size,
    result_size,
    fewer_registers,
    missing_operand,
    unknown_place,
    freed_too_soon,
    dimension,
    short_constant,
    constant_type,
    fixed_index,
    matrix_column,
    swapped_matrices,
    count,
    missing_output,
]
DOUBTFUL = [
    other_operation,
    other_operand,
    other_result,
    other_size,
    other_output,
    other_number,
    other_order,
    missing_instruction,
]


def mutant(valid, mutate, seed):
    model = copy.deepcopy(valid)
    mutate(model, np.random.default_rng(seed))
    return model


def test_the_model_to_mutate_runs_and_has_each_kind_of_instruction(valid):
    special = {name for name, known in OPERATIONS.items() if known.runs in ("blocks", "whole")}
    # These serve generated code, whose address nothing can verify.
    special -= {"native", "slice", "first_pairs"}
    special |= {"gamma", "gamma_derivative", "poisson", "binomial"}
    assert special <= {instruction.operation for instruction in calls_in(valid, "Instruction")}
    assert np.isfinite(run(valid.made(), valid.parameters, 0)).all()


@pytest.mark.parametrize("mutate", FATAL)
def test_a_broken_program_is_refused_before_it_runs(valid, mutate):
    for seed in range(8):
        with pytest.raises(ValueError, match=r"program is invalid|a constant is|a matrix has"):
            mutant(valid, mutate, seed).made()


def survives(model):
    """If it read beyond what it wrote, what another run left in memory would change its result."""
    try:
        simulation = model.made()
        first, _, again = (run(simulation, model.parameters, seed) for seed in (0, 1, 0))
    except ValueError as error:
        assert re.search(r"is invalid|out of range|same shape|not the pairs|, line \d", str(error))
        return False
    np.testing.assert_array_equal(first, again)
    return True


def test_a_changed_program_is_refused_or_reads_only_its_own_values(valid):
    runs = [survives(mutant(valid, mutate, seed)) for mutate in DOUBTFUL for seed in range(15)]
    assert 0.05 < np.mean(runs) < 0.6
