"""Simulations in PyTorch, and PyTorch's modules in simulations. It needs torch."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from simgrad._backends.functions import operation
from simgrad._backends.traced.array import Like
from simgrad._backends.traced.kinds import trace
from simgrad._backends.traced.model import Model, Param, Part, attributes_of
from simgrad._backends.traced.trace import current
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, SimgradError, imported
from simgrad._base.mistakes import Mistake
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._protocol.estimator import Gradient
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import rounded
from simgrad._protocol.simulation import Simulation, as_seeds

if TYPE_CHECKING:
    import torch
else:
    torch = imported("torch")

__all__ = ["Module", "Simulator"]

# A call puts its own weights into the module for a moment, so replications take turns.
_TURNS = threading.RLock()
_PARAMS: Any = imported("torch.utils.weak").WeakIdKeyDictionary()
_FIRST_ORDER_ONLY = (
    "a simulation has first derivatives in reverse mode only: no jvp, forward mode or Hessian.\n"
    "Use backward, torch.autograd.grad or jacobian. For curvature, take differences of gradients."
)


class DerivativeError(SimgradError, NotImplementedError):
    """torch asked for a derivative that a simulation does not have."""


class Module(Part):
    """A `torch.nn.Module` for use inside a step. It takes arrays, and gives one.

    Its trainable weights become parameters of the model, and start at their present values. Steps
    are replayed going back, so it must give the same result each time: no dropout.

    Args:
        module: A module whose `forward` takes tensors and returns one.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        self.module = module
        self.trainable = {name: w for name, w in module.named_parameters() if w.requires_grad}
        for name, weight in self.trainable.items():
            vars(self)[name] = _param_of(weight)
        self._operations: dict[str, Callable[..., Any]] = {}

    def __getstate__(self) -> dict[str, object]:
        """A copy calls its own module."""
        return vars(self) | {"_operations": {}}

    def __call__(self, *inputs: Like) -> Any:
        """Apply the module inside a model.

        Args:
            *inputs: The arrays that the module's `forward` takes as tensors.
        """
        dtype = current().dtype.name
        if dtype not in self._operations:
            call = _FunctionalCall(self.module, list(self.trainable), getattr(torch, dtype))
            self._operations[dtype] = operation(call.value, call.vjp, check=False)
        return self._operations[dtype](*(vars(self)[name] for name in self.trainable), *inputs)


def _param_of(weight: torch.nn.Parameter) -> Param:
    """A weight that several modules share is one parameter."""
    start = weight.detach().cpu().double().numpy()
    if weight not in _PARAMS or not np.array_equal(_PARAMS[weight].start, start):
        _PARAMS[weight] = Param(start, scale=float(np.sqrt(np.mean(start**2))) or 0.1)
    param: Param = _PARAMS[weight]
    return param


class _FunctionalCall:
    """A module as a function of arrays: its weights, and then its inputs."""

    def __init__(self, module: torch.nn.Module, names: list[str], dtype: torch.dtype) -> None:
        self._module, self._names, self._dtype = module, names, dtype

    def value(self, *arrays: Floats) -> Floats:
        with torch.no_grad():
            result = self._result([torch.tensor(array, dtype=self._dtype) for array in arrays])
        if not isinstance(result, torch.Tensor):
            raise Mistake("a module in a step must return one tensor.\nJoin them with torch.cat.")
        return _as_array(result)

    def vjp(self, *arrays: Floats) -> tuple[Floats | None, ...]:
        tensors = [torch.tensor(x, dtype=self._dtype, requires_grad=True) for x in arrays[:-1]]
        with torch.enable_grad():
            result = self._result(tensors)
        if not result.requires_grad:
            return (None,) * len(tensors)
        cotangent = torch.tensor(arrays[-1], dtype=result.dtype)
        return tuple(
            map(_as_array, torch.autograd.grad(result, tensors, cotangent, materialize_grads=True))
        )

    def _result(self, tensors: list[torch.Tensor]) -> Any:
        with _TURNS:
            named = dict(self._module.named_parameters())
            given = {id(named[name]): t for name, t in zip(self._names, tensors, strict=False)}
            # Each place is named once. Left to tie them, torch does not restore a repeated layer.
            state = {
                name: given[id(own)] if id(own) in given else own.to(self._dtype, copy=True)
                for path, layer in self._module.named_modules()
                for members in (layer.named_parameters, layer.named_buffers)
                for name, own in members(path, recurse=False, remove_duplicate=False)
                if own.is_floating_point()
            }
            inputs = tuple(tensors[len(self._names) :])
            return torch.func.functional_call(self._module, state, inputs, tie_weights=False)


class Simulator(torch.nn.Module):
    """A model, or any `Simulation`, as a differentiable module.

    Its `parameters()` are the model's. Those of a `Module` in the step are that module's own. One
    with `integer=True` may hold a fraction, and the model runs at the nearest whole number.

    Args:
        model: Any model that declares its parameters.
        steps: The length of a run. The default is the model's own.
        mode: How a run takes its decisions. The default is the model's own, mostly exact.
        gradient: An estimator or its name. The default is the model's own.
        threads: The most threads to use. The default is all cores.
    """

    def __init__(
        self,
        model: Any,
        steps: int | None = None,
        *,
        mode: Mode | None = None,
        gradient: Gradient | None = None,
        threads: int | None = None,
    ) -> None:
        super().__init__()
        inner = dict(_weights_in(model))
        model = trace(model, steps, mode=mode, gradient=gradient, threads=threads)
        self._simulation = model
        self._names = [parameter.name for parameter in model.parameters]
        self.values = torch.nn.ParameterList(
            inner[p.name] if p.name in inner else torch.tensor(p.start) for p in model.parameters
        )
        self._drawn = 0

    def __getitem__(self, name: str) -> torch.nn.Parameter:
        """The parameter of that name."""
        if name not in self._names:
            raise InputError(f'the model has no parameter "{name}", only {", ".join(self._names)}.')
        parameter: torch.nn.Parameter = self.values[self._names.index(name)]
        return parameter

    def forward(
        self, parameters: Mapping[str, Any] | None = None, seeds: int | Iterable[int] = 1
    ) -> dict[str, torch.Tensor]:
        """Run the model, and return its outputs with a row per seed.

        Args:
            parameters: Values by name, in place of the module's own. Each may have one more axis in
                front, with a row per seed.
            seeds: The seeds, or how many new ones to take at each call.
        """
        if isinstance(seeds, int):
            seeds = seeds_for(Purpose.SEARCH, 0, seeds, skip=self._drawn)
            self._drawn += len(seeds)
        listed = as_seeds(seeds).tolist()
        given = {name: self[name] for name in [*self._names, *(parameters or {})]}
        given.update(parameters or {})
        rows = [torch.zeros(len(listed), 0, dtype=torch.float64)]
        for parameter in self._simulation.parameters:
            values = _as_tensor(given[parameter.name])
            shape = (len(listed), *parameter.shape)
            if values.shape not in ((), parameter.shape, shape):
                raise InputError(
                    f'parameter "{parameter.name}" must have shape {parameter.shape} or {shape}, '
                    f"not {tuple(values.shape)}."
                )
            rows.append(values.expand(shape).reshape(len(listed), -1))
        batch = _Batch(self._simulation, listed)
        apply: Any = _Runs.apply
        outputs = apply(torch.cat(rows, dim=1), batch)
        return dict(zip(batch.names, outputs, strict=True))

    def keep_in_bounds(self) -> None:
        """Clip the parameters to their bounds, as after an optimiser's step."""
        with torch.no_grad():
            for parameter, values in zip(self._simulation.parameters, self.values, strict=True):
                ends = (torch.tensor(end).to(values) for end in (parameter.low, parameter.high))
                values.clamp_(*ends)


@dataclass
class _Batch:
    """`names` are those of the outputs, once it has run."""

    simulation: Simulation
    seeds: list[int]
    names: tuple[str, ...] = ()

    def point(self, x: torch.Tensor) -> Floats:
        """An optimiser's small steps add up in the fraction, which the model never sees."""
        return rounded(self.simulation.parameters, x.numpy(force=True))


class _Runs(torch.autograd.Function):
    @staticmethod
    def forward(x: torch.Tensor, batch: _Batch) -> tuple[torch.Tensor, ...]:
        outputs = batch.simulation.run(batch.point(x), batch.seeds)
        batch.names = tuple(outputs)
        return tuple(torch.tensor(rows) for rows in outputs.values())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        x, ctx.batch = inputs
        ctx.save_for_backward(x)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor | None) -> tuple[torch.Tensor | None, None]:
        if all(cotangent is None for cotangent in cotangents):
            return None, None
        apply: Any = _Gradients.apply
        return apply(ctx.saved_tensors[0], ctx.batch, *cotangents), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise DerivativeError(_FIRST_ORDER_ONLY)


class _Gradients(torch.autograd.Function):
    """A gradient stays in the graph, or torch would take its own derivative to be zero."""

    @staticmethod
    def forward(x: torch.Tensor, batch: _Batch, *cotangents: torch.Tensor | None) -> torch.Tensor:
        pairs = zip(batch.names, cotangents, strict=True)
        weights = {name: own.numpy(force=True) for name, own in pairs if own is not None}
        return torch.tensor(batch.simulation.vjp(batch.point(x), batch.seeds, weights)[1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        """Nothing is kept, as there is no way back."""

    @staticmethod
    def backward(ctx: Any, *derivatives: Any) -> NoReturn:
        raise DerivativeError(_FIRST_ORDER_ONLY)

    jvp = backward


def _as_tensor(values: Any) -> torch.Tensor:
    """`torch.as_tensor` alone would cut tensors in a list from their gradients."""
    if isinstance(values, list | tuple) and values:
        return torch.stack([_as_tensor(value) for value in values])
    return torch.as_tensor(values, dtype=torch.float64).cpu()


def _weights_in(model: Model) -> Iterator[tuple[str, torch.nn.Parameter]]:
    for path, part in attributes_of(model):
        if isinstance(part, Module):
            yield from ((f"{path}.{name}", weight) for name, weight in part.trainable.items())


def _as_array(tensor: torch.Tensor) -> Floats:
    return np.asarray(tensor.numpy(force=True), float)
