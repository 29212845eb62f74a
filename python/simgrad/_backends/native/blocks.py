"""An event model of the C++ core, behind the `Simulation` protocol."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from simgrad import _core
from simgrad._backends.native.simulation import Rebuilt, core_mode, shapes_of
from simgrad._base.arrays import Floats, split
from simgrad._base.errors import InputError
from simgrad._base.threads import thread_count
from simgrad._gradients.pathwise import Gradient, Pathwise
from simgrad._gradients.refinement import Baseline
from simgrad._protocol.modes import Mode
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import Outputs, as_rows, as_seeds, check_output_names

Both = tuple[Outputs, Outputs]


class BlockSimulation(Pathwise):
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
        self._core = Rebuilt(build)
        self._threads = thread_count(threads)
        self._shapes = shapes_of(self._core.made)

    def jacobian(
        self, x: ArrayLike, seeds: Iterable[int], outputs: Collection[str] | None = None
    ) -> Both:
        return self._split(self._replicate(x, seeds, outputs, True)[2], outputs)

    def _known_to_jump(self, names: Collection[str] | None) -> set[str]:
        return set(self._shapes if names is None else names) if self._jumps else set()

    def _jumping(
        self,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None,
    ) -> set[str]:
        return self._known_to_jump(names)

    @property
    def _is_pathwise(self) -> bool:
        return self._method == "pathwise" or (self._method == "auto" and not self._jumps)

    def moments(self, x: ArrayLike, seeds: range, outputs: Collection[str]) -> tuple[Both, Both]:
        """The means and the variances of what `jacobian` gives, in memory that does not grow."""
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
        how = (wanted, core_mode(self.mode), self._threads, keeps_rows)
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
