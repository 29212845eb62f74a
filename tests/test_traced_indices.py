"""Lookups and sums by group: in tables of any shape, and exact in float32 too."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from support.traced import Step, gradient, result

BIG = 2**24


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize(("rows", "agents"), [(2500, 100), (100, 2500), (40, 1), (1, 40)])
def test_rows_are_taken_and_summed_whatever_their_number(rows, agents, eager):
    random = np.random.default_rng(0)
    table, terms = random.normal(size=(rows, 3)), random.normal(size=(agents, 3))
    cell, sums = random.integers(-rows, rows, agents), np.zeros((rows, 3))
    np.add.at(sums, cell, terms)
    takes = Step(lambda t, rng, p: p[cell + t], terms.shape, p=table)
    adds = Step(lambda t, rng, p: sg.sum_by(p, cell + t, rows), table.shape, p=terms)
    assert sg.run(takes, eager=eager)["y"][0, 1] == approx(table[cell])
    assert sg.run(adds, eager=eager)["y"][0, 1] == approx(sums)
    assert gradient(takes, terms) == approx(sums.ravel())
    assert gradient(adds, table) == approx(table[cell].ravel())


def test_an_index_on_each_axis_is_smoothed_along_its_own():
    table = np.arange(4.0)[:, None] ** 2 * 100 + np.arange(5.0) ** 2

    def lookup(t, rng, p):
        return (table + t)[np.floor(p[0]), np.floor(p[1])]

    # Each floor is half way between two steps.
    assert result(lookup, p=[2.0, 3.0], mode=sg.smooth()) == approx(250 + 6.5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t: (np.ones((3, 4)) + t)[t, t + 4], "index 4 is out of range for 4"),
        (lambda t: sg.take(np.ones((3, 4)), t, axis=2), "no axis 2"),
        (lambda t: (np.ones((3, 4)) + t)[:, (np.arange(4) > t) * 1].sum(), "Multiply by the mask"),
        (lambda t: sg.sum_by(1, np.arange(3) * t, 0).sum(), "count must be"),
        (lambda t: np.bincount(np.arange(3) + t - 1, minlength=3).sum(), "negative number"),
    ],
)
def test_an_index_that_numpy_would_not_read_so_is_refused(function, message):
    with pytest.raises(sg.ModelError, match=message):
        result(lambda t, rng, p: function(t))


@pytest.mark.parametrize("eager", [False, True])
def test_a_field_of_two_booleans_is_a_mask_and_one_of_two_numbers_an_index(eager):
    class Pair(Step):
        def start(self, rng):
            return sg.State(y=np.array([10, 20]), picks=self.function)

        def step(self, s, t, rng):
            return s.replace(y=s.y[s.picks])

    assert sg.run(Pair(np.array([1, 0])), eager=eager)["y"][0, 1].tolist() == [20, 10]
    with pytest.raises(sg.ModelError, match="mask cannot be an index"):
        sg.run(Pair(np.array([True, False])), eager=eager)


ODD = np.array([1, 3, 5])
ROW = np.arange(4097.0)
# Each has whole numbers that float32 would round.
LONG = {
    "rows": (lambda t: np.broadcast_to(t + ROW, (4097, 4097))[t - 1][-ODD], 4097 - ODD),
    "two indices": (lambda t: np.broadcast_to(t + ROW, (4097, 4097))[t - 1, t - ODD], 4097 - ODD),
    "sums of rows": (lambda t: sg.sum_by(ROW[None], t - ODD[:1], 4097)[-1, -ODD], 4097 - ODD),
    "a table of indices": (lambda t: sg.take(BIG + ODD, t + np.arange(3)), BIG + ODD),
    "a large number": (lambda t: (t + ODD + 3 * BIG) % 4, ODD % 4),
}


@pytest.mark.parametrize("name", LONG)
def test_indices_are_exact_in_float32(name):
    function, wanted = LONG[name]
    assert result(lambda t, rng, p: function(t), (3,), "float32").tolist() == wanted.tolist()


def test_an_eager_run_has_exact_indices_too():
    function, wanted = LONG["a table of indices"]
    found = result(lambda t, rng, p: function(t), (3,), "float32", eager=True)
    assert found.tolist() == wanted.tolist()


def test_a_model_with_short_indices_stays_in_float32():
    found = result(lambda t, rng, p: sg.take(np.full((9, 2), 0.1), t)[0], dtype="float32")
    assert found == float(np.float32(0.1))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("low", "high"), [(0, 3 * BIG), (0, BIG - 1), (10**7, 10**7 + 3), (-(2**40), 2**40)]
)
def test_integers_are_even_in_their_last_digits(low, high, dtype):
    drawn = result(lambda t, rng, p: rng.integers(low, high, 30_000), (30_000,), dtype)
    assert low <= drawn.min() and drawn.max() < high
    assert np.bincount((drawn % 3).astype(int)) / 30_000 == approx(1 / 3, abs=0.012)
    assert high - low == 3 or np.mean(drawn % 2) == approx(0.5, abs=0.012)


def test_division_of_whole_numbers_is_exact_up_to_the_limit_of_float32():
    cells = BIG - 1 - np.arange(9000)
    found = result(
        lambda t, rng, p: np.stack([(cells + t) // 4093, (cells + t) % 4093]), (2, 9000), "float32"
    )
    assert np.array_equal(found, divmod(cells, 4093))


@pytest.mark.parametrize(("dtype", "factor"), [("float32", 4099), ("float64", 2**27 + 1)])
def test_the_last_digits_of_a_rounded_product_are_refused(dtype, factor):
    with pytest.raises(sg.ModelError, match=f"lost its last digits in {dtype}"):
        result(lambda t, rng, p: (t + factor) * factor % 10, dtype=dtype)
