"""An event model of the C++ core, behind the `Simulation` protocol."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad import _core
from simgrad._backends.common.core import Rebuilt, core_mode
from simgrad._backends.common.pathwise import Pathwise
from simgrad._base.arrays import Floats, split
from simgrad._base.errors import InputError
from simgrad._base.threads import thread_count, usable_threads
from simgrad._protocol.abilities import Baseline
from simgrad._protocol.estimator import Gradient
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import (
    Outputs,
    Shapes,
    as_rows,
    as_seeds,
    check_output_names,
    twin_of,
)

Both = tuple[Outputs, Outputs]

# These outputs count the cases that keep a limit, so their exact pathwise gradient is zero.
_SHARES = ("on_time", "share_in_time")


class BlockSimulation(Pathwise):
    # It knows its jumps without a test, and a search always smooths it.
    finds_all_jumps = False

    def __init__(
        self,
        build: Callable[[], _core.BlockModel],
        parameters: Sequence[Parameter],
        mode: Mode,
        threads: int | None,
        gradient: Gradient = "auto",
        jumps: bool = False,
    ) -> None:
        """A model `jumps` if a change in the order of its events can change all that follows."""
        super().__init__(parameters, mode, gradient)
        self._jumps = jumps
        self._core = Rebuilt(build, self._width)
        self._threads = thread_count(threads)
        self._shapes = self._core.shapes

    def with_threads(self, threads: int) -> Self:
        return twin_of(self, _threads=threads)

    def output_shapes(self) -> Shapes:
        return self._shapes

    def jacobian(
        self, x: ArrayLike, seeds: Iterable[int], outputs: Collection[str] | None = None
    ) -> Both:
        return self._split(self._replicate(x, seeds, outputs, True)[2], outputs)

    def known_jumps(self) -> set[str]:
        shares = _SHARES if self.mode.name == "exact" else ()
        return {name for name in self._shapes if self._jumps or name in shares}

    def find_jumps(
        self, x: Floats, names: Collection[str], seeds: Sequence[int], baseline: Baseline | None
    ) -> set[str]:
        return self.known_jumps().intersection(names)

    def moments(self, x: ArrayLike, seeds: range, outputs: Collection[str]) -> tuple[Both, Both]:
        means, squares, _ = self._replicate(x, seeds, outputs, False)
        variances = squares / (len(seeds) - 1) if len(seeds) > 1 else squares * np.nan
        return self._split(means, outputs), self._split(variances, outputs)

    def _replicate(
        self, x: ArrayLike, seeds: Iterable[int], outputs: Collection[str] | None, keeps_rows: bool
    ) -> tuple[Floats, Floats, Floats]:
        check_output_names(outputs or (), self._shapes)
        if isinstance(seeds, range) and seeds.step == 1 and seeds:
            first, count = int(as_seeds([seeds[0], seeds[-1]])[0]), len(seeds)
            listed = np.empty(0, np.uint64)
        else:
            listed = as_seeds(seeds)
            first, count = 0, len(listed)
        rows = as_rows(x, self._width, count)
        owners = [name for name, shape in self._shapes.items() for _ in range(math.prod(shape))]
        wanted = [k for k, name in enumerate(owners) if outputs is None or name in outputs]
        how = (wanted, core_mode(self.mode), usable_threads(self._threads), keeps_rows)
        try:
            return self._core.made.replicate(
                rows[0] if np.ndim(x) == 1 else rows, listed, first, count, *how
            )
        except ValueError as error:
            raise InputError(f"{error}.") from None

    def _split(self, columns: Floats, outputs: Collection[str] | None) -> Both:
        values = sum(map(math.prod, self._shapes.values()))
        wanted = {
            name: (*shape, self._width)
            for name, shape in self._shapes.items()
            if outputs is None or name in outputs
        }
        return split(columns[..., :values], self._shapes), split(columns[..., values:], wanted)
