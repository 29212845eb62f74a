"""`configure`: a model from a settings file."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from simgrad._backends.traced.model import STARTS, Model, parameters_of
from simgrad._base.errors import InputError
from simgrad._io.settings import build, defaults_of, values_of
from simgrad._io.settings_file import read_settings

ModelType = TypeVar("ModelType", bound=Model)


def configure(
    model: Callable[..., ModelType], path: str | os.PathLike[str], **arguments: Any
) -> ModelType:
    """Make a model from a settings file.

    Args:
        model: A subclass of `sg.Model`, or a function that returns an instance of one.
        path: A YAML or TOML file. It may give that class's arguments, first values of parameters,
            `steps`, `record_every`, `dt` and `dtype`.
        **arguments: Those of the class's arguments that a file cannot hold.
    """
    settings = read_settings(Path(path))
    try:
        made, _, rest = build(model, settings, arguments)
        others = [*defaults_of(model), *made.plain_settings()]
        vars(made)[STARTS] = values_of(parameters_of(made), rest, others)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    return made
