"""Runs a model step by step in numpy, for `print`, for the debugger, and to find a NaN's source."""

from collections.abc import Iterable

import numpy as np

from simgrad._backends.traced.array import Array
from simgrad._backends.traced.calls import Arrays, Calls
from simgrad._backends.traced.nodes import Kind, Level, Node, Traits
from simgrad._backends.traced.ranges import nan_error
from simgrad._backends.traced.recording import Recording
from simgrad._backends.traced.trace import NeedsFloat64, Trace
from simgrad._base.arrays import Floats
from simgrad._protocol.modes import Mode
from simgrad._protocol.simulation import Outputs


class EagerRuns:
    def __init__(self, calls: Calls, mode: Mode, seeks_nan: bool = False) -> None:
        self._calls, self._mode, self._seeks_nan = calls, mode, seeks_nan
        self.end_outputs: tuple[str, ...] = ()
        # Only a smooth run depends on what the fields can hold, which only a trace can tell.
        self._recording = Recording(calls, "smooth") if mode.name == "smooth" else None

    def run_all(self, x: Floats, seeds: Iterable[int]) -> Outputs:
        runs = [self.run(x, seed) for seed in seeds]
        return {name: np.array([outputs[name] for outputs in runs]) for name in runs[0]}

    def run(self, x: Floats, seed: int) -> Outputs:
        """Raises a `ModelError` at the first output that holds NaN."""
        try:
            return self._run(x, seed)
        except NeedsFloat64:
            self._calls.dtype = "float64"
            return self._run(x, seed)

    def _run(self, x: Floats, seed: int) -> Outputs:
        calls, mode, recording = self._calls, self._mode, self._recording
        trace = Trace("smooth" if recording else "exact", calls.dtype, seed)
        trace.seeks_nan = self._seeks_nan
        made_in: dict[Node, str] = {}

        def known(values: Floats | int, level: Level, traits: Traits) -> Node:
            return trace.input("", np.size(values), level, traits, trace.literal(values))

        def values_of(arrays: Arrays, when: str, state: Arrays) -> Outputs:
            for array in (*state.values(), *arrays.values()):
                if array.node.blame is not None:
                    made_in.setdefault(array.node.blame, when)
            for name, array in arrays.items():
                if (blame := array.node.blame) is not None:
                    raise nan_error(blame, f'that reaches the output "{name}"', made_in[blame])
            return {name: np.asarray(array) for name, array in arrays.items()}

        def as_inputs(state: Arrays) -> Arrays:
            inputs = {}
            for name, array in state.items():
                traits = recording.traits[name] if recording else array.node.traits
                node = trace.input(name, array.size, Level.STEP, traits, array.node)
                inputs[name] = Array(node, array.shape)
            return inputs

        with trace.active():
            calls.bind(trace, known(np.append(x, 0.0), Level.FIXED, Traits(Kind.REAL)))
            trace.slope, trace.threshold = map(trace.literal, (mode.slope, mode.threshold))
            state = calls.start()
            rows = [values_of(calls.observe(state), "at the start", state)]
            for t in range(calls.steps):
                state = calls.step(as_inputs(state), known(t, Level.STEP, Traits(Kind.WHOLE)))
                is_recorded = (t + 1) % calls.record_every == 0 or t + 1 == calls.steps
                row = calls.observe(state) if is_recorded else {}
                seen = values_of(row, f"in step {t}", state)
                rows += [seen] * is_recorded
            outputs = {name: np.array([values[name] for values in rows]) for name in row}
            history = {}
            for name, values in outputs.items():
                traits = recording.history_traits[name] if recording else row[name].node.traits
                history[name] = Array(known(values, Level.STEP, traits), values.shape)
            ends = calls.observe_end(as_inputs(state), row)
            self.end_outputs = tuple(ends)
            return outputs | values_of(calls.summarize(history, ends), "at the end", {})
