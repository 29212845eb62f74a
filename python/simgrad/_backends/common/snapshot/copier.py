"""Copies objects together with the user's code, and with all that this code reads.

`copy.deepcopy` and cloudpickle both give a class of this process back as it is, with its attributes
and with the globals of its methods. This pickler builds the user's classes, functions and modules
anew. Libraries and simgrad's unchanging objects, such as a `Graph`, are shared.
"""

import abc
import builtins
import copy
import copyreg
import enum
import importlib
import io
import marshal
import pickle
import sys
import types
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from simgrad._backends.common.snapshot.code import (
    HoldsUsersData,
    Uses,
    is_library,
    module_of,
    uses_of,
)

IsOwn = Callable[[str], bool]
Recipe = tuple[Any, ...]

_CODE = (type, types.FunctionType, types.BuiltinFunctionType, types.ModuleType)
_METHODS = (property, classmethod, staticmethod)
_UNCHANGING = (np.generic, np.dtype, np.ufunc, enum.Enum)
_MADE_WITH_A_CLASS = ("__module__", "__qualname__", "__doc__", "__slots__", "__orig_bases__")
_MADE_BY_PYTHON = ("__dict__", "__weakref__", "_abc_impl", "__slotnames__")
_OF_A_FUNCTION = ("__module__", "__qualname__", "__defaults__", "__kwdefaults__")
_LOOK_UP_NAMES = {"globals", "eval", "exec"}


def written(
    things: tuple[Any, ...], is_own: IsOwn | None, is_for_here: bool = True
) -> tuple[bytes, list[object]]:
    """The pickle, and the objects that it refers to. `is_own` picks the modules to copy from.

    A pickle that `is_for_here` has its arrays copied. Else they are left to whoever sends it.
    """
    data = io.BytesIO()
    writer = _Writer(data, is_own, is_for_here)
    writer.write(things)
    return data.getvalue(), writer.shared


def read(data: bytes, shared: list[object]) -> tuple[Any, ...]:
    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            return shared.__getitem__  # The writer names nothing but `_shared`.

    reader = Reader(io.BytesIO(data))
    things: tuple[Any, ...] = reader.load()
    while record := reader.load():
        _set(*record)
    return things


class _Globals:
    """A module's copy. Its attributes are the globals of that module's copied functions."""

    def __init__(self, name: str, file: str | None) -> None:
        vars(self).update(__name__=name, __file__=file, __builtins__=vars(builtins))


class _Made(NamedTuple):
    """Stands in the pickle for the result of `make(*arguments)`."""

    make: Callable[..., object]
    arguments: tuple[Any, ...]


class _Writer(pickle.Pickler):
    def __init__(self, data: io.BytesIO, is_own: IsOwn | None, is_for_here: bool) -> None:
        super().__init__(data, pickle.HIGHEST_PROTOCOL)
        self.shared: list[object] = []
        self._copies_code, self._is_own = is_own is not None, is_own or (lambda module: False)
        self._is_for_here = is_for_here
        self._globals: dict[int, _Made] = {}
        self._names: dict[str, dict[int, str]] = {}
        self._later: deque[tuple[object, Mapping[str, object]]] = deque()
        self._copies: dict[int, Any] = {}

    def write(self, things: tuple[Any, ...]) -> None:
        """Data follow all code, as an instance can be hashed only once its class is whole."""
        self.dump(things)
        while self._later:
            self.dump(self._later.popleft())
        self.dump(None)

    def reducer_override(self, thing: Any) -> Any:
        """Pickle calls this for all but plain numbers, texts and containers."""
        kind = type(thing)
        if thing is _shared:
            return NotImplemented
        if kind is _Made:
            return tuple(thing)
        if kind is types.CodeType:
            return marshal.loads, (marshal.dumps(thing),)
        if kind is types.CellType:  # One that has no value yet raises, as it cannot be copied.
            return self._filled(_Made(kind, ()), thing, {"cell_contents": thing.cell_contents})
        if kind is types.MethodType:
            return kind, (thing.__func__, thing.__self__)
        if kind is property:
            return kind, (thing.fget, thing.fset, thing.fdel, thing.__doc__)
        if kind in (classmethod, staticmethod):
            return kind, (thing.__func__,)
        if kind is types.MappingProxyType:
            return kind, (dict(thing),)
        if isinstance(thing, types.ModuleType | _Globals):
            return self._module(thing)
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, types.BuiltinFunctionType):
            is_method = not isinstance(thing.__self__, types.ModuleType | type | None)
            return NotImplemented if is_method else self._share(thing)
        return self._class(thing) if isinstance(thing, type) else self._instance(thing)

    def _share(self, thing: object) -> Recipe:
        self.shared.append(thing)
        return _shared, (len(self.shared) - 1,)

    def _by_name(self, thing: object, module: str) -> Recipe | None:
        """Refer by name to one of a library's own objects, such as the generator of `random`."""
        if module not in self._names:
            members = vars(sys.modules[module]) if is_library(module) else {}
            self._names[module] = {id(value): name for name, value in members.items()}
        name = self._names[module].get(id(thing))
        return None if name is None else (getattr, (sys.modules[module], name))

    def _instance(self, thing: Any) -> Recipe:
        kind = type(thing)
        is_ours = kind.__module__.startswith("simgrad.") and not isinstance(thing, HoldsUsersData)
        if is_ours or kind is object or isinstance(thing, _UNCHANGING):
            return self._share(thing)
        if kind.__module__ in sys.modules and (named := self._by_name(thing, kind.__module__)):
            return named
        if isinstance(thing, np.memmap | io.IOBase) or hasattr(kind, "__del__"):
            raise pickle.PicklingError("It stands for something outside this process.")
        if hasattr(kind, "__dlpack__") and not getattr(thing.dtype, "hasobject", False):
            return self._share(copy.deepcopy(thing, self._copies) if self._is_for_here else thing)
        asks = hasattr(kind, "__deepcopy__") and self._is_own(kind.__module__)
        if asks and copy.deepcopy(thing) is thing:
            return self._share(thing)
        reduce = copyreg.dispatch_table.get(kind)
        parts = reduce(thing) if reduce else thing.__reduce_ex__(4)
        if not isinstance(parts, str):
            return tuple(parts)
        if hasattr(thing, "__wrapped__") and self._is_own(thing.__module__):
            raise pickle.PicklingError("A cached function would see the originals.")
        return self._share(thing)

    def _module(self, module: Any) -> Recipe:
        name: str = module.__name__
        if isinstance(module, _Globals) or self._is_own(name):
            own = {key: value for key, value in vars(module).items() if not key.startswith("__")}
            return self._filled(_Made(_same, (self._globals_for(vars(module)),)), module, own)
        if sys.modules.get(name) is module:
            return importlib.import_module, (name,)
        return self._share(module)

    def _class(self, kind: type) -> Recipe:
        # The caller must still be able to catch an exception, and to know an enum's member.
        if not self._is_own(module_of(kind)) or issubclass(kind, BaseException | enum.Enum):
            is_builtin = kind.__module__ == "builtins"
            return (self._by_name(kind, "types") if is_builtin else None) or self._share(kind)
        hooks = (base for base in kind.__mro__[1:] if "__init_subclass__" in vars(base))
        if type(kind) not in (type, abc.ABCMeta) or any(self._is_own(module_of(b)) for b in hooks):
            raise pickle.PicklingError("Making this class again might have effects.")
        first = {name: value for name, value in vars(kind).items() if name in _MADE_WITH_A_CLASS}
        rest = {
            name: value
            for name, value in vars(kind).items()
            if name not in (*first, *_MADE_BY_PYTHON)
            and not isinstance(value, types.MemberDescriptorType)
        }
        first["__qualname__"] = kind.__qualname__
        return self._filled(_Made(type(kind), (kind.__name__, kind.__bases__, first)), kind, rest)

    def _function(self, function: types.FunctionType) -> Recipe:
        is_own = self._is_own(function.__module__ or "__main__")
        if not is_own and (not self._copies_code or _is_importable(function)):
            return self._share(function)
        code, outside = function.__code__, function.__globals__
        uses, module = uses_of(code), sys.modules.get(outside.get("__name__", ""))
        # A library's function, such as a decorator around the user's, keeps its own globals.
        if module and vars(module) is outside and not self._is_own(module.__name__):
            home, used = module, {}
        elif self._needs_its_module(uses, outside):
            raise pickle.PicklingError("It works on a module itself.")
        else:
            home = self._globals_for(outside)  # type: ignore[assignment]
            used = {name: outside[name] for name in uses.loaded_globals & outside.keys()}
        own = {name: getattr(function, name) for name in _OF_A_FUNCTION} | vars(function)
        self._later.append((function, own))
        state, cells = (home, self._code_in(home, used)), function.__closure__
        return _function, (code, home, function.__name__, cells), state, None, None, _set_globals

    def _needs_its_module(self, uses: Uses, outside: dict[str, Any]) -> bool:
        known = uses.assigned_globals | uses.class_attributes | {"__annotations__"}
        return bool(
            uses.loaded_globals & _LOOK_UP_NAMES
            or any(
                n not in outside and n not in vars(builtins) for n in uses.loaded_globals - known
            )
            or uses.assigned_globals - uses.loaded_globals
            or any(name == "" or self._is_own(name) for name in uses.imported)
        )

    def _filled(self, made: _Made, thing: object, attributes: Mapping[str, object]) -> Recipe:
        return *made, self._code_in(thing, attributes), None, None, _set

    def _code_in(self, thing: object, attributes: Mapping[str, object]) -> dict[str, object]:
        """The other attributes are set later."""
        now = {
            name: value
            for name, value in attributes.items()
            if isinstance(value, _CODE + _METHODS) or name.startswith("__")
        }
        self._later.append((thing, {k: v for k, v in attributes.items() if k not in now}))
        return now

    def _globals_for(self, originals: dict[str, Any]) -> _Made:
        made = _Made(_Globals, (originals.get("__name__", "__main__"), originals.get("__file__")))
        return self._globals.setdefault(id(originals), made)


def _is_importable(function: types.FunctionType) -> bool:
    found: object = sys.modules.get(function.__module__)
    for name in function.__qualname__.split("."):
        found = getattr(found, name, None)
    return getattr(found, "__func__", found) is function


def _shared(number: int) -> object:
    """Stands in the pickle for a look-up among the objects that are not copied."""


def _same(thing: object) -> object:
    return thing


def _function(code: types.CodeType, home: object, name: str, cells: Any) -> object:
    return types.FunctionType(code, vars(home), name, None, cells)


def _set(thing: object, attributes: Mapping[str, object]) -> None:
    for name, value in attributes.items():
        setattr(thing, name, value)


def _set_globals(function: object, state: tuple[object, Mapping[str, object]]) -> None:
    _set(*state)
