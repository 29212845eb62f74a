"""The code of the operations that write all of their result at once, as in whole_operations.hpp."""

from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.turns.arithmetic import NAN
from simgrad._backends.traced.turns.ir import Code, Place, double
from simgrad._backends.traced.turns.rows import rows_of
from simgrad._backends.traced.turns.turn import UPDATES
from simgrad._backends.traced.turns.values import STORERS, Values, total


def _update(values: Values, node: Node, array: str) -> None:
    c, (base, terms, *_) = values.code, node.operands
    values.write(base, array, node.size)
    is_spoilt = c.variable("false", "i1")

    def change(number: Place) -> None:
        at, value = values.index(node, number), values.read(terms, number)
        new = values.changed(node, c.load(array, at.place), value, c.negated(at.is_lost))
        c.store(new, array, at.place)
        spoils = c.either(c.load(is_spoilt, 0, "i1"), values.spoils(node, at, value))
        c.store(spoils, is_spoilt, 0, "i1")

    values.each(terms.size if node.operation.name == "put" else values.extent(terms), change)
    with c.rarely(c.load(is_spoilt, 0, "i1")):
        c.each(node.size, lambda place: c.store(NAN, array, place))


def _concatenate(values: Values, node: Node, array: str) -> None:
    first = 0
    for part in node.operands:
        values.write(part, values.code.address(array, first), part.size)
        first += part.size


def _cumsum(values: Values, node: Node, array: str) -> None:
    c, (length, is_backwards) = values.code, node.detail

    def row(number: Place) -> None:
        found = c.variable(double(0), "double")

        def add(step: Place) -> None:
            along = c.plus(c.times(step, -1), length - 1) if is_backwards else step
            place = c.plus(c.times(number, length), along)
            term = c.widened(values.read(node.operands[0], place))
            so_far = c.let(f"fadd double {c.load(found, 0, 'double')}, {term}")
            c.store(so_far, found, 0, "double")
            c.store(c.narrowed(so_far), array, place)

        values.each(length, add)

    values.each(node.size // length, row)


def _matmul(values: Values, node: Node, array: str) -> None:
    c, (left, right), (rows, inner, columns, is_transposed) = (
        values.code,
        node.operands,
        node.detail,
    )
    row_stride, inner_stride = (1, rows) if is_transposed else (inner, 1)

    def entry(place: Place) -> None:
        row, column = c.divided(place, columns)

        def term(k: Place) -> str:
            a = values.read(left, c.plus(c.times(row, row_stride), c.times(k, inner_stride)))
            return c.compute("fmul", a, values.read(right, c.plus(c.times(k, columns), column)))

        c.store(total(values, inner, term), array, place)

    values.each(node.size, entry)


def _sparse_product(values: Values, node: Node, array: str) -> None:
    c, (x, which), (graphs, width) = values.code, node.operands, node.detail
    rows = rows_of(graphs)
    graph = values.locate(values.read(which, 0), len(graphs), node).place
    with values.loop(node.size) as place:
        row, column = c.divided(place, width)
        row = c.plus(row, c.times(graph, graphs[0].shape[0]))
        first, last = (values.entry(rows.first, c.plus(row, end)) for end in (0, 1))

        def term(number: Place) -> str:
            link = c.plus(first, number)
            value = values.read(x, c.plus(c.times(values.entry(rows.columns, link), width), column))
            if rows.weights is None:
                return value
            return c.compute("fmul", c.load(c.constant(rows.weights.astype(c.dtype)), link), value)

        c.store(total(values, c.plus(last, c.times(first, -1)), term), array, place)


def _comes_before(c: Code, a: str, b: str) -> str:
    """NaN comes last, as in numpy."""
    is_before_nan = c.both(c.compare("ord", a, a), c.compare("uno", b, b))
    return c.either(c.compare("olt", a, b), is_before_nan)


def _count_up(c: Code, counter: str, condition: str) -> None:
    c.store(c.plus(c.load(counter, 0, "i64"), c.select(condition, 1, 0, "i64")), counter, 0, "i64")


def _argsort(values: Values, node: Node, array: str) -> None:
    """A value's rank is the number of those before it. That suits the few of one turn."""
    c, (keys,), length = values.code, node.operands, node.detail
    with values.loop(node.size) as place:
        row, own = c.divided(place, length)
        first, key, rank = c.times(row, length), values.read(keys, place), c.variable(0, "i64")

        def compare(number: Place) -> None:
            other = values.read(keys, c.plus(first, number))
            is_earlier = c.let(f"icmp slt i64 {number}, {own}")
            wins_tie = c.both(is_earlier, c.negated(_comes_before(c, key, other)))
            _count_up(c, rank, c.either(_comes_before(c, other, key), wins_tie))

        values.each(length, compare)
        c.store(values.real_of(own), array, c.plus(first, c.load(rank, 0, "i64")))


def _shuffle(values: Values, node: Node, array: str) -> None:
    c, length = values.code, node.detail[0]
    uniforms = values.stored(node.operands[0], node.size)
    with values.loop(node.size) as place:
        row, own = c.divided(place, length)
        end = c.let(f"sitofp i64 {own} to double")
        choices = c.let(f"fadd double {end}, {double(1)}")
        x = c.let(f"fmul double {c.widened(c.load(uniforms, place))}, {choices}")
        is_earlier = c.both(
            c.let(f"fcmp oge double {x}, {double(0)}"), c.let(f"fcmp olt double {x}, {end}")
        )
        other = c.select(is_earlier, c.let(f"fptosi double {x} to i64"), own, "i64")
        other_place = c.plus(c.times(row, length), other)
        c.store(values.real_of(own), array, place)
        c.store(c.load(array, other_place), array, place)
        c.store(values.real_of(own), array, other_place)


def _searchsorted(values: Values, node: Node, array: str) -> None:
    c, (table, queries), is_right = values.code, node.operands, node.detail

    def search(number: Place) -> None:
        query, left = values.read(queries, number), table.size
        place: Place = 0

        def is_passed(at: Place) -> str:
            entry = values.read(table, at)
            if is_right:
                return c.negated(_comes_before(c, query, entry))
            return _comes_before(c, entry, query)

        while left > 1:
            middle = c.plus(place, left // 2)
            place, left = c.select(is_passed(middle), middle, place, "i64"), left - left // 2
        found = c.select(is_passed(place), c.plus(place, 1), place, "i64")
        c.store(values.real_of(found), array, number)

    values.each(node.size, search)


STORERS.update(
    dict.fromkeys(UPDATES, _update),
    concatenate=_concatenate,
    cumsum=_cumsum,
    matmul=_matmul,
    sparse_product=_sparse_product,
    argsort=_argsort,
    shuffle=_shuffle,
    searchsorted=_searchsorted,
)
