"""Engines whose traces are all of one model, and of one whose replications can differ."""

import contextlib
import copy
from typing import Any

from simgrad._backends.common.generators import refuse_own_generator
from simgrad._backends.common.snapshot.snapshot import Snapshot, copies_of
from simgrad._backends.traced.calls import Calls
from simgrad._backends.traced.engines import Engines
from simgrad._backends.traced.fingerprint import Fingerprint, fingerprint_of
from simgrad._backends.traced.nodes import Node, reached
from simgrad._backends.traced.recording import Recording
from simgrad._base.errors import InputError
from simgrad._protocol.modes import Mode, exact

_CHANGED = (
    "the model is not the one that its Problem was built with, in a part that could not be copied."
    "\nBuild the Problem again. A worker sees such a part as its module's import leaves it."
)


class CheckedEngines(Engines):
    """No copy is sure to hold all that a model reads, so each later trace is held to the `first`.

    On a worker, the first is held to the fingerprint of the sender's, which is `expected`.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        steps: int | None,
        warmup: int,
        first: Recording | None = None,
        expected: Fingerprint | None = None,
    ) -> None:
        model, objective = snapshot.content
        super().__init__(Calls(model, steps, warmup, objective))
        self.snapshot, self.first = snapshot, first
        self._expected = expected
        self._checked: set[Recording] = set()

    def with_steps(self, steps: int, warmup: int) -> "CheckedEngines":
        return CheckedEngines(self.snapshot, steps, warmup, self.first)

    def on_a_copy(self, mode: Mode) -> "CheckedEngines":
        """Return engines of the fullest copy of the model that traces as the model itself does.

        A copy can mean something else, as where the model's code compares objects by identity.
        """
        original = fingerprint_of(_results(self.recording(mode)))
        for snapshot in copies_of(*self.snapshot.content):
            with contextlib.suppress(Exception):  # The user's code may raise anything on a copy.
                twin = CheckedEngines(snapshot, self.calls.steps, self.calls.warmup)
                if fingerprint_of(_results(twin.recording(mode))).matches(original):
                    return twin
        return self

    def recording(self, mode: Mode) -> Recording:
        with self._lock:
            made = super().recording(mode)
            if made not in self._checked:
                try:
                    self._check_unchanged()
                    if not self._checked:
                        _check_draws(made)
                except InputError:
                    self._recordings = {k: r for k, r in self._recordings.items() if r is not made}
                    raise
                self._checked.add(made)
                self.first = self.first or made
            return made

    def _check_unchanged(self) -> None:
        """A trace shares equal nodes, so the same model gives the very same ones again."""
        if self.first is not None:
            again = copy.copy(self.first)
            with again.trace.active():
                again.record(again.calls)
            if _results(again) != _results(self.first):
                raise InputError(_CHANGED)
        elif self._expected is not None:
            found = fingerprint_of(_results(super().recording(exact)))
            if not found.matches(self._expected):
                raise InputError(_CHANGED)

    def __reduce__(self) -> Any:
        with self._lock:
            expected = fingerprint_of(_results(self.recording(exact)))
            self._check_unchanged()
        steps, warmup = self.calls.steps, self.calls.warmup
        return CheckedEngines, (self.snapshot, steps, warmup, None, expected)


def _results(recording: Recording) -> list[Node]:
    return [*recording.first, *recording.after, *recording.row, *recording.summaries]


def _check_draws(recording: Recording) -> None:
    nodes = reached(_results(recording), lambda node: node.operands)
    if any(node.operation.is_random for node in nodes):
        return
    calls = recording.calls

    def call() -> None:
        with recording.trace.active():
            start = calls.start()
            calls.observe(calls.step(recording.state_inputs(start, start), recording.t))

    refuse_own_generator(call, calls.model.step)
