"""Gives jobs to Dask's workers, and waits for them."""

import itertools
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any, NamedTuple, TypeVar

from simgrad._base.errors import InputError, SimgradError, imported
from simgrad._base.payload import Payload, packed, perform

Shared = TypeVar("Shared")
Result = TypeVar("Result")

_MAX_KEPT = 64
_SECONDS_WITHOUT_WORKERS = 30.0
_SECONDS_BETWEEN_LOOKS = 0.5


class _Sent(NamedTuple):
    content: object
    parts: list[object]
    first: Any
    held: dict[str, Any]


class Workers:
    def __init__(self, client: Any) -> None:
        self._dask = imported("distributed")
        if not isinstance(client, self._dask.Client):
            raise InputError(f"executor must be a Client of Dask, not {client!r}.")
        self._client = client
        # By identity. Each entry holds its object, so that no other can take its id.
        self._sent: OrderedDict[int, _Sent] = OrderedDict()

    @property
    def width(self) -> int:
        """How many jobs run at once."""
        return len(self._slots())

    def map(
        self, shared: Shared, jobs: Sequence[Callable[[Shared], Result]], *, is_light: bool = False
    ) -> list[Result]:
        """Call each job with `shared`, and repeat a job that is lost.

        A worker gets `shared` once. If it `is_light`, that holds only for its `SentOnce` parts.
        """
        light, parts = packed(shared) if is_light else (None, [shared])
        futures = []
        # Left to itself, Dask would queue all jobs on the worker that has the payload.
        for job, worker in zip(jobs, itertools.cycle(self._slots())):
            own, more = packed(job)
            held = {k: v for part in (*parts, *more) for k, v in self._send(part, worker).items()}
            arguments = own, light or id(shared), list(held), *held.values()
            futures.append(self._submit(perform, *arguments, workers=[worker]))
        while len(self._sent) > _MAX_KEPT:
            self._sent.popitem(last=False)
        try:
            for future in futures:
                self._wait_for(future)
            return list(self._client.gather(futures))
        except self._dask.KilledWorker:
            raise SimgradError(
                "one job ended several workers in a row.\nGive each worker more memory."
            ) from None
        except CancelledError:
            raise _lost() from None

    def _wait_for(self, future: Any) -> None:
        while not future.done():
            try:
                future.exception(_SECONDS_BETWEEN_LOOKS)
            except TimeoutError:
                self._slots()

    def _submit(self, function: Callable[..., Any], *arguments: Any, **where: Any) -> Any:
        with warnings.catch_warnings():
            # Scattered data would die with its worker. The scheduler keeps a task's arguments.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                function, *arguments, pure=False, allow_other_workers=bool(where), **where
            )

    def _send(self, content: object, worker: str) -> dict[int, Any]:
        """Return the futures of its payload on that worker, and of its parts', by their ids."""
        if id(content) not in self._sent:
            payload, parts = packed(content)
            self._sent[id(content)] = _Sent(content, parts, self._submit(_same, payload), {})
        self._sent.move_to_end(id(content))
        sent = self._sent[id(content)]
        if worker not in sent.held:
            # Dask drops an idle copy of a result, but not a worker's own result.
            sent.held[worker] = self._submit(_same, sent.first, workers=[worker])
        inner = {k: v for part in sent.parts for k, v in self._send(part, worker).items()}
        return {id(content): sent.held[worker], **inner}

    def _slots(self) -> list[str]:
        """Return an address for each thread, with the workers in turn."""
        deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
        while not (threads := self._threads()):
            if time.monotonic() > deadline:
                raise SimgradError(
                    f"the cluster has had no workers for {_SECONDS_WITHOUT_WORKERS:g} s.\n"
                    "Start some with `dask worker ADDRESS`."
                )
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        turns = range(max(threads.values()))
        return [address for turn in turns for address in sorted(threads) if turn < threads[address]]

    def _threads(self) -> dict[str, int]:
        if self._client.status != "running":
            raise _lost()
        try:
            return dict(self._client.nthreads())
        except OSError:
            raise _lost() from None


def _lost() -> SimgradError:
    return SimgradError("the connection to Dask's scheduler is lost.\nStart it again.")


def _same(payload: Payload) -> Payload:
    return payload
