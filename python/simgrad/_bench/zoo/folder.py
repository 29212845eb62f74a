"""A user's own models for the zoo: models/NAME.py, each with its references/NAME.json."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from simgrad._base.errors import InputError
from simgrad._base.files import note_read
from simgrad._bench.zoo.case import Case
from simgrad._protocol.problem import Problem

Factory = Callable[..., Problem]


def cases_in(folder: Path, load: Callable[[Path], Factory]) -> dict[str, Case]:
    """Return the models that have a reference. `load` gives a file's function `problem`."""
    cases = {}
    for file in sorted((folder / "references").glob("*.json")):
        source = folder / "models" / f"{file.stem}.py"
        make = partial(load(source), threads=1)
        if not isinstance(problem := make(), Problem):
            raise InputError(f"{source}: problem() gives no problem.\nReturn an sg.Problem.")
        _check_reference(file, len(problem.start))
        cases[file.stem] = Case(file.stem, make, references=file.parent)
    if not cases:
        raise InputError(
            f"{folder}: there is no model with a reference.\n"
            "Give a folder with models/NAME.py and references/NAME.json."
        )
    return cases


def _check_reference(file: Path, width: int) -> None:
    note_read(file)
    try:
        stored = json.loads(file.read_text())
        values = np.array([stored["grad"], stored["stderr"]], float)
    except (ValueError, KeyError, TypeError):
        values = np.empty(0)
    if values.shape != (2, width) or not np.isfinite(values).all() or not values[0].any():
        raise InputError(
            f"{file}: this is no reference for a model of {width} parameters.\n"
            'Give "grad", which is not all zeros, and "stderr": each with a number per parameter.'
        )
