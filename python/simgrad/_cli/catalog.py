"""Models by name: a built-in one, one in a Python file, or a SUMO scenario."""

import importlib.util
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from simgrad import models
from simgrad._base.errors import InputError
from simgrad._base.files import note_read
from simgrad._base.mistakes import Line, error_at, explained
from simgrad._base.payload import USERS_MODULE
from simgrad._protocol.adapter import declares_model, is_function
from simgrad._protocol.problem import has_objective

Factory = Callable[..., Any]

HYBRID_PROBLEMS: dict[str, Factory] = {
    "activities": models.activities,
    "warehouse": models.warehouse,
}
# On the command line, AgedSirs is aged-sirs, and moving_sir is moving-sir.
MODELS: dict[str, Factory] = {
    re.sub(r"_|\B(?=[A-Z])", "-", name).lower(): getattr(models, name)
    for name in sorted(set(models.__all__) - HYBRID_PROBLEMS.keys(), key=str.lower)
}


def model_named(
    text: str,
    built_in: Mapping[str, Factory] = MODELS,
    is_wanted: Callable[[object], bool] = declares_model,
) -> tuple[str, Factory]:
    """Return a model's name, and the function or class that makes it from its settings."""
    if text.lower().endswith(".sumocfg"):
        from simgrad import traffic  # It takes as long to import as all the rest.

        return Path(text).stem, lambda: traffic.load(text)
    file, colon, name = (text, ":", "") if text.lower().endswith(".py") else text.rpartition(":")
    if colon:
        return _users_model(Path(file), name, is_wanted)
    plain = text.lower().replace("_", "-")
    if plain not in built_in:
        raise InputError(
            f'there is no model "{text}", only {", ".join(built_in)}.\n'
            "Name one of your own as file.py:Name."
        )
    return plain, built_in[plain]


def _users_model(path: Path, name: str, is_wanted: Callable[[object], bool]) -> tuple[str, Factory]:
    """Find a model, its class, or a function that makes one, in a Python file.

    With no name, the file must have one model. A class comes before its instances, and a model
    before a problem that is made of it, because those take fewer settings.
    """
    found = _run_file(path)
    wanted = [key for key, value in found.items() if is_wanted(value)]
    made = [key for key in wanted if not isinstance(found[key], type)]
    classes = [k for k in wanted if k not in made and found[k].__module__ == found["__name__"]]
    likely = classes or [key for key in made if not has_objective(found[key])] or made
    name = name or (likely[0] if len(likely) == 1 else "")
    if name not in found:
        fault = f'there is no model "{name}".' if name else "which model is meant?"
        listed = ", ".join([*classes, *made]) or "no model at its top level"
        raise InputError(f"{path}: {fault}\nIt has {listed}. Name one as file.py:Name.")
    value = found[name]
    return name, value if isinstance(value, type) or is_function(value) else lambda: value


def _run_file(path: Path) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location(USERS_MODULE + path.stem, path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path}: there is no such Python file.\nName a model as file.py:Name.")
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
