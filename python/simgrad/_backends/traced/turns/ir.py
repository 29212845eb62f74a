"""Writes one function in LLVM's assembly language. A value is the text that names it."""

import contextlib
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Place = int | str
"""A place in an array: a constant, or the name of a 64-bit integer."""

MAX_UNROLLED = 16
"""Arrays up to this size live in registers. Longer ones are gone through by loops."""

_ALIGNMENT = 64


class Code:
    """The function has the signature of the engine's "native" kernel.

    Attributes:
        real: The type of the model's numbers.
        scratch_bytes: How much scratch memory the function needs so far.
        constants: The tables that it reads by their addresses.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.real = "float" if dtype == np.float32 else "double"
        self.scratch_bytes = 0
        self.constants: list[NDArray[Any]] = []
        self._entry: list[str] = []
        self._lines: list[str] = ["start:"]
        self._declarations: dict[str, None] = {}
        self._numbers = itertools.count()

    def text(self) -> str:
        head = (
            "define i64 @run(ptr noalias %operands, ptr noalias %result, ptr noalias %scratch, "
            "ptr noalias %fault, ptr %stops, ptr %interrupt) nounwind {"
        )
        weights = '!0 = !{!"branch_weights", i32 1, i32 2000}'
        body = [*self._entry, "br label %start", *self._lines]
        return "\n".join([head, *body, "}", *self._declarations, weights])

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def emit(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        self._lines.append(f"{(name := self.name())} = {instruction}")
        return name

    def number(self, value: float) -> str:
        with np.errstate(over="ignore"):
            return double(float(self.dtype.type(value)))

    def compute(self, operation: str, a: str, b: str) -> str:
        return self.let(f"{operation} {self.real} {a}, {b}")

    def compare(self, relation: str, a: str, b: str) -> str:
        return self.let(f"fcmp {relation} {self.real} {a}, {b}")

    def select(self, condition: str, a: Place, b: Place, kind: str = "") -> str:
        if condition in ("true", "false"):
            return str(a if condition == "true" else b)
        kind = kind or self.real
        return self.let(f"select i1 {condition}, {kind} {a}, {kind} {b}")

    def both(self, a: str, b: str) -> str:
        if "false" in (a, b):
            return "false"
        return b if a == "true" else a if b == "true" else self.let(f"and i1 {a}, {b}")

    def either(self, a: str, b: str) -> str:
        if "true" in (a, b):
            return "true"
        return b if a == "false" else a if b == "false" else self.let(f"or i1 {a}, {b}")

    def negated(self, a: str) -> str:
        return {"true": "false", "false": "true"}.get(a) or self.let(f"xor i1 {a}, true")

    def plus(self, a: Place, b: Place) -> Place:
        if isinstance(a, int) and isinstance(b, int):
            return a + b
        return b if a == 0 else a if b == 0 else self.let(f"add i64 {a}, {b}")

    def times(self, a: Place, factor: int) -> Place:
        if isinstance(a, int):
            return a * factor
        return a if factor == 1 else self.let(f"mul i64 {a}, {factor}")

    def divided(self, a: Place, divisor: int) -> tuple[Place, Place]:
        """Return the quotient and the remainder."""
        if isinstance(a, int):
            return divmod(a, divisor)
        return self.let(f"udiv i64 {a}, {divisor}"), self.let(f"urem i64 {a}, {divisor}")

    def are_equal(self, a: Place, b: Place) -> str:
        if a == b or (isinstance(a, int) and isinstance(b, int)):
            return "true" if a == b else "false"
        return self.let(f"icmp eq i64 {a}, {b}")

    def widened(self, value: str) -> str:
        return value if self.real == "double" else self.let(f"fpext float {value} to double")

    def narrowed(self, value: str) -> str:
        return value if self.real == "double" else self.let(f"fptrunc double {value} to float")

    def intrinsic(self, name: str, *arguments: str) -> str:
        function = f"{self.real} @llvm.{name}.f{8 * self.dtype.itemsize}"
        self._declarations[f"declare {function}({', '.join([self.real] * len(arguments))})"] = None
        return self.let(f"call {function}({', '.join(f'{self.real} {a}' for a in arguments)})")

    def call(self, function: str | int, *arguments: str) -> str:
        """Call a pure function of doubles, by its name in the C library or by its address."""
        listed = ", ".join(f"double {self.widened(a)}" for a in arguments)
        if isinstance(function, str):
            types = ", ".join(["double"] * len(arguments))
            self._declarations[f"declare double @{function}({types})"] = None
        target = f"@{function}" if isinstance(function, str) else pointer(function)
        pure = "nobuiltin nounwind willreturn memory(none)"
        return self.narrowed(self.let(f"call double {target}({listed}) {pure}"))

    def address(self, array: str, place: Place, kind: str = "") -> str:
        if place == 0:
            return array
        return self.let(f"getelementptr inbounds {kind or self.real}, ptr {array}, i64 {place}")

    def load(self, array: str, place: Place = 0, kind: str = "") -> str:
        return self.let(f"load {kind or self.real}, ptr {self.address(array, place, kind)}")

    def store(self, value: Place, array: str, place: Place = 0, kind: str = "") -> None:
        self.emit(f"store {kind or self.real} {value}, ptr {self.address(array, place, kind)}")

    def variable(self, first: Place, kind: str = "") -> str:
        self._entry.append(f"{(name := self.name())} = alloca {kind or self.real}")
        self.store(first, name, 0, kind)
        return name

    def array(self, size: int) -> str:
        """Return room for `size` of the model's numbers."""
        if size > MAX_UNROLLED:
            return self.scratch(size * self.dtype.itemsize)
        self._entry.append(f"{(name := self.name())} = alloca [{size} x {self.real}]")
        return name

    def constant(self, values: NDArray[Any]) -> str:
        self.constants.append(values := np.ascontiguousarray(values))
        return pointer(values.ctypes.data)

    def scratch(self, size_in_bytes: int, name: str = "") -> str:
        """`name` may be one that is in use already, for memory whose size was not yet known."""
        name = name or self.name()
        self._entry.append(f"{name} = getelementptr i8, ptr %scratch, i64 {self.scratch_bytes}")
        self.scratch_bytes += -(-size_in_bytes // _ALIGNMENT) * _ALIGNMENT
        return name

    def _begin(self, block: str) -> None:
        self.emit(f"{block}:")

    @contextlib.contextmanager
    def rarely(self, condition: str) -> Iterator[None]:
        """What is written inside runs only under the condition, which seldom holds."""
        inside, after = self.name()[1:], self.name()[1:]
        self.emit(f"br i1 {condition}, label %{inside}, label %{after}, !prof !0")
        self._begin(inside)
        yield
        self.emit(f"br label %{after}")
        self._begin(after)

    def leave(self, code: int) -> None:
        self.emit(f"ret i64 {code}")
        self._begin(self.name()[1:])

    @contextlib.contextmanager
    def loop(self, count: Place) -> Iterator[str]:
        """What is written inside runs for each number from 0 up to `count`."""
        head, inside, after = (self.name()[1:] for _ in range(3))
        counter = self.variable(0, "i64")
        self.emit(f"br label %{head}")
        self._begin(head)
        number = self.load(counter, 0, "i64")
        goes_on = self.let(f"icmp slt i64 {number}, {count}")
        self.emit(f"br i1 {goes_on}, label %{inside}, label %{after}")
        self._begin(inside)
        yield number
        self.store(self.plus(number, 1), counter, 0, "i64")
        self.emit(f"br label %{head}")
        self._begin(after)

    def each(self, count: Place, write: Callable[[Place], None]) -> None:
        if isinstance(count, int) and count <= MAX_UNROLLED:
            for place in range(count):
                write(place)
        else:
            with self.loop(count) as number:
                write(number)


def double(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex()}"


def pointer(address: int) -> str:
    return f"inttoptr (i64 {address} to ptr)"
