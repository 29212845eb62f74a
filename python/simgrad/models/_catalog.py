"""Models by name: a built-in one, or `file.py:Class`."""

import importlib.util
import inspect
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from simgrad._backends.event.model import EventModel
from simgrad._backends.traced.model import Model
from simgrad._base.errors import InputError
from simgrad._base.files import note_read
from simgrad._base.mistakes import Line, error_at, explained
from simgrad._base.payload import USERS_MODULE
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import Simulation
from simgrad._workflows.structure.problem import HybridProblem
from simgrad.models._cellular import cellular
from simgrad.models._compartments import Seir, Seirm, Sir
from simgrad.models._epidemics import AgedSeirm, AgedSirs
from simgrad.models._events import activity_network, ambulances, queue
from simgrad.models._growth import Growth
from simgrad.models._moving_sir import moving_sir
from simgrad.models._opinion import Opinion
from simgrad.models._outcomes import motorway, prey_predator, virus
from simgrad.models._roads import grid, neural_signals, single_road
from simgrad.models._structures import activities, warehouse

Factory = Callable[..., Problem | Model | Simulation | HybridProblem]

MODELS: dict[str, Factory] = {
    "cellular": cellular,
    "moving-sir": moving_sir,
    "single-road": single_road,
    "grid": grid,
    "neural-signals": neural_signals,
    "sir": Sir,
    "seir": Seir,
    "seirm": Seirm,
    "growth": Growth,
    "aged-seirm": AgedSeirm,
    "aged-sirs": AgedSirs,
    "opinion": Opinion,
    "activity-network": activity_network,
    "ambulances": ambulances,
    "queue": queue,
    "prey-predator": prey_predator,
    "virus": virus,
    "motorway": motorway,
}


HYBRID_PROBLEMS: dict[str, Factory] = {"activities": activities, "warehouse": warehouse}


def model_named(text: str, built_in: Mapping[str, Factory] = MODELS) -> tuple[str, Factory]:
    file, colon, name = text.rpartition(":")
    if text.lower().endswith(".py"):
        return _users_model(Path(text), "")
    if colon:
        return _users_model(Path(file), name)
    plain = text.lower().replace("_", "-")
    if plain not in built_in:
        raise InputError(
            f'there is no model "{text}", only {", ".join(built_in)}.\n'
            "Name one of your own as file.py:Class."
        )
    return plain, built_in[plain]


def summary_of(name: str) -> str:
    return (inspect.getdoc(MODELS[name]) or "").partition("\n")[0]


def _users_model(path: Path, name: str) -> tuple[str, Factory]:
    """`name` may also be that of a model, or of a function that makes a model or a problem."""
    found = _run_file(path)
    classes = [
        key
        for key, value in found.items()
        if isinstance(value, EventModel | HybridProblem)
        or (
            isinstance(value, type)
            and issubclass(value, Model)
            and value.__module__ == found["__name__"]
        )
    ]
    name = name or (classes[0] if len(classes) == 1 else "")
    value = found.get(name)
    if isinstance(value, Model | Problem | EventModel | HybridProblem):
        return name, lambda: value
    if not callable(value):
        hint = (
            f"It has {', '.join(classes)}"
            if classes
            else "It has no subclass of sg.Model, and no EventModel"
        )
        raise InputError(f'{path}: there is no model "{name}".\n{hint}. Name one as file.py:Class.')
    return name, value


def _run_file(path: Path) -> dict[str, object]:
    spec = importlib.util.spec_from_file_location(USERS_MODULE + path.stem, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path}: there is no such Python file.\nName a model as file.py:Class.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))  # As for a script, so that it finds its helpers.
    note_read(path)
    try:
        code = compile(path.read_bytes(), str(path), "exec")
    except SyntaxError as error:
        raise error_at(Line(str(path), error.lineno or 1), f"{error.msg}.") from None
    with explained(_run_file):
        exec(code, vars(module))
    return vars(module)
