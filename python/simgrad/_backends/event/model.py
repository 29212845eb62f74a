"""A plain Python function behind the `Simulation` protocol, on numbers that carry derivatives."""

import contextlib
import copy
import numbers
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from simgrad import _core
from simgrad._backends.common.generators import refuse_own_generator, run_watched
from simgrad._backends.common.snapshot.replay import Replay, agree
from simgrad._backends.event.decisions import RUNNING, Condition
from simgrad._backends.event.derivatives import plain
from simgrad._backends.event.jumps import Sample, Verdicts
from simgrad._backends.event.random import Random
from simgrad._backends.event.scalar import Scalar, array
from simgrad._backends.event.tools import Tally
from simgrad._backends.event.watch import WATCH, Watch, WatchedScalar
from simgrad._backends.traced.model import Param
from simgrad._base.arrays import Floats, concatenated, split
from simgrad._base.errors import InputError
from simgrad._base.mistakes import Mistake, explained
from simgrad._gradients.pathwise import Gradient, Pathwise
from simgrad._gradients.refinement import BATCHES, Baseline
from simgrad._protocol.modes import Mode, exact, smooth
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import Outputs, as_rows, as_seeds, check_output_names

Start = ArrayLike | Param
Shapes = dict[str, tuple[int, ...]]

_NOT_REPEATABLE = (
    "this function draws from {}, so its runs cannot be repeated.\n"
    "Draw from its second argument, as in rng.exponential(mean)."
)


class _Named(SimpleNamespace):
    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


class EventModel(Pathwise):
    """`function(p, rng)` runs one replication. It returns a number, or outputs by name.

    `parameters` are first values or `Param`s by name, which `p` then has as attributes; or one
    array or `Param`, which is then `p` itself, and is called "x". A number is the output "value".

    By default the `gradient` of an output is pathwise if that output is found to be continuous in
    the parameters, and by differences if it jumps. "pathwise" and "differences" ask for one.
    """

    def __init__(
        self,
        function: Callable[[Any, Random], Any],
        parameters: Mapping[str, Start] | Start,
        *,
        mode: Mode = exact,
        gradient: Gradient = "auto",
    ) -> None:
        if not callable(function):
            raise InputError("an event model needs a function of the parameters and `rng`.")
        self._replay, self._is_named = Replay(function), isinstance(parameters, Mapping)
        starts = parameters if isinstance(parameters, Mapping) else {"x": parameters}
        if not starts:
            raise InputError("an event model needs at least one parameter.")
        super().__init__(
            [_parameter(name, start) for name, start in starts.items()], mode, gradient
        )
        self._is_snapshot = self._is_checked = False
        # By the name of the mode. Twins in other modes share them.
        self._verdicts: dict[str, Verdicts] = defaultdict(Verdicts)

    @property
    def _function(self) -> Any:
        return self._replay.function

    def _as_it_is_now(self) -> Self:
        """Outside a `Problem` the function may change, so what was found may no longer hold."""
        if self._is_snapshot:
            return self
        twin = copy.copy(self)
        twin._is_checked, twin._verdicts = False, defaultdict(Verdicts)
        return twin

    def _snapshot(self, needed: Collection[str]) -> Self:
        twin = self._as_it_is_now()
        if not twin._is_snapshot:
            twin._replay, twin._is_snapshot = Replay(self._function, needed), True
            twin._replay.begin(twin._exact_values, concatenated(p.start for p in self.parameters))
        return twin

    def jacobian(
        self, x: ArrayLike, seeds: Iterable[int], outputs: Collection[str] | None = None
    ) -> tuple[Outputs, Outputs]:
        listed = as_seeds(seeds).tolist()
        rows = as_rows(x, self._width, len(listed))
        if not np.isfinite(rows).all():
            raise InputError("the parameters must hold no NaN and no infinity.")
        self._replay.check(self._exact_values, rows[0], len(listed))
        shapes, values, slopes = self._explained(rows, listed, outputs)
        check_output_names(outputs or (), shapes)
        wanted = {k: (*shapes[k], self._width) for k in shapes if outputs is None or k in outputs}
        return split(np.array(values, float), shapes), split(np.array(slopes), wanted)

    def _explained(
        self, rows: Floats, seeds: list[int], outputs: Collection[str] | None
    ) -> tuple[Shapes, list[list[float]], list[Floats]]:
        with _running(self.mode), explained(self._function):
            return self._replicate(rows, seeds, outputs)

    def _exact_values(self, x: Floats, seed: int) -> Outputs:
        twin = self if self.mode == exact else self.with_mode(exact)
        shapes, values, _ = twin._explained(x[None], [seed], ())
        return split(np.array(values, float), shapes)

    def _known_to_jump(self, names: Collection[str] | None) -> set[str] | None:
        if not self._verdicts[self.mode.name].smooth:
            return None
        jumping = self._verdicts[self.mode.name].jumping
        return jumping if names is None else jumping.intersection(names)

    def _jumping(
        self,
        x: Floats,
        names: Collection[str],
        seeds: Sequence[int],
        baseline: Baseline | None,
    ) -> set[str]:
        verdicts = self._verdicts[self.mode.name]
        verdicts.update(self.run, self._sample, self.parameters, x, names, seeds, baseline)
        return verdicts.jumping.intersection(names)

    def _sample(self, names: Collection[str], x: Floats, watch: Watch, finds_ties: bool) -> Sample:
        def compare(holds: bool, larger: Any, smaller: Any) -> Any:
            return Condition.comparing(watch.comparing(holds, larger, smaller), larger, smaller)

        def call(numbers: list[Any]) -> Any:
            return _flattened(self._function(self._argument(numbers), watch.rng))

        is_exact = self.mode == exact
        hooks = (watch.comparing, compare) if finds_ties else (None, Condition.comparing)
        recording = _core.Recording(hooks[not is_exact])
        # A threshold's own small jumps are no fault of the model.
        mode = self.mode if is_exact else smooth(self.mode.slope)
        with _running(mode, watch if finds_ties else None):
            _, flat = recording.record(WatchedScalar if finds_ties else Scalar, x.tolist(), call)
        values = {name: np.array(list(map(plain, flat[name])), float) for name in names}
        slopes = {name: recording.jacobian(flat[name]).reshape(-1, self._width) for name in names}
        ties = []
        if closest := watch.closest():
            sides = recording.jacobian([side for _, *both in closest for side in both])
            for (site, a, b), own in zip(closest, sides.reshape(-1, 2, self._width), strict=True):
                ties.append((site, plain(a) - plain(b), own[0] - own[1]))
        return Sample(values, slopes, ties)

    def _replicate(
        self, rows: Floats, seeds: list[int], outputs: Collection[str] | None
    ) -> tuple[Shapes, list[list[float]], list[Floats]]:
        is_exact, differentiates = self.mode.name == "exact", outputs is None or bool(outputs)
        recording = None
        if differentiates or not is_exact:
            recording = _core.Recording(None if is_exact else Condition.comparing)
        shapes: Shapes = {}
        values, slopes = [], []
        for row, seed in zip(rows, seeds, strict=True):

            def call(numbers: list[Any], seed: int = seed) -> Any:
                return _flattened(self._call(numbers, seed))

            point = row.tolist()
            own, flat = recording.record(Scalar, point, call) if recording else call(point)
            if own != (shapes := shapes or own):
                raise Mistake(
                    f"the outputs were {shapes}, and are now {own}.\nGive the same names and "
                    "shapes in each replication. For a list of any length, use events.Tally."
                )
            values.append([plain(v) for name in shapes for v in flat[name]])
            if recording and differentiates:
                names = [name for name in shapes if outputs is None or name in outputs]
                slopes.append(recording.jacobian([v for name in names for v in flat[name]]))
        return shapes, values, slopes

    def _call(self, numbers: list[Any], seed: int) -> Any:
        if self._is_checked:
            return self._function(self._argument(numbers), Random(seed))
        generators: list[Random] = []

        def call() -> Any:
            generators.append(Random(seed))
            return self._function(self._argument(numbers), generators[-1])

        found, has_drawn = run_watched(call)
        if has_drawn:
            raise Mistake(_NOT_REPEATABLE.format("`random` or `np.random`"))
        if not generators[0]._streams and generators[0].random() == Random(seed).random():
            first, again = (_values_of(own) for own in (found, call()))
            if not agree(first, again):
                raise Mistake(_NOT_REPEATABLE.format("a generator of its own, or keeps a count"))
            refuse_own_generator(call, self._function)
        self._is_checked = True
        return found

    def _argument(self, numbers: list[Any]) -> Any:
        named, first = {}, 0
        for parameter in self.parameters:
            shape, end = parameter.shape, first + parameter.start.size
            named[parameter.name] = (
                array(numbers[first:end]).reshape(shape) if shape else numbers[first]
            )
            first = end
        return _Named(**named) if self._is_named else named["x"]


def _parameter(name: str, start: Start) -> Parameter:
    own = (start if isinstance(start, Param) else Param(start))._parameter
    return Parameter(name, own.start, own.low, own.high, scale=own.scale)


@contextlib.contextmanager
def _running(mode: Mode, watch: Watch | None = None) -> Iterator[None]:
    tokens = RUNNING.set(mode), WATCH.set(watch)
    try:
        yield
    finally:
        RUNNING.reset(tokens[0])
        WATCH.reset(tokens[1])


def _values_of(found: Any) -> Floats:
    return np.array([plain(v) for own in _flattened(found)[1].values() for v in own], float)


def _flattened(found: Any) -> tuple[Shapes, dict[str, list[Any]]]:
    outputs = found if isinstance(found, Mapping) else {"value": found}
    shapes: Shapes = {}
    flat = {}
    for name, output in outputs.items():
        if isinstance(output, Scalar | float | int):
            shapes[name], flat[name] = (), [output]
        elif isinstance(output, Tally):
            shapes[name], flat[name] = (), [output.mean()]
            flat[name + BATCHES] = output.batch_means()
            shapes[name + BATCHES] = (len(flat[name + BATCHES]),)
        else:
            objects = np.asarray(output, dtype=object)
            shapes[name], flat[name] = objects.shape, list(objects.flat)
            if not all(isinstance(v, Scalar | numbers.Real | np.bool_) for v in flat[name]):
                raise Mistake(
                    f'the output "{name}" is {repr(output)[:40]}.\nReturn a number, or by name '
                    "numbers, arrays of them and tallies."
                )
    if not shapes:
        raise Mistake("the function gave no outputs.\nReturn a number, or some by name.")
    return shapes, flat
