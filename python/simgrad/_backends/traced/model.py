"""What a user writes: a model, its parameters and its substeps."""

import copy
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.traced.array import Array, Like, lift
from simgrad._backends.traced.draws import Random
from simgrad._backends.traced.nodes import Node
from simgrad._backends.traced.state import State, fields_of
from simgrad._backends.traced.trace import current, is_tracing
from simgrad._base.errors import InputError
from simgrad._base.mistakes import Mistake
from simgrad._protocol.parameters import Parameter

Gradient = Literal["auto", "adjoint", "differences", "corrected", "damped"]

_MAX_MEMBERS_SEARCHED = 1000


class Param(Array):
    """A number or an array to be chosen or fitted. It is an attribute of a model, or of a part.

    `scale` is the size of a large change: see `Parameter`.
    """

    __slots__ = ("_parameter",)

    def __init__(
        self,
        start: ArrayLike,
        bounds: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
        *,
        scale: ArrayLike | None = None,
    ) -> None:
        values, (low, high) = np.array(start, float), bounds
        if not values.size or not np.isfinite(values).all():
            raise InputError("a parameter must start with one or more finite numbers.")
        ends = (-math.inf if low is None else low, math.inf if high is None else high)
        self._parameter = Parameter("Param", values, *ends, scale=scale)
        self._own_shape, self._is_mask = values.shape, False

    @property
    def start(self) -> Any:
        return self._parameter.start

    @property
    def _node(self) -> Node:
        node = current().parameters.get(id(self))
        if node is not None:
            return node
        if is_tracing():
            raise Mistake(
                "this parameter is not the model's.\n"
                "Make it an attribute of the model, or of an sg.Part."
            )
        raise Mistake(
            "a parameter has a value only while its model runs.\n"
            "Compute with it in start, step or observe. Its first value is its `start`."
        )

    def __getstate__(self) -> tuple[None, dict[str, object]]:
        return None, {
            name: getattr(self, name) for name in ("_parameter", "_own_shape", "_is_mask")
        }

    def __repr__(self) -> str:
        return super().__repr__() if is_tracing() else f"Param({self.start})"


class Part:
    """A piece of a model whose `Param` attributes count as the model's."""


class Substep(Part):
    """A named part of a step: agents observe, choose an action, and the state changes."""

    def observe(self, s: State, t: Array) -> Any:
        return s

    def choose(self, seen: Any, t: Array, rng: Random) -> Any:
        return seen

    def transition(self, s: State, action: Any, t: Array, rng: Random) -> State:
        raise Mistake(f"{type(self).__name__} has no transition.\nAdd one that returns the state.")

    def __call__(self, s: State, t: Array, rng: Random) -> State:
        return self.transition(s, self.choose(self.observe(s, t), t, rng), t, rng)


Step = Callable[[State, Array, Random], State]


class Model(Part):
    """A simulation in steps. Write `start`, and `step` or `substeps`.

    The attributes are defaults: the number of `steps`, the time `dt` that each takes, the `dtype`
    to compute in, the `gradient`, and the name of an output to `minimize` or to `maximize`.
    """

    steps: int | None = None
    dt: float = 1.0
    dtype: str = "float64"
    gradient: Gradient = "auto"
    minimize: str | None = None
    maximize: str | None = None
    substeps: Mapping[str, Step] = {}
    # For calibration: see docs/calibrate.md.
    flows: Collection[str] = ()
    fixed: Collection[str] = ()
    priors: Mapping[str, tuple[float, float]] = {}
    lead: float | None = None
    # From a settings file. A `Param` may belong to the class, and so cannot be changed.
    _starts: Mapping[str, ArrayLike] = {}

    def start(self, rng: Random) -> State:
        raise Mistake(f"{type(self).__name__} has no start.\nAdd one that returns an sg.State.")

    def step(self, s: State, t: Array, rng: Random) -> State:
        """The state after step `t`, which counts from 0. By default, the `substeps` in turn."""
        if not self.substeps:
            raise Mistake(f"{type(self).__name__} has no step.\nAdd one, or give it substeps.")
        for name, substep in self.substeps.items():
            s = substep(s, t, rng._within(name))
            if not isinstance(s, State):
                raise Mistake(f'substep "{name}" must return the state.\nEnd it in s.replace(...).')
        return s

    def observe(self, s: State) -> Mapping[str, Like]:
        """What to record at the start and after each step. By default, each field's sum."""
        return {name: lift(value).sum() for name, value in fields_of(s)}

    def summarize(self, out: Mapping[str, Array]) -> Mapping[str, Like]:
        """Single numbers for one whole run, from what it observed, which has a row per time."""
        return {}

    def for_data(self, duration: float, weekday: int) -> Self:
        """The model for data of that length. It starts at the end of `weekday`, 0 for Monday."""
        return self

    def swap(self, **substeps: Step) -> Self:
        """A copy with other substeps under these names. The rest keep their random numbers."""
        for name in substeps:
            if name not in self.substeps:
                raise InputError(f'there is no substep "{name}", only {", ".join(self.substeps)}.')
        twin = copy.copy(self)
        twin.substeps = {**self.substeps, **substeps}
        return twin


def attributes_of(model: Part) -> Iterator[tuple[str, object]]:
    """Those of the model and of its parts, also in lists and dictionaries, each once."""
    seen: set[int] = set()

    def walk(name: str, value: object) -> Iterator[tuple[str, object]]:
        if isinstance(value, Param | Part | Mapping | list | tuple):
            if id(value) in seen:
                return
            seen.add(id(value))
        yield name, value
        members: dict[object, object] = {}
        if isinstance(value, Part):
            for owner in (*reversed(type(value).__mro__), value):
                members.update({k: v for k, v in vars(owner).items() if not k.startswith("__")})
        elif isinstance(value, Mapping | list | tuple) and _may_hold_parts(value):
            pairs = value.items() if isinstance(value, Mapping) else enumerate(value)
            members = {k: v for k, v in pairs if not isinstance(v, int | float | str)}
        prefix = "" if name in ("", "substeps") else f"{name}."
        for key, member in members.items():
            yield from walk(f"{prefix}{key}", member)

    return walk("", model)


def _may_hold_parts(values: Mapping[Any, object] | Sequence[object]) -> bool:
    """A long list is data, such as edges, unless it begins with a part."""
    members = values.values() if isinstance(values, Mapping) else values
    return len(values) <= _MAX_MEMBERS_SEARCHED or isinstance(next(iter(members)), Param | Part)


def params_of(model: Part) -> dict[str, Param]:
    found: dict[str, Param] = {}
    for name, value in attributes_of(model):
        if isinstance(value, Param):
            found[f"substeps.{name}" if name in found else name] = value
    return found


def parameters_of(model: Model) -> tuple[Parameter, ...]:
    declared = {name: param._parameter for name, param in params_of(model).items()}
    return tuple(
        Parameter(name, model._starts.get(name, own.start), own.low, own.high, scale=own.scale)
        for name, own in declared.items()
    )
