"""Common pieces of models: dense layers, timers, windows of the past, and births."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from simgrad._backends.common.distributions import ROUNDING
from simgrad._backends.traced import ranges
from simgrad._backends.traced.array import Array, Like, Shape, broadcast, elementwise, lift
from simgrad._backends.traced.decisions import ARITHMETIC
from simgrad._backends.traced.indexing import sum_by
from simgrad._backends.traced.model import Param, Part
from simgrad._backends.traced.reductions import stack
from simgrad._backends.traced.state import State, state_like
from simgrad._backends.traced.trace import MAX_VALUES, do
from simgrad._base.arrays import Floats
from simgrad._base.errors import check_whole
from simgrad._base.mistakes import Line, Mistake, users_line, warn_at

_MAX_SLOTS = 1000
_FULL = (
    "there are more births than free places\n"
    'Make the arrays longer, or pass when_full="cap" if their length is meant as a limit.'
)


class Dense(Part):
    """A linear layer, `x @ weights + bias`, whose weights and bias are parameters.

    Args:
        inputs: The length of the last axis of `x`.
        outputs: That of the result.
        bias: Whether it has a bias, which starts at 0.
        gain: The first weights are normal, with the standard deviation `gain / sqrt(inputs)`.
        seed: The seed of the first weights.
    """

    def __init__(
        self, inputs: int, outputs: int, *, bias: bool = True, gain: float = 1.0, seed: int = 0
    ) -> None:
        check_whole("inputs", inputs, 1, MAX_VALUES)
        check_whole("outputs", outputs, 1, MAX_VALUES // inputs)
        size = 1 / math.sqrt(inputs)
        random = np.random.default_rng([seed, inputs, outputs])
        self.weights = Param(gain * size * random.normal(size=(inputs, outputs)), scale=size)
        self.bias: Like = Param(np.zeros(outputs), scale=size) if bias else 0.0

    def __call__(self, x: Like) -> Array:
        """Apply the layer.

        Args:
            x: The inputs, along the last axis.
        """
        return lift(x) @ self.weights + self.bias


class Timer(State):
    """A field of the state that rings some steps after it is set.

    It holds an array for each step to come, so a smooth run can be partly set, and gradients pass.

    Args:
        size: The number of agents, or their shape.
        longest: The most steps that it can be set to.
    """

    def __init__(self, size: int | Shape, longest: int) -> None:
        check_whole("longest", longest, 1, _MAX_SLOTS)
        super().__init__(**{str(i): lift(np.zeros(size)) for i in range(longest + 1)})

    @property
    def rings(self) -> Array:
        """A mask of those whose time ran out at the last `tick`."""
        return _slots(self)[0]

    @property
    def running(self) -> Array:
        """A mask of those whose timer is set."""
        _, first, *rest = _slots(self)
        return sum(rest, first)

    def set(self, who: Like, steps: Like) -> Self:
        """Return the timer, set for some agents.

        Args:
            who: A mask of those agents.
            steps: The ticks until it rings, which are rounded up and kept from 1 to `longest`.
        """
        now, *slots = _slots(self)
        who, steps = (broadcast(lift(value), now.shape) for value in (who, steps))
        beyond = [lift(1), *(steps > i for i in range(1, len(slots))), lift(0)]
        shares = [later - latest for later, latest in itertools.pairwise(beyond)]
        added = [
            slot if share.node.is_number(0) else slot + who * share
            for slot, share in zip(slots, shares, strict=True)
        ]
        return state_like(self, _numbered([now, *added]))

    def cancel(self, who: Like) -> Self:
        """Return the timer, stopped for some agents.

        Args:
            who: A mask of those agents.
        """
        return state_like(self, _numbered([slot * (1 - lift(who)) for slot in _slots(self)]))

    def tick(self) -> Self:
        """Return the timer one step later."""
        now, *slots = _slots(self)
        return state_like(self, _numbered([*slots, broadcast(lift(0), now.shape)]))


class Window(State):
    """A field of the state with the last values that were pushed. `[0]` is the latest.

    Args:
        first: The value that fills it at the start.
        length: The number of values that it keeps.
    """

    def __init__(self, first: Like, length: int) -> None:
        check_whole("length", length, 1, _MAX_SLOTS)
        super().__init__(**_numbered([lift(first)] * length))

    def push(self, value: Like) -> Self:
        """Return the window with a new value, and without its oldest.

        Args:
            value: The new value.
        """
        return state_like(self, _numbered([lift(value), *_slots(self)[:-1]]))

    def __getitem__(self, age: int) -> Array:
        return _slots(self)[age]

    def mean(self) -> Array:
        """Return the mean over the window."""
        first, *rest = _slots(self)
        return sum(rest, first) / (len(rest) + 1)

    def stack(self) -> Array:
        """Return the values along a new last axis, as a `Dense` layer takes them."""
        return stack(_slots(self), axis=-1)


def _slots(state: State) -> list[Array]:
    return list(vars(state).values())


def _numbered(slots: list[Array]) -> dict[str, Array]:
    return {str(i): slot for i, slot in enumerate(slots)}


@dataclass(frozen=True)
class _FullWarning:
    """The engine's callback, which takes 1 in a step that drops a birth."""

    line: Line
    # A search changes the filters of warnings, after which Python would show this one again.
    given: list[str] = field(default_factory=list, compare=False)

    def __call__(self, is_full: Floats) -> Floats:
        if is_full[0] > 0 and not self.given:
            text = _FULL.replace("\n", ". ")
            warn_at(self.line, text)
            self.given.append(text)
        return np.zeros(1)


def births(alive: Like, count: Like, when_full: str) -> Array:
    fault = "alive is not from 0 to 1\nGive a mask, such as energy > 0."
    free = 1 - ranges.checked(alive, -ROUNDING, 1 + ROUNDING, fault)
    if lift(count).shape:
        raise Mistake("births takes one count.\nFor a mask of parents, give its sum.")
    fault = "the count of births is negative\nKeep it from 0, as np.maximum(count, 0) does."
    wanted = ranges.checked(broadcast(lift(count), ()), -ROUNDING, math.inf, fault)
    taken = free.cumsum()
    is_full = 1.0 - do("greater", 1.0, (wanted - taken[-1]).node)
    if when_full == "error":
        flag = do("checked", is_full, 0, 0, detail=_FULL)
    elif when_full == "warn":
        flag = do("alarm", is_full, size=1, detail=_FullWarning(users_line()))
    else:
        flag = lift(0).node
    # The flag adds 0 or NaN. It is added so that the engine computes it.
    return free * (taken.reshape(free.shape) <= wanted + Array(do("greater", flag, flag), ()))


def inherit(values: Like, parents: Like, born: Like) -> Array:
    """Return the k-th parent's value at the place of the k-th child, and 0 elsewhere.

    Args:
        values: A value for each agent.
        parents: A mask of the parents.
        born: A mask of the children, as `births` gives it.
    """
    mothers, children, given = lift(parents), lift(born), lift(values)

    def ranks(mask: Array) -> Array:
        return elementwise(lambda node: do("rint", ARITHMETIC.stop_gradient(node)), mask.cumsum())

    more = (1,) * (given.ndim - 1)
    count = max(mothers.size, children.size) + 1
    by_rank = sum_by(given * mothers.reshape(-1, *more), ranks(mothers), count)
    return by_rank[ranks(children)] * children.reshape(-1, *more)
