"""A loop over agents as one node, which the engine runs by its "native" kernel."""

import ctypes
import itertools
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from simgrad._backends.traced.nodes import KernelArguments, Node, Operation, Traits
from simgrad._backends.traced.operations import out_of_range, register
from simgrad._backends.traced.trace import current, do
from simgrad._backends.traced.turns.generator import generated
from simgrad._backends.traced.turns.jit import Compiled
from simgrad._backends.traced.turns.plan import Plan
from simgrad._backends.traced.turns.values import OUT_OF_RANGE
from simgrad._base.arrays import Floats
from simgrad._base.mistakes import Line, error_at

_MAX_KEPT = 64
_MAX_SCRATCH_BYTES = 2**31
_KEPT: dict[object, Compiled] = {}
_LOCK = threading.Lock()


def no_permutation(value: float, count: int) -> str:
    problem = "twice" if value in range(count) else "among its numbers"
    return (
        f"the order must name each agent from 0 to {count - 1} once, but has {value:.15g} "
        f"{problem}.\nUse rng.permutation(n) or np.argsort(key), and among= to leave agents out."
    )


@dataclass(frozen=True)
class Loop:
    """The detail of a "native" node. The engine calls it with the details of a fault."""

    plan: Plan
    line: Line = field(compare=False)

    @cached_property
    def compiled(self) -> Compiled:
        """The last few functions are kept, as each run of a model traces it anew."""
        key = self.plan.structure
        with _LOCK:
            if (found := _KEPT.pop(key, None)) is None:
                code = generated(self.plan)
                if code.scratch_bytes > _MAX_SCRATCH_BYTES:
                    raise error_at(
                        self.line,
                        f"this loop or its gradient needs {code.scratch_bytes / 2**30:,.0f} GiB, "
                        "as each turn changes a whole array.\n"
                        "Change a few places only, with x.at[index].set(value).",
                    )
                found = Compiled(code)
            _KEPT[key] = found
            if len(_KEPT) > _MAX_KEPT:
                del _KEPT[next(iter(_KEPT))]
            return found

    def __call__(self, fault: Floats) -> Floats:
        code, value, size, number = fault[:4]
        if code == OUT_OF_RANGE:
            raise error_at(self.plan.nodes[int(number)].line, out_of_range(value, int(size)))
        raise error_at(self.line, no_permutation(value, self.plan.count))

    def run(self, operands: Sequence[Floats]) -> Floats:
        arrays = [np.ascontiguousarray(values, self.plan.dtype) for values in operands]
        addresses = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        result = np.empty(sum(node.size for node in self.plan.results), self.plan.dtype)
        scratch, fault = np.empty(self.compiled.scratch_bytes // 8 + 1), np.zeros(4)
        pointers = (array.ctypes.data for array in (result, scratch, fault))
        if code := self.compiled.run(addresses, *pointers, None, None):
            self(np.append(code, fault))
        return result.astype(float)


def _kernel(loop: Loop) -> KernelArguments:
    return KernelArguments([loop.compiled.address, loop.compiled.scratch_bytes], callback=loop)


register(
    Operation(
        "native", lambda node, *values: node.detail.run(values), (), runs="whole", kernel=_kernel
    ),
    Operation(
        "slice",
        lambda node, whole: whole[node.detail[0] :][: node.size],
        runs="whole",
        kernel=KernelArguments,
    ),
)


def native(plan: Plan, line: Line) -> Node:
    size = sum(node.size for node in plan.results)
    return do("copy", do("native", *plan.operands, size=size, detail=Loop(plan, line)), size=size)


def slices(whole: Node, like: Sequence[Node], traits: Sequence[Traits]) -> list[Node]:
    """Cut a loop's result into its arrays."""
    firsts = itertools.accumulate((node.size for node in like), initial=0)
    return [
        current().do("slice", whole, size=node.size, detail=(first,), traits=own)
        for node, first, own in zip(like, firsts, traits, strict=False)
    ]
