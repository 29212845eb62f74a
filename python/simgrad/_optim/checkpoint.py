"""A search's state, and its file: a numpy archive of plain arrays, one of them JSON text."""

import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.files import write_files
from simgrad._optim.adam import Memory
from simgrad._optim.watch import Milestone, Watch

CHECKPOINT_FORMAT = 1
_MEMORY = "memory."


class Probe(NamedTuple):
    """What the exact model gave at one point of a search. It tells that model from another."""

    x: Floats
    outputs: Floats


@dataclass(frozen=True, eq=False)
class State:
    """A search between two iterations."""

    x: Floats
    memory: Memory
    watch: Watch
    iteration: int = 0
    runs: int = 0
    failed_runs: int = 0
    seconds: float = 0.0
    probes: tuple[Probe, ...] = ()


def write_checkpoint(path: Path, state: State, identity: Mapping[str, object]) -> None:
    header = {
        "format_version": CHECKPOINT_FORMAT,
        "identity": identity,
        "counts": [state.iteration, state.runs, state.failed_runs, state.seconds],
        "improved_at": state.watch.improved_at,
    }
    arrays = {
        "header": np.array(json.dumps(header)),
        "x": state.x,
        "kept": state.watch.x,
        "first": state.watch.first,
        "best": state.watch.best,
        "history": np.array([astuple(milestone) for milestone in state.watch.history]),
        "probe_points": np.array([probe.x for probe in state.probes]),
        "probe_outputs": np.array([probe.outputs for probe in state.probes]),
        **{_MEMORY + name: values for name, values in state.memory.items()},
    }
    archive = io.BytesIO()
    np.savez(archive, **arrays)  # type: ignore[arg-type]
    write_files(path.parent, {path.name: archive.getvalue()}, rescue=False)


def read_checkpoint(
    path: Path, identity: Mapping[str, object], is_same_model: Callable[[State], bool]
) -> State:
    advice = "Delete it to start again, or choose another place."
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        header = json.loads(str(arrays["header"]))
        is_newer = header["format_version"] > CHECKPOINT_FORMAT
        if not is_newer:
            state = _state_from(arrays, header["counts"], header["improved_at"])
            stored = dict(header["identity"])
            differing = [key for key in stored if stored[key] != identity[key]]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path}: this is no checkpoint, or it is damaged.\n{advice}") from None
    if is_newer:
        raise InputError(f"{path}: a newer simgrad wrote this checkpoint.\nUpgrade simgrad.")
    if not differing and not is_same_model(state):
        differing = ["model"]
    if differing:
        raise InputError(
            f"{path}: this checkpoint is of a search with another {differing[0]}.\n{advice}"
        )
    return state


def _state_from(arrays: Mapping[str, Floats], counts: list[float], improved_at: float) -> State:
    history = tuple(Milestone(s, int(r), v) for s, r, v in arrays["history"].tolist())
    iteration, runs, failed_runs, seconds = counts
    return State(
        arrays["x"],
        {k.removeprefix(_MEMORY): v for k, v in arrays.items() if k.startswith(_MEMORY)},
        Watch(arrays["kept"], arrays["first"], arrays["best"], improved_at, history),
        int(iteration),
        int(runs),
        int(failed_runs),
        float(seconds),
        tuple(map(Probe, arrays.get("probe_points", ()), arrays.get("probe_outputs", ()))),
    )
