"""What a back end provides, so that smoothing rules and distributions are written only once.

A number is a node of the graph in a traced model, and a float or a `Scalar` in an event model.
Both kinds have the operators + - * and /, and mix with floats.
"""

import enum
from collections.abc import Callable
from typing import Any, Literal, Protocol

Number = Any
ModeName = Literal["exact", "smooth", "straight_through"]
Role = Literal["choice", "draw", "mean", "lookup"]
"""What a decision is: a comparison or a rounding, a draw, a draw whose `backward` is its mean, or
an index into a table or any other jump in a value that has a pathwise derivative too."""


class Kind(enum.IntEnum):
    """What a number can be in the exact model."""

    BINARY = 0
    WHOLE = 1
    REAL = 2


class Arithmetic(Protocol):
    """The mode of the run, what is known of a number, and the primitive functions."""

    @property
    def mode_name(self) -> ModeName: ...

    @property
    def slope(self) -> Number: ...

    @property
    def threshold(self) -> Number | None:
        """The threshold of a smooth mode, if it has one."""

    def is_binary(self, *numbers: Number) -> bool: ...

    def is_whole(self, *numbers: Number) -> bool: ...

    def is_uniform(self, x: Number) -> bool:
        """Return whether `x` is itself a standard uniform draw."""

    def depends_on_parameters(self, *numbers: Number) -> bool: ...

    def steepness(self, scale: Number | None, difference: Number, *sides: Number) -> Number:
        """Return the factor of the difference in the logistic of a comparison."""

    def decided(
        self,
        hard: Number,
        inputs: tuple[Number, ...],
        smooth: Callable[[], Number],
        backward: Callable[[], Number] | None = None,
        role: Role = "choice",
        kind: Kind = Kind.BINARY,
    ) -> Number:
        """Return a decision, which is `hard` unless its `inputs` depend on the parameters.

        If they do, the smooth mode takes `smooth()`. The straight-through mode takes the value
        of `hard` with the derivative of `backward()`, which by default is `smooth()`.
        """

    def surrogate(self, value: Number, derivative: Number, like: Number) -> Number:
        """Return `value`, with the derivative of the second number and the kind of the third."""

    def __getattr__(self, name: str) -> Callable[..., Number]:
        """Return a primitive function, which is the same in every mode.

        The names and meanings are those of the traced back end's table of operations.
        """
