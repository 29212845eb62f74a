"""The array that a model computes with: a node and a shape, behind numpy's interface."""

import dis
import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._backends.traced.nodes import VARYING, Data, Kind, Level, Node
from simgrad._backends.traced.trace import check_size, current, do
from simgrad._base.mistakes import Line, Mistake, users_line

Shape = tuple[int, ...]
Like: TypeAlias = Union["Array", ArrayLike]

_SURELY_EXACT = 2**24

FUNCTIONS: dict[str, Callable[..., Any]] = {}
"""What numpy's functions do to an `Array`, by their names. numpy_functions.py fills it."""

UPDATES: dict[str, Callable[["Array"], Any]] = {}
"""What `x.at` gives, which is no function of numpy. turns/updates.py fills it."""


def _operator(name: str, reflected: bool = False) -> Callable[["Array", Like], "Array"]:
    def operator(self: "Array", other: Like) -> "Array":
        result: Array = FUNCTIONS[name](*((other, self) if reflected else (self, other)))
        return result

    return operator


def _method(name: str) -> Callable[..., "Array"]:
    def method(self: "Array", *arguments: Any, **options: Any) -> "Array":
        result: Array = _call(name, (self, *arguments), options)
        return result

    method.__doc__ = f"""Return `np.{name}` of this array.

    Args:
        *arguments: numpy's further arguments.
        **options: Those that are given by name, such as `axis`.
    """
    return method


class Array:
    """Numbers in a traced model. It works as a numpy array does, but never changes.

    Its values are known only in an eager run. True and false are the weights 1 and 0. The tracer
    makes it: a model's own code starts from plain arrays, parameters and draws.

    Args:
        node: The node of the trace that computes it.
        shape: Its shape.
        is_mask: Whether it stands for numpy's `bool`.
    """

    __slots__ = ("_own_node", "_own_shape", "is_mask")

    def __init__(self, node: Node, shape: Shape, is_mask: bool = False) -> None:
        self._own_node, self._own_shape, self.is_mask = node, shape, is_mask

    @property
    def node(self) -> Node:
        """The node of the trace. It may have one value for all."""
        return self._own_node

    @property
    def full(self) -> Node:
        """The node, with a value for each place."""
        return do("copy", self.node, size=self.size)

    @property
    def shape(self) -> Shape:
        return self._own_shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> "Array":  # noqa: N802 - As in numpy.
        return self.transpose()

    @property
    def at(self) -> Any:
        """`x.at[index].set(values)` and `x.at[index].add(values)` return a changed copy."""
        return UPDATES["at"](self)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __and__ = __rand__ = _operator("bitwise_and")
    __or__ = __ror__ = _operator("bitwise_or")
    __xor__ = __rxor__ = _operator("bitwise_xor")
    __gt__, __ge__ = _operator("greater"), _operator("greater_equal")
    __lt__, __le__ = _operator("less"), _operator("less_equal")
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")  # type: ignore[assignment]
    __neg__, __pos__ = _method("negative"), _method("positive")
    __abs__, __invert__ = _method("absolute"), _method("invert")
    __getitem__, __round__ = _method("getitem"), _method("round")
    sum, mean, prod = _method("sum"), _method("mean"), _method("prod")
    min, max, var, std = _method("min"), _method("max"), _method("var"), _method("std")
    any, all, cumsum = _method("any"), _method("all"), _method("cumsum")
    argmin, argmax, dot = _method("argmin"), _method("argmax"), _method("dot")
    clip, round, astype = _method("clip"), _method("round"), _method("astype")
    ravel, flatten, copy = _method("ravel"), _method("ravel"), _method("positive")
    squeeze, argsort = _method("squeeze"), _method("argsort")
    argpartition, searchsorted = _method("argpartition"), _method("searchsorted")

    def reshape(self, *shape: int | Shape) -> "Array":
        """Return the same values in another shape.

        Args:
            *shape: The lengths of the axes, or a tuple of them. One may be -1.
        """
        result: Array = FUNCTIONS["reshape"](self, shape[0] if len(shape) == 1 else shape)
        return result

    def transpose(self, *axes: int | Shape | None) -> "Array":
        """Return the array with its axes in another order.

        Args:
            *axes: The new order. By default it is reversed.
        """
        result: Array = FUNCTIONS["transpose"](self, axes[0] if len(axes) == 1 else axes or None)
        return result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # `plain += traced` comes with `out`, but rebinds the name, and needs nothing written.
        caller = sys._getframe(1)
        if dis.opname[caller.f_code.co_code[caller.f_lasti]] == "BINARY_OP":
            options.pop("out", None)
        if method != "__call__" or "out" in options:
            name = f"{ufunc.__name__}.{method}".removesuffix(".__call__")
            raise Mistake(
                f"np.{name} cannot be used so in a model, whose arrays never change.\n"
                "Take the result of a plain call, of sg.where or of sg.sum_by."
            )
        if options := _stated(options):
            raise Mistake(
                f"np.{ufunc.__name__} cannot take {next(iter(options))}= in a model.\n"
                "Leave it out, and use sg.where or astype on the result."
            )
        return _call(ufunc.__name__, inputs, {})

    def __array_function__(
        self, function: Callable[..., Any], types: Any, inputs: Any, options: Mapping[str, Any]
    ) -> Any:
        name = f"{function.__module__}.{function.__name__}".removeprefix("numpy.")
        return _call(name, inputs, options)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single number has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Array"]:
        return (self[i] for i in range(len(self)))

    def __setitem__(self, key: object, value: object) -> None:
        raise Mistake(
            "an array of a model cannot be changed in place.\n"
            "Make a new one: x = sg.where(mask, new, x), or x = x.at[index].set(new)."
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        values = self._known(
            "this value is traced, so it cannot index or become a plain array.\n"
            "Write sg.take(data, index) for data[index], and np.stack([a, b]) for np.array([a, b])."
        )
        return np.array(values, dtype)

    def __bool__(self) -> bool:
        return bool(
            self._known(
                "Python cannot branch on a traced value, as the code runs once for all steps.\n"
                "Write sg.where(condition, a, b) for `if`; &, | and ~ for `and`, `or` and `not`; "
                "and sg.minimum or sg.maximum for min or max."
            )
        )

    def __float__(self) -> float:
        values = self._known(
            "this value is traced, so it is no Python number.\n"
            "Use numpy's functions, as in np.exp for math.exp. To see values, run with eager=True."
        )
        return float(values.item())

    def __int__(self) -> int:
        values = self._known(
            "this value is traced, so it is no Python integer.\n"
            "Write sg.take(data, index) for data[index], and x.astype(int) for int(x)."
        )
        return int(values.item())

    def __index__(self) -> int:
        if self.node.data is not None and (self.shape or float(self) % 1):
            raise TypeError("only a single whole number is an index")
        return int(self)

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec and self.node.data is not None else repr(self)

    def __repr__(self) -> str:
        if self.node.data is None:
            return f"<traced array of shape {self.shape}; eager=True shows its values>"
        return str(np.asarray(self))

    def _known(self, message: str) -> NDArray[np.float64]:
        if self.node.data is None:
            raise Mistake(message)
        data = self.node.data
        return (data if data.size == self.size else np.broadcast_to(data, self.size)).reshape(
            self.shape
        )


def _stated(options: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in options.items() if v is not None or k not in ("out", "dtype")}


def _call(name: str, arguments: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
    """Each function takes numpy's arguments in numpy's order, as far as it takes them at all."""
    if name not in FUNCTIONS:
        raise Mistake(
            f"np.{name} cannot take a traced value.\n"
            "Build it from the functions that the manual lists under Models in Python."
        )
    function, stated = FUNCTIONS[name], _stated(options)
    try:
        return function(*arguments, **stated)
    except TypeError:
        signature = inspect.signature(function)
        try:
            signature.bind(*arguments, **stated)
        except TypeError as error:
            raise Mistake(
                f"np.{name} cannot be called so in a model: {error}.\n"
                f"It takes {', '.join(signature.parameters)}. Give the later ones by name."
            ) from None
        raise


class Unsized(Array):
    """A draw with no size yet. It takes the shape of the first array that it meets.

    Once it is a single number it stays one, as does what is computed from it, or all agents would
    share it unasked. `line` is the draw's. In an agent's turn it is that agent's single number.
    """

    __slots__ = ("_make", "is_own", "line", "made")

    def __init__(
        self, make: Callable[[Shape], Array], line: Line | None = None, is_mask: bool = False
    ) -> None:
        self._make, self.is_mask, self._own_shape = make, is_mask, ()
        self.line = line or users_line()
        self.is_own = current().turn is not None
        self.made: Array | None = make(()) if self.is_own else None

    def at(self, shape: Shape) -> Array:
        if self.made is not None and self.is_own:
            return broadcast(self.made, shape)
        if self.made is None:
            if current().turn is not None:
                raise Mistake(
                    f"the draw in line {self.line.number} has no size, and is used in a turn.\n"
                    "Draw it in the body for a number per agent, or write size=() for one for all."
                )
            self.made = self._make(shape)
        if self.made.shape != shape:
            raise Mistake(
                f"the draw in line {self.line.number} has no size, and is used with shape "
                f"{self.made.shape}, and with {shape}.\n"
                "Give it one: size=n for a number per agent, or size=() for one that all share."
            )
        return self.made

    @property
    def node(self) -> Node:
        if self.made is not None and not self.made.shape:
            return self.made.node
        raise Mistake(
            "this draw has no size, and meets no array that would give it one.\n"
            "Write size=n for a number per agent, or size=() for a single one."
        )

    def _known(self, message: str) -> NDArray[np.float64]:
        made = self.made if self.made is not None else self.at(())
        if made.node.data is None:
            raise Mistake(message)
        return np.asarray(made)

    def __repr__(self) -> str:
        return repr(self.made) if self.made is not None else "<a draw that has no size yet>"


class ByPair(Array):
    """Values for each pair of a graph, whose number varies. pair_array.py has all of its code."""

    __slots__ = ()

    def mapped(self, function: Callable[..., Node], arrays: list[Array], is_mask: bool) -> Array:
        """Do the work of `elementwise`, among whose `arrays` it is."""
        raise NotImplementedError

    def looked_up(self, table: Array, key: Any) -> Array:
        """Return `table[key]`, where it is part of the key."""
        raise NotImplementedError


def is_by_pair(shape: Shape) -> bool:
    return bool(shape) and shape[0] >= VARYING


def lift(value: Like) -> Array:
    """Return any number, list or array as an `Array`."""
    if isinstance(value, Unsized):
        is_sized = value.made is not None and (value.made.shape or value.is_own)
        return value.made if value.made is not None and is_sized else value
    if isinstance(value, Array):
        return value
    if type(value) is float or (type(value) is int and abs(value) < _SURELY_EXACT):
        return Array(current().literal(value), ())
    if isinstance(value, list | tuple) and _holds_arrays(value):
        stacked: Array = FUNCTIONS["stack"](value)
        return stacked
    values = np.asarray(value)
    if values.dtype.kind not in "biuf" or not values.size:
        what = "an empty array" if not values.size else f"a {type(value).__name__}"
        raise Mistake(f"a model computes with numbers, and this is {what}.\nUse numeric arrays.")
    check_size(values.size)
    if values.ndim and not any(values.strides):  # One number is repeated.
        return Array(lift(values.flat[0]).node, values.shape, values.dtype == bool)
    if values.dtype.kind in "iu":
        current().hold_exactly(max(int(values.max()), -int(values.min())))
    return Array(current().literal(values), values.shape, values.dtype == bool)


def _holds_arrays(items: list[Any] | tuple[Any, ...]) -> bool:
    return any(
        isinstance(x, Array) or (isinstance(x, list | tuple) and _holds_arrays(x)) for x in items
    )


def places_of(array: Array) -> NDArray[np.int32]:
    return current().places(array.size).reshape(array.shape)


def picked(array: Array, places: NDArray[np.int32]) -> Array:
    """Return the values at those places of the flat array."""
    if not places.size:
        raise Mistake("this array would be empty.\nCheck the index, or the slice.")
    check_size(places.size)
    if current().are_in_order(places, array.size):
        return Array(array.node, places.shape, array.is_mask)
    detail = Data(np.ascontiguousarray(places, np.int32).ravel())
    node = do("gather_fixed", array.node, size=places.size, detail=detail)
    return Array(node, places.shape, array.is_mask)


def broadcast(array: Array, shape: Shape) -> Array:
    if isinstance(array, Unsized):
        return array.at(shape)
    if (type(array) is Array and array.shape == shape) or is_by_pair(shape):
        return array  # `ByPair.mapped` broadcasts each column.
    if common_shape(array.shape, shape) != shape:
        raise Mistake(f"an array of shape {array.shape} must have shape {shape}.\nCheck its axes.")
    if array.node.size == 1 or array.size == math.prod(shape):
        return Array(array.node, shape, array.is_mask)

    def repeated() -> Node:
        return picked(array, np.broadcast_to(places_of(array), shape)).node

    if current().turn:  # A body's nodes may be rewritten.
        return Array(repeated(), shape, array.is_mask)
    node = current().remembered((array.node, array.shape, shape), repeated)
    return Array(node, shape, array.is_mask)


def common_shape(*shapes: Shape) -> Shape:
    try:
        return shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(shape) for shape in dict.fromkeys(shapes) if shape)
        raise Mistake(
            f"the shapes {listed} do not fit together.\n"
            "To give each agent its group's value, write values[group]. To add an axis, x[:, None]."
        ) from None


def elementwise(function: Callable[..., Node], *operands: Like, is_mask: bool = False) -> Array:
    """Broadcast the operands to one shape, and apply `function` to their nodes."""
    arrays = [lift(operand) for operand in operands]
    for array in arrays:
        if isinstance(array, ByPair):
            return array.mapped(function, arrays, is_mask)

    def at(shape: Shape) -> Array:
        if is_by_pair(shape):
            return elementwise(function, *(broadcast(a, shape) for a in arrays), is_mask=is_mask)
        check_size(math.prod(shape))
        return Array(function(*(broadcast(a, shape).node for a in arrays)), shape, is_mask)

    shape = common_shape(*(array.shape for array in arrays))
    draws = [array for array in arrays if isinstance(array, Unsized)]
    if shape or not draws:
        return at(shape)
    result = Unsized(at, draws[0].line, is_mask)
    if all(draw.made is not None for draw in draws):
        result.at(())
    return result


def mapped(operation: str) -> Callable[..., Array]:
    return functools.partial(elementwise, functools.partial(do, operation))


def are_masks(*arrays: Array) -> bool:
    return all(array.is_mask for array in arrays)


def as_shape(size: Any) -> Shape:
    """Read a size as numpy does, but take whole floats too, such as 1e4."""
    lengths = np.atleast_1d(np.asarray(size, float))
    if lengths.ndim > 1 or not np.all((lengths >= 1) & (lengths % 1 == 0)):
        raise Mistake(f"{size} is no size.\nGive one or more whole numbers from 1.")
    shape = tuple(int(length) for length in lengths)
    check_size(math.prod(shape))
    return shape


def is_literal(array: Array) -> bool:
    return not isinstance(array, Unsized | ByPair) and array.node.level == Level.LITERAL


def is_whole(*nodes: Node) -> bool:
    return _rely_on(Kind.WHOLE, nodes)


def is_binary(*nodes: Node) -> bool:
    return _rely_on(Kind.BINARY, nodes)


def _rely_on(kind: Kind, nodes: tuple[Node, ...]) -> bool:
    if any(node.traits.kind > kind for node in nodes):
        return False
    for node in nodes:
        node.relied_kind = min(node.relied_kind, kind)
    return True
