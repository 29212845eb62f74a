"""The code that computes the values of a turn, each where it is first needed.

A short array is computed at once, into registers. A long one is computed value by value inside the
loop that reads it, unless it must be stored. An array with a few changes is never copied: a read
looks at the changes first, and then at the array.
"""

import contextlib
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from simgrad._backends.traced.nodes import Level, Node, in_order
from simgrad._backends.traced.turns.arithmetic import NAN, RULES
from simgrad._backends.traced.turns.integers import Integers, Whole
from simgrad._backends.traced.turns.ir import MAX_UNROLLED, Code, Place, double
from simgrad._backends.traced.turns.plan import Plan, inputs_of, is_inlined, needed_in_turn, origin
from simgrad._backends.traced.turns.turn import UPDATES

STOPPED, OUT_OF_RANGE, NO_PERMUTATION = -1, 1, 2
"""What the function returns at a fault."""

_ZERO = double(0)


class Located(NamedTuple):
    """Where an index leads. If it is NaN, `is_lost` holds, and the place is any in the array."""

    place: Place
    is_lost: str = "false"


Storer = Callable[["Values", Node, str], None]
STORERS: dict[str, Storer] = {}
"""`storer(values, node, array)` writes all of an operation's result. whole.py fills the table."""


class Values:
    """`arrays` has the memory of the nodes that are stored.

    The adjoint is not strict: it may visit agents who had no turn, so an index that is out of
    range is lost there, and a change at a lost index has no effect.
    """

    def __init__(self, code: Code, plan: Plan, arrays: dict[Node, str]) -> None:
        self.code, self.is_strict = code, plan.backward is None
        self.integers = Integers(code)
        self._plan, self._arrays = plan, dict(arrays)
        self._known: ChainMap[tuple[Any, ...], Any] = ChainMap()

    def begin(self, agent: str, results: Iterable[Node]) -> None:
        """Compute what is short or must be stored, so that any later loop can read it."""
        self._known[self._plan.agent, 0] = self.integers.real(Whole(agent, 0, self._plan.count - 1))
        nodes = needed_in_turn(results)
        tables = {origin(table) for node in nodes for table in _tables_of(node)}
        for node in nodes:
            if node in self._arrays and node.size == 1:
                self.read(node, 0)
            if node in self._arrays or not inputs_of(node):
                continue
            if node.operation.name in STORERS and not _is_patch(node):
                STORERS[node.operation.name](self, node, array := self.code.array(node.size))
                self._arrays[node] = array
            elif node in tables and not self._is_cheap(node):
                self._arrays[node] = self.stored(node, node.size)
            elif node.size <= MAX_UNROLLED and not _is_patch(node):
                for place in range(node.size):
                    self.read(node, place)

    def _is_cheap(self, node: Node) -> bool:
        while _is_patch(node):
            node = origin(node.operands[0])
        return node in self._arrays or node.size == 1

    def real_of(self, number: Place) -> str:
        if isinstance(number, int):
            return self.code.number(number)
        return self.code.let(f"sitofp i64 {number} to {self.code.real}")

    def stored(self, node: Node, size: int, count: Place | None = None) -> str:
        array = self.code.array(size)
        self.write(node, array, size if count is None else count)
        return array

    def write(self, node: Node, array: str, count: Place) -> None:
        self.each(count, lambda place: self.code.store(self.read(node, place), array, place))

    def each(self, count: Place, write: Callable[[Place], None]) -> None:
        if isinstance(count, int) and count <= MAX_UNROLLED:
            self.code.each(count, write)
        else:
            with self.loop(count) as place:
                write(place)

    @contextlib.contextmanager
    def loop(self, count: Place) -> Iterator[str]:
        """What is computed inside a loop is not known after it."""
        self._known = self._known.new_child()
        with self.code.loop(count) as place:
            yield place
        self._known = self._known.parents

    def extent(self, node: Node) -> Place:
        """Return a place from which on the node's values are all 0."""
        if node.size <= MAX_UNROLLED or (count := _count_of(origin(node))) is None:
            return node.size
        return self.locate(self.read(count, 0), node.size + 1, count, may_fail=False).place

    def read(self, node: Node, place: Place) -> str:
        node = origin(node)
        place = 0 if node.size == 1 else place

        def unknown(own: Node) -> list[Node]:
            if own.operation.name not in RULES or own in self._arrays:
                return []
            return [o for o in inputs_of(own) if o.size > 1 and (o, place) not in self._known]

        if (node, place) not in self._known:
            for own in in_order([node], unknown):  # A long chain would exhaust the stack.
                self._known[own, place] = self._computed(own, place)
        found: str = self._known[node, place]
        return found

    def _computed(self, node: Node, place: Place) -> str:
        c, name = self.code, node.operation.name
        if is_inlined(node) and isinstance(place, int):
            return self.integers.number(float(node.detail.values[place]))
        if node in self._arrays:
            return c.load(self._arrays[node], place)
        if name in RULES:
            operands = [self.read(own, place) for own in node.operands]
            whole = self.integers.computed(name, operands, self._plan.is_whole(node))
            return whole or RULES[name](c, *operands)
        return _READERS[name](self, node, place)

    def index(self, node: Node, number: Place) -> Located:
        """Return where a gather reads one of its values, or where an update writes one."""
        if node.operation.name.endswith("_fixed"):
            return Located(self.entry(node.detail.values, number))
        size = node.operands[0].size if node.operation.name == "gather" else node.size
        return self.locate(self.read(node.operands[-1], number), size, node)

    def entry(self, table: Any, number: Place) -> Place:
        """Return an entry of a constant table of 32-bit integers."""
        if isinstance(number, int):
            return int(table[number])
        entry = self.code.load(self.code.constant(table.astype(np.int32)), number, "i32")
        return self.code.let(f"sext i32 {entry} to i64")

    def locate(self, index: str, size: int, node: Node, may_fail: bool = True) -> Located:
        """Round an index, and count a negative one from the end."""
        if (key := (index, size)) not in self._known:
            self._known[key] = self._located(index, size, node, may_fail and self.is_strict)
        found: Located = self._known[key]
        return found

    def _located(self, index: str, size: int, node: Node, may_fail: bool) -> Located:
        c = self.code
        if (whole := self.integers.form(index)) and whole.low >= 0 and whole.high < size:
            return Located(whole.value, whole.is_nan)
        wide = c.widened(index)

        def rounded(shift: float) -> tuple[str, str]:
            x = c.let(f"fadd double {wide}, {double(shift + 0.5)}")
            above = c.let(f"fcmp oge double {x}, {_ZERO}")
            fits = c.both(above, c.let(f"fcmp olt double {x}, {double(size)}"))
            return c.let(f"fptosi double {x} to i64"), fits

        first: Place
        if whole is None:
            first, fits = rounded(0)
        else:
            first = whole.value
            fits = c.both(c.let(f"icmp ult i64 {first}, {size}"), c.negated(whole.is_nan))
        place, is_lost = c.variable(first, "i64"), c.variable("false", "i1")
        with c.rarely(c.negated(fits)):
            wrapped, fits = rounded(size)
            c.store(c.select(fits, wrapped, 0, "i64"), place, 0, "i64")
            c.store(c.negated(fits), is_lost, 0, "i1")
            if may_fail:
                with c.rarely(c.both(c.negated(fits), c.compare("ord", index, index))):
                    fail(c, OUT_OF_RANGE, wide, double(size), double(self._plan.numbers[node]))
        return Located(c.load(place, 0, "i64"), c.load(is_lost, 0, "i1"))

    def spoils(self, update: Node, at: Located, value: str) -> str:
        """Return whether a change makes the whole array NaN."""
        if not self.is_strict or at.is_lost == "false":
            return "false"
        if update.operation.name == "put":
            return at.is_lost
        return self.code.both(at.is_lost, self.code.compare("une", value, _ZERO))

    def changed(self, update: Node, old: str, value: str, applies: str) -> str:
        new = value if update.operation.name == "put" else self.code.compute("fadd", old, value)
        return self.code.select(applies, new, old)


def fail(c: Code, fault: int, *details: str) -> None:
    for place, detail in enumerate(details):
        c.store(detail, "%fault", place, "double")
    c.leave(fault)


def _is_patch(node: Node) -> bool:
    """Return whether it is an update that is cheaper looked through than carried out."""
    if node.level != Level.TURN or node.operation.name not in UPDATES:
        return False
    return node.operands[1].size <= MAX_UNROLLED


def _tables_of(node: Node) -> tuple[Node, ...]:
    """Return the operands whose values would be computed more than once."""
    name = node.operation.name if node.level == Level.TURN else ""
    if name in ("gather", "sparse_product", "searchsorted", "argsort"):
        return node.operands[:1]
    if name == "gather_fixed" and max(node.size, node.operands[0].size) > MAX_UNROLLED:
        return node.operands
    return node.operands if name == "matmul" else ()


def _count_of(node: Node) -> Node | None:
    """Return the number of values that are not surely 0, if a "head" tells it."""
    counts: dict[Node, Node | None] = {}
    linear = ("multiply_no_nan", "negative", "within_unit", "add", "subtract")
    for own in in_order([node], lambda n: inputs_of(n) if n.operation.name in linear else ()):
        name, found = own.operation.name, [counts.get(o) for o in inputs_of(own)]
        if name in ("add", "subtract"):
            counts[own] = found[0] if found and found[0] is found[1] else None
        elif name in linear:
            counts[own] = next(filter(None, found[: 1 + (name == "multiply_no_nan")]), None)
        elif name == "head":
            counts[own] = origin(own.operands[1])
    return counts.get(node)


def _gather(values: Values, node: Node, place: Place) -> str:
    at = values.index(node, place)
    lost = NAN if node.operation.name != "gather" or not node.detail else _ZERO
    return values.code.select(at.is_lost, lost, values.read(node.operands[0], at.place))


def _patched(values: Values, node: Node, place: Place) -> str:
    c, (base, terms, *_) = values.code, node.operands
    found, is_spoilt = values.read(base, place), "false"
    for number in range(terms.size):
        at = values.index(node, number)
        applies = c.both(c.are_equal(at.place, place), c.negated(at.is_lost))
        if applies != "false":
            value = values.read(terms, number)
            found = values.changed(node, found, value, applies)
            is_spoilt = c.either(is_spoilt, values.spoils(node, at, value))
    return c.select(is_spoilt, NAN, found)


def _from_zero(values: Values, node: Node, place: Place) -> str:
    index, length = node.operands
    at = values.locate(values.read(index, place), size := int(length.detail.values[0]), node)
    return values.integers.real(Whole(at.place, 0, size - 1, at.is_lost))


def _pair_at(values: Values, node: Node, place: Place) -> str:
    c, (table, places, count) = values.code, node.operands
    at = values.read(places, place)
    fits = c.both(c.compare("oge", at, _ZERO), c.compare("olt", at, values.read(count, 0)))
    whole = c.select(fits, c.let(f"fptosi {c.real} {at} to i64"), 0, "i64")
    return c.select(fits, values.read(table, whole), _ZERO)


def _head(values: Values, node: Node, place: Place) -> str:
    c, (terms, count) = values.code, node.operands
    is_past = c.compare("oge", values.real_of(place), values.read(count, 0))
    return c.select(is_past, _ZERO, values.read(terms, place))


def total(values: Values, count: Place, term: Callable[[Place], str]) -> str:
    """Add up in double precision, from the first term to the last."""
    c = values.code
    found = c.variable(double(-0.0 if isinstance(count, int) else 0.0), "double")

    def add(place: Place) -> None:
        value = c.widened(term(place))
        c.store(c.let(f"fadd double {c.load(found, 0, 'double')}, {value}"), found, 0, "double")

    values.each(count, add)
    return c.narrowed(c.load(found, 0, "double"))


def _sum(values: Values, node: Node, place: Place) -> str:
    (terms,) = node.operands
    if terms.size <= MAX_UNROLLED:
        whole: str | None = values.read(terms, 0)
        for number in range(1, terms.size):
            whole = whole and values.integers.computed("add", [whole, values.read(terms, number)])
        if whole:
            return whole
    return total(values, values.extent(terms), lambda number: values.read(terms, number))


_READERS: dict[str, Callable[[Values, Node, Place], str]] = {
    "gather": _gather,
    "gather_fixed": _gather,
    "from_zero": _from_zero,
    "head": _head,
    "pair_at": _pair_at,
    "sum": _sum,
    **dict.fromkeys(UPDATES, _patched),
}


def is_supported(node: Node) -> bool:
    return any(node.operation.name in table for table in (RULES, _READERS, STORERS))
