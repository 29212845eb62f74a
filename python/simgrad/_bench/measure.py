"""Times and peaks of memory."""

import json
import math
import pkgutil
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
    """Return each job's least time. The jobs take turns, so that slow spells hit all alike."""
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


def in_new_process(function: Callable[..., object], **arguments: object) -> Any:
    """Call a function in a new process, which alone shows its peak memory and its first cost."""
    name = f"{function.__module__}:{function.__name__}"
    return printed_by("-m", __name__, name, json.dumps(arguments))


def run_peer(script: str, *arguments: object) -> Any:
    """Run a script of bench/peers. An installed package has a copy of that folder."""
    folders = (Path(__file__).parent / "peers", Path(__file__).parents[3] / "bench/peers")
    return printed_by(next(folder for folder in folders if folder.exists()) / script, *arguments)


def printed_by(*arguments: object) -> Any:
    """Run Python with these arguments, and return the JSON that it prints."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SimgradError(
            f"a run of the benchmark failed. {done.stderr.strip()[-500:]}\n"
            "It may need more free memory: the manual says how much."
        )
    return json.loads(done.stdout)


if __name__ == "__main__":
    print(json.dumps(pkgutil.resolve_name(sys.argv[1])(**json.loads(sys.argv[2]))))
