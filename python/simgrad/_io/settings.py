"""Makes a model from settings, which may be text: its arguments, and its parameters' values."""

import contextlib
import inspect
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.mistakes import explained
from simgrad._protocol.parameters import Parameter, check_whole_values

Made = TypeVar("Made")

_NO_SETTINGS = ("mode", "threads")
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def defaults_of(factory: Callable[..., object]) -> dict[str, Any]:
    """An argument that must be given has `inspect.Parameter.empty`."""
    return {
        key: entry.default
        for key, entry in inspect.signature(factory).parameters.items()
        if key not in _NO_SETTINGS and entry.kind not in (entry.VAR_KEYWORD, entry.VAR_POSITIONAL)
    }


def build(
    factory: Callable[..., Made], settings: Mapping[str, Any], arguments: Mapping[str, Any]
) -> tuple[Made, dict[str, Any], dict[str, Any]]:
    """Return what `factory` makes, the settings that it was made with, and those that are left."""
    defaults, hints = defaults_of(factory), _hints_of(factory)
    used, rest = _claimed(settings, defaults)
    used = {key: _typed(key, value, hints.get(key), defaults[key]) for key, value in used.items()}
    for key, default in defaults.items():
        if default is inspect.Parameter.empty and key not in used and key not in arguments:
            raise InputError(
                f'the model needs the setting "{key}".\nGive it, or give it a default.'
            )
    is_built_in = factory.__module__.startswith("simgrad.")
    with contextlib.nullcontext() if is_built_in else explained(factory):
        made = factory(**(used | dict(arguments)))
    kinds: dict[str, Any] = getattr(made, "plain_settings", dict)()
    own, rest = _claimed(rest, kinds)
    for key, value in own.items():
        used[key] = vars(made)[key] = _typed(key, value, kinds[key], None)
    plain = {k: v for k, v in defaults.items() if isinstance(v, int | float | str | None)}
    return made, plain | used, rest


def values_of(
    parameters: Sequence[Parameter], settings: Mapping[str, Any], others: Collection[str]
) -> dict[str, Floats]:
    """Return the values that `settings` give. A section is a part, or is called "parameters"."""
    known = {parameter.name: parameter for parameter in parameters}
    given, rest = _claimed(flat(settings), known)
    if rest:
        listed = ", ".join([*others, *known])
        raise InputError(f'the model has no setting "{next(iter(rest))}", only {listed}.')
    return {key: _numbers(known[key], value) for key, value in given.items()}


def flat(
    settings: Mapping[str, Any], whole: Collection[str] = (), prefix: str = ""
) -> dict[str, Any]:
    """Flatten sections to names such as "part.rate". Those in `whole` are left as they are."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        inner = "" if not prefix and key.lower() == "parameters" else f"{prefix}{key}."
        is_section = isinstance(value, Mapping) and plain_name(key) not in map(plain_name, whole)
        more = flat(value, (), inner) if is_section else {prefix + key: value}
        if twice := found.keys() & more.keys():
            raise InputError(f'"{min(twice)}" is set twice.\nKeep one of them.')
        found |= more
    return found


def plain_name(key: str) -> str:
    return key.strip().lower().replace("-", "_").replace(" ", "_")


def _claimed(
    settings: Mapping[str, Any], names: Collection[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings with one of the `names`, in any letter case, and the rest."""
    spellings = {plain_name(name): name for name in names}
    claimed: dict[str, Any] = {}
    rest = {}
    for key, value in settings.items():
        name = key if key in names else spellings.get(plain_name(key))
        if name in claimed:
            raise InputError(f'"{name}" is set twice.\nKeep one of them.')
        if name is None:
            rest[key] = value
        else:
            claimed[name] = value
    return claimed, rest


def _hints_of(factory: Any) -> dict[str, Any]:
    try:
        return typing.get_type_hints(factory.__init__ if inspect.isclass(factory) else factory)
    except (NameError, TypeError):
        return {}


def _typed(key: str, value: Any, kind: Any, default: object) -> Any:
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        if value is None and type(None) in typing.get_args(kind):
            return None
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) is Literal and isinstance(value, str):
        return next((o for o in typing.get_args(kind) if str(o).lower() == value.lower()), value)
    if kind is None and isinstance(default, bool | float | str):
        kind = type(default)
    if kind in (str, Path) and isinstance(value, str | int | float):
        return kind(str(value))
    found = _guessed(value)
    if kind in (bool, int, float) or isinstance(default, int):
        is_number = isinstance(found, int | float) and not isinstance(found, bool)
        is_whole = is_number and (isinstance(found, int) or found.is_integer())
        if (kind is bool and found in (0, 1)) or (kind is float and is_number):
            return kind(found)
        if kind is not bool and (is_whole or (kind is None and is_number)):
            return int(found) if is_whole else found
        wanted = {bool: "true or false", int: "a whole number"}.get(kind, "a number")
        raise InputError(f'{key} must be {wanted}, not "{"" if value is None else value}".')
    return found


def _guessed(value: Any) -> Any:
    if isinstance(value, list):
        return [_guessed(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _guessed(item) for key, item in value.items()}
    if not isinstance(value, str):
        return value
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(value)
    return _TRUTHS.get(value.lower(), value)


def _numbers(parameter: Parameter, value: Any) -> Floats:
    key, shape = parameter.name, parameter.shape
    try:
        numbers = np.array(value.split(",") if isinstance(value, str) else value, float)
        if isinstance(value, bool) or not np.isfinite(numbers).all():
            raise ValueError
        if numbers.ndim > 1 and numbers.shape != shape:
            raise ValueError
        numbers = np.full(shape, numbers.item()) if numbers.size == 1 else numbers.reshape(shape)
    except (ValueError, TypeError, OverflowError):
        several = f", or {np.prod(shape)} with commas between" if shape else ""
        shown = "" if value is None else str(value)[:80]
        raise InputError(f'{key} must be a number{several}, not "{shown}".') from None
    if parameter.integer:
        check_whole_values(key, numbers)
    check_bounds(parameter, numbers)
    return numbers


def check_bounds(parameter: Parameter, values: Floats) -> None:
    if len(outside := np.flatnonzero((values < parameter.low) | (values > parameter.high))):
        low, high = parameter.low.flat[outside[0]], parameter.high.flat[outside[0]]
        raise InputError(f"{parameter.name} must be from {low:g} to {high:g}.")
