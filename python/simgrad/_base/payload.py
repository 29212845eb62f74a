"""Objects on their way to a worker, which unpacks each of them once."""

import io
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

from simgrad._base.errors import InputError, SimgradError, imported
from simgrad._base.threads import one_thread
from simgrad._version import __version__

USERS_MODULE = "simgrad_user_"
"""Starts the name of a model's file as a module. No worker can import it, so its code is sent."""


class SentOnce:
    """A large part that many objects share. It travels in a payload of its own."""


class Payload:
    def __init__(self, name: str, data: bytes, version: str) -> None:
        self._name, self._data, self._version = name, data, version
        self._lock = threading.Lock()
        self._content: list[Any] = []

    def __reduce__(self) -> tuple[Callable[..., "Payload"], tuple[str, bytes, str]]:
        return _arrived, (self._name, self._data, self._version)

    def __sizeof__(self) -> int:
        return len(self._data)

    def opened(self, parts: Mapping[int, "Payload"]) -> Any:
        if self._version != __version__:
            raise SimgradError(
                f"a worker has simgrad {__version__}, and this is {self._version}.\n"
                "Install the same version everywhere."
            )

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return parts[number].opened(parts)

        with self._lock:
            if not self._content:
                try:
                    self._content.append(Unpickler(io.BytesIO(self._data)).load())
                except ImportError as error:
                    raise SimgradError(
                        f"a worker cannot import {error.name}, which the model needs.\n"
                        "Install it there, or send it with client.upload_file."
                    ) from None
            return self._content[0]


_here: WeakValueDictionary[str, Payload] = WeakValueDictionary()


def _arrived(name: str, data: bytes, version: str) -> Payload:
    """A job that moves to another worker brings a copy, which is not unpacked again."""
    return _here.setdefault(name, Payload(name, data, version))


def packed(content: object) -> tuple[Payload, list[object]]:
    """The parts that are `SentOnce` are left out, and listed."""
    parts: dict[int, object] = {}
    cloudpickle = imported("cloudpickle")
    for name, module in list(sys.modules.items()):
        if name.startswith(USERS_MODULE):
            cloudpickle.register_pickle_by_value(module)
    pickler: Any = cloudpickle.Pickler

    class Splitter(pickler):  # type: ignore[misc]
        def persistent_id(self, part: object) -> int | None:
            if part is content or not isinstance(part, SentOnce):
                return None
            parts[id(part)] = part
            return id(part)

    data = io.BytesIO()
    try:
        Splitter(data, pickle.HIGHEST_PROTOCOL).dump(content)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"the model cannot be sent to the workers: {error}.\n"
            "Keep no open file, lock or connection in it."
        ) from None
    return Payload(uuid.uuid4().hex, data.getvalue(), __version__), list(parts.values())


def perform(job: Payload, shared: Payload | int, ids: Sequence[int], *payloads: Payload) -> Any:
    """Do a job on a worker. The payloads are known by the `ids` that their contents had."""
    parts = dict(zip(ids, payloads, strict=True))
    with one_thread():
        return job.opened(parts)(
            (parts[shared] if isinstance(shared, int) else shared).opened(parts)
        )
