"""Times and peaks of memory."""

import importlib
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from simgrad._base.errors import SimgradError

Key = TypeVar("Key")


def seconds_of(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def least_seconds(jobs: Mapping[Key, Callable[[], object]], repeats: int) -> dict[Key, float]:
    """Taking turns spreads the machine's slow moments over all jobs. The least time drops them."""
    seconds = dict.fromkeys(jobs, math.inf)
    for _ in range(repeats):
        for name, job in jobs.items():
            seconds[name] = min(seconds[name], seconds_of(job))
    return seconds


def peak_mib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would include the peak of the parent.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(
    function: Callable[..., Mapping[str, Any]], **arguments: object
) -> dict[str, Any]:
    """Only a new process shows a peak of memory, and what a first call costs."""
    command = [sys.executable, "-m", __name__, function.__module__, function.__name__]
    return dict(json.loads(output_of([*command, json.dumps(arguments)])))


def run_peer(script: str, *arguments: object) -> dict[str, Any]:
    # An installed package has a copy of the folder.
    folders = (Path(__file__).parent / "peers", Path(__file__).parents[3] / "bench/peers")
    path = next(folder for folder in folders if folder.exists()) / script
    return dict(json.loads(output_of([sys.executable, *map(str, (path, *arguments))])))


def output_of(command: list[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SimgradError(
            f"a run of the benchmark failed. {done.stderr.strip()[-500:]}\n"
            "It may need more free memory: the manual says how much."
        )
    return done.stdout


if __name__ == "__main__":
    _module, _name, _arguments = sys.argv[1:]
    print(json.dumps(getattr(importlib.import_module(_module), _name)(**json.loads(_arguments))))
