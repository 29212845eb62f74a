"""A graph network that stands in for a simulator."""

import os
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_positive, check_whole, imported
from simgrad._base.files import is_file, note_read, write_files
from simgrad._base.progress import Progress, reporting
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._io.archive import ArchiveFormat
from simgrad._io.stored import Json
from simgrad._protocol.parameters import rounded
from simgrad._workflows.structure.encoding import Graphs, graphs_of
from simgrad._workflows.structure.leaves import DesignEvaluator
from simgrad._workflows.structure.problem import HybridProblem
from simgrad._workflows.structure.space import Codes

_WIDTH, _ROUNDS = 32, 4
_STEPS, _RATE = 800, 0.008
_RETRAINING_STEPS, _RETRAINING_RATE = 80, 0.001
_NEIGHBOURS = 8
_JITTER = 0.1
_MIN_DESIGNS = 20
_DESIGNS_AT_ONCE = 10
# This share of the designs stops the training, and as many only measure its error.
_SHARE_HELD_OUT = 0.1
_MAX_FILE_BYTES = 64 << 20
_MAX_VALUES = 200_000_000
_ADVICE = "Give the metamodel.npz that simgrad wrote."
_FORMAT = ArchiveFormat("metamodel", 1, "head", _ADVICE, _MAX_FILE_BYTES)


def _library() -> Any:
    imported("torch")
    return imported("simgrad._workflows.structure.network")


class Metamodel:
    """It predicts a simulator's mean, without the cost. Make one with `train` or `load`.

    Args:
        network: The trained torch module.
        features: The names of the features on nodes, and of those on edges.
        error_percent: The mean error on random designs that had no part in the training.
    """

    def __init__(
        self, network: Any, features: Sequence[Sequence[str]], error_percent: float
    ) -> None:
        self.error_percent = error_percent
        self.network, self.features = network, [list(own) for own in features]
        self.examples: list[Any] = []
        self.inputs: tuple[Path, ...] = ()

    @classmethod
    def train(
        cls,
        problems: HybridProblem | Sequence[HybridProblem],
        *,
        designs: int = 2000,
        replications: int | None = None,
        gradients: bool = True,
        seconds: float | None = None,
        seed: int = 0,
        progress: Progress | bool = True,
    ) -> Self:
        """Return a metamodel that has learned from random designs.

        Args:
            problems: One, or several with other graphs but the same parameters and features.
            designs: How many to simulate. A fifth of them are held out.
            replications: The runs of each design. The default is the problem's.
            gradients: Whether to learn the gradients too, which needs fewer designs.
            seconds: A limit on the time. At most half of it goes to simulating.
            seed: Decides all random numbers.
            progress: True draws a bar in a terminal. A function is called with a stage and a share.
        """
        library, started = _library(), perf_counter()
        listed = [problems] if isinstance(problems, HybridProblem) else list(problems)
        check_whole("designs", designs, _MIN_DESIGNS * max(len(listed), 1), 1_000_000)
        check_whole("replications", 1 if replications is None else replications, 1, 10_000_000)
        if seconds is not None:
            check_positive("seconds", seconds)
        random, limit = generator_for(Purpose.SETUP, seed), (seconds or np.inf) / (2 * len(listed))
        with reporting(progress) as tell:
            tell("Simulating random designs", 0.0)
            sets = [
                _examples(p, designs // len(listed), replications, gradients, limit, random)
                for p in listed
            ]
            features = sets[0].graphs.features
            network = library.seeded(seed % 2**63, *map(len, features), _WIDTH, _ROUNDS)
            model = cls(network, features, np.nan)
            tested, validation, learned = (
                [own.part(_rows(len(own.values), k)) for own in sets] for k in range(3)
            )
            for own in sets:
                _checked(model, own.graphs)
            network.scale_to(learned)
            left = _seconds_left(seconds, started)
            library.fit(network, learned, validation, _STEPS, _RATE, left, random, tell)
        model.error_percent, model.examples = network.error_percent(tested), learned
        return model

    def error_on(
        self,
        problem: HybridProblem,
        *,
        designs: int = 200,
        replications: int | None = None,
        seed: int = 0,
    ) -> float:
        """Return the mean error in percent, on new random designs.

        Args:
            problem: One with the parameters and features that the metamodel knows.
            designs: How many to simulate.
            replications: The runs of each design. The default is the problem's.
            seed: Decides all random numbers.
        """
        check_whole("designs", designs, 1, 1_000_000)
        random = generator_for(Purpose.CHECK, seed)
        examples = _examples(problem, designs, replications, False, np.inf, random)
        _checked(self, examples.graphs)
        return float(self.network.error_percent([examples]))

    def __bytes__(self) -> bytes:
        header = {
            "features": self.features,
            "error_percent": self.error_percent,
            "width": self.network.last[0].out_features,
            "rounds": len(self.network.updates),
        }
        weights = {name: own.numpy() for name, own in self.network.state_dict().items()}
        return _FORMAT.pack(header, weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the metamodel as numpy's .npz, with no pickle in it.

        Args:
            path: The file. It replaces only an earlier metamodel.
        """
        file = Path(path)
        if is_file(file) and not _FORMAT.holds(file):
            raise InputError(
                f"{path}: this is no metamodel, and would be written over.\nChoose another name."
            )
        write_files(file.parent, {file.name: bytes(self)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote.

        Args:
            path: The file, or a folder that holds metamodel.npz.
        """
        file = Path(path) / "metamodel.npz" if Path(path).is_dir() else Path(path)
        library = _library()

        def build(header: Json, weights: dict[str, Any]) -> Any:
            width, rounds = header["width"], header["rounds"]
            if width**2 * rounds > _MAX_FILE_BYTES // 32:
                raise ValueError
            network = library.seeded(0, *map(len, header["features"]), width, rounds)
            network.load_state_dict({k: library.torch.tensor(v) for k, v in weights.items()})
            loaded = cls(network, header["features"], float(header["error_percent"]))
            loaded.inputs = (file.absolute(),)
            return loaded

        note_read(file)
        found: Self = _FORMAT.read(file, build)
        return found


def predictor(model: Metamodel, problem: HybridProblem) -> DesignEvaluator:
    return lambda codes, x: model.network.predicted(_checked(model, graphs_of(problem, codes, x)))


def retrain(
    model: Metamodel,
    problem: HybridProblem,
    best: tuple[Codes, Floats],
    evaluator: DesignEvaluator,
    seconds: float | None,
    random: np.random.Generator,
) -> None:
    """Train on the best designs and their neighbours, and as often on all earlier examples."""
    started, (codes, x) = perf_counter(), best
    near = problem.space.neighbours(np.repeat(codes, _NEIGHBOURS, axis=0), random)
    moved = np.repeat(x, _NEIGHBOURS, axis=0)
    moved = moved + _JITTER * problem.scale * random.normal(size=moved.shape)
    moved = rounded(problem.parameters, moved.clip(problem.low, problem.high))
    codes, x = np.vstack([codes, near]), np.vstack([x, moved])
    new = _simulated(problem, codes, x, evaluator, True, (seconds or np.inf) / 2)
    times = max(1, sum(len(own.values) for own in model.examples) // len(new.values))
    mixed, left = [*model.examples, *[new] * times], _seconds_left(seconds, started)
    _library().fit(model.network, mixed, [], _RETRAINING_STEPS, _RETRAINING_RATE, left, random)
    model.examples.append(new)


def _checked(model: Metamodel, graphs: Graphs) -> Graphs:
    if list(graphs.features) != model.features:
        ours, theirs = (
            ", ".join(name for own in f for name in own)[:200] or "none"
            for f in (model.features, graphs.features)
        )
        raise InputError(
            f"the metamodel knows the features {ours}, and this problem has {theirs}.\n"
            "Train one for it."
        )
    return graphs


def _seconds_left(seconds: float | None, started: float) -> float | None:
    return None if seconds is None else max(seconds - (perf_counter() - started), 0.1 * seconds)


def _rows(count: int, part: int) -> slice:
    held = max(1, round(_SHARE_HELD_OUT * count))
    return slice(part * held, (part + 1) * held if part < 2 else None)


def _examples(
    problem: HybridProblem,
    count: int,
    replications: int | None,
    gradients: bool,
    seconds: float,
    random: np.random.Generator,
) -> Any:
    if count * (len(problem.nodes) + len(problem.edges)) * _WIDTH > _MAX_VALUES:
        raise InputError(
            "these designs would take too much memory to train on.\nUse fewer, or no metamodel."
        )
    low = np.where(np.isfinite(problem.low), problem.low, problem.start - problem.scale)
    high = np.where(np.isfinite(problem.high), problem.high, problem.start + problem.scale)

    def evaluator(codes: Codes, x: Floats) -> tuple[Floats, Floats]:
        # New seeds for each few, as the network would learn the luck of common ones.
        seed, runs = int(random.integers(2**63)), replications or problem.replications
        return problem.simulate(codes, x, seeds_for(Purpose.SETUP, seed, runs), gradients)

    codes, half = problem.space.sample(count, random), problem.whole / 2
    x = random.uniform(low - half, high + half, (count, len(low)))
    x = rounded(problem.parameters, x).clip(problem.low, problem.high)
    return _simulated(problem, codes, x, evaluator, gradients, seconds)


def _simulated(
    problem: HybridProblem,
    codes: Codes,
    x: Floats,
    evaluator: DesignEvaluator,
    gradients: bool,
    seconds: float,
) -> Any:
    """Return as many examples as there is time for. Those that give NaN are left out."""
    started, found = perf_counter(), []
    for first in range(0, len(codes), _DESIGNS_AT_ONCE):
        part = slice(first, first + _DESIGNS_AT_ONCE)
        found.append(evaluator(codes[part], x[part]))
        if perf_counter() - started > seconds and first >= _MIN_DESIGNS:
            break
    values, derivatives = (np.concatenate(own) for own in zip(*found, strict=True))
    rows = np.flatnonzero(np.isfinite(values) & np.isfinite(derivatives).all(axis=1))
    if 2 * len(rows) < len(values):
        raise InputError(
            "most designs give NaN or infinity.\nRule those out with `feasible`, or with bounds."
        )
    learned = derivatives[rows] if gradients and derivatives.size else None
    graphs = graphs_of(problem, codes[rows], x[rows])
    return _library().Examples(graphs, values[rows], learned, problem.scale)
