"""Compiles seir.cpp for this processor, and differentiates it by central differences."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats, split
from simgrad._base.errors import SimgradError
from simgrad._bench.seir import RATES, GroupedSeir, NetworkSeir
from simgrad._protocol.parameters import Parameter


@functools.cache
def _compiled() -> Any:
    compiler = shlex.split(os.environ.get("CXX", "c++"))
    flags = ["-std=c++20", "-O3", "-march=native", "-shared", "-fPIC"]
    with tempfile.TemporaryDirectory(prefix="simgrad-") as folder:
        source, library = Path(__file__).with_suffix(".cpp"), str(Path(folder, "seir.so"))
        try:
            subprocess.run([*compiler, *flags, source, "-o", library], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SimgradError(
                f"the rival in C++ could not be compiled: {error}\n"
                "Install a C++ compiler, or name one in CXX."
            ) from None
        function = ctypes.CDLL(library).attack_rate
    function.restype = ctypes.c_double
    return function


class SteppedSeir:
    def __init__(self, model: NetworkSeir, parameters: Sequence[Parameter]) -> None:
        self._model, links = model, model.graph.links
        self._shapes = {parameter.name: parameter.start.shape for parameter in parameters}
        self._arrays = links.first.astype(np.int32), links.columns, model.seeded.astype(np.uint8)

    def value(self, x: Floats, seed: int) -> float:
        model = self._model
        if isinstance(model, GroupedSeir):
            factors = split(np.exp(x), self._shapes)
            infection = model.infection * np.outer(
                factors["transmission"], factors["susceptibility"]
            )
            incubation = RATES[1] * factors["incubation"]
            recovery = RATES[2] * factors["recovery"].repeat(2)
        else:
            infection, incubation, recovery = np.array([x[:1]]), x[1], np.array(x[2:])
        periods, groups = infection.shape
        network = model.graph.n, *(array.ctypes for array in self._arrays)
        rates = infection.ctypes, ctypes.c_double(float(incubation)), recovery.ctypes
        return float(_compiled()(*network, groups, periods, *rates, model.steps, seed))

    def gradient(self, x: Floats, seed: int, step: float) -> Floats:
        """`step` is a share of each rate, whether the parameter is the rate or its logarithm."""
        steps = step * (np.ones(len(x)) if isinstance(self._model, GroupedSeir) else x)
        rises = [self.value(x + move, seed) - self.value(x - move, seed) for move in np.diag(steps)]
        return np.asarray(rises / (2 * steps))
