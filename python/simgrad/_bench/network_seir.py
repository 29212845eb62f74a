"""A traced model against JAX and PyTorch, and its default gradient against differences."""

import importlib.util
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import simgrad as sg
from simgrad._base.threads import thread_count
from simgrad._bench import gradients
from simgrad._bench.measure import in_new_process, least_seconds, peak_mib, printed_by, run_peer
from simgrad._bench.seir import NetworkSeir, contacts
from simgrad._bench.study import BenchOptions, BenchResult

_STEPS = 100
_DEGREE = 10
_SMALL_AGENTS = 1000
_PEERS = ("jax", "torch")
_COLUMNS = ("seconds_value", "seconds_gradient", "peak_mib")
_MEANS = ("attack_rate", "by_infection", "by_incubation", "by_recovery")
FIRST_GRADIENT = f"""
import time
started = time.perf_counter()
import simgrad as sg
from simgrad._bench.seir import NetworkSeir
problem = sg.Problem(NetworkSeir({_SMALL_AGENTS}))
problem.value_and_grad(problem.start, [0])
print(time.perf_counter() - started)
"""


def study(options: BenchOptions) -> BenchResult:
    """Time each side in a process of its own."""
    agents = options.size(100_000)
    threads, repeats = thread_count(options.threads), options.count(3, 10)
    options.progress("simgrad", 0.0)
    ours = in_new_process(timed, agents=agents, threads=threads, repeats=repeats)
    firsts = [printed_by("-c", FIRST_GRADIENT) for _ in range(repeats)]
    keys = {key: ours[key] for key in (*_COLUMNS, "seconds_default_gradient")}
    keys["seconds_to_first_gradient"] = min(firsts)
    sides = {"simgrad": ours}
    for peer in filter(importlib.util.find_spec, _PEERS):
        options.progress(peer, 0.15 * len(sides))
        sides[peer] = theirs = _peer(peer, agents, threads, repeats)
        seconds = theirs["seconds_gradient"]
        keys[f"speedup_vs_{peer}"] = seconds / ours["seconds_gradient"]
        keys[f"default_speedup_vs_{peer}"] = seconds / ours["seconds_default_gradient"]
        keys[f"memory_vs_{peer}"] = ours["peak_mib"] / theirs["peak_mib"]
    if "jax" in sides:
        slow = min(_peer("jax", _SMALL_AGENTS, threads, 0)["seconds_to_first"] for _ in range(2))
        keys["first_gradient_vs_jax"] = min(firsts) / slow
    errors, charts = zip(*gradients.errors(options), strict=True)
    keys["gradient_error_percent"] = max(row["error_percent"] for row in errors)
    rows = [{"side": name} | {key: own[key] for key in _COLUMNS} for name, own in sides.items()]
    for row, own in zip(rows, sides.values(), strict=True):
        row.update(zip(_MEANS, own["mean"], strict=True))
    size = {"agents": agents, "steps": _STEPS, "dtype": "float32", "threads": threads}
    return BenchResult(size, keys, {"straight_through": rows, "default_gradient": errors}, charts)


def timed(agents: int, threads: int, repeats: int) -> dict[str, Any]:
    problem = sg.Problem(NetworkSeir(agents, _DEGREE), mode=sg.straight_through(), threads=threads)
    found = [problem.value_and_grad(problem.start, [seed]) for seed in range(repeats)]
    jobs = {
        "seconds_value": lambda: problem.value(problem.start, [0]),
        "seconds_gradient": lambda: problem.value_and_grad(problem.start, [0]),
    }
    mean = np.mean([[one.value, *one.grad] for one in found], axis=0)
    measured = {**least_seconds(jobs, repeats), "mean": mean.tolist(), "peak_mib": peak_mib()}
    # It runs last, as the peak above is that of straight-through, which the peers use.
    default = sg.Problem(NetworkSeir(agents, _DEGREE), threads=threads)
    jobs = {"seconds_default_gradient": lambda: default.value_and_grad(default.start, [0])}
    return measured | least_seconds(jobs, repeats)


def _peer(name: str, agents: int, threads: int, repeats: int) -> Any:
    pairs, seeded = contacts(agents, _DEGREE)
    graph = sg.Graph(pairs, agents)
    first = np.searchsorted(graph.targets, np.arange(agents + 1)).astype(np.int32)
    with tempfile.TemporaryDirectory(prefix="simgrad-") as folder:
        path = Path(folder, "contacts.npz")
        np.savez(path, rows=graph.targets, columns=graph.sources, first=first, seeded=seeded)
        return run_peer("network_seir.py", name, path, _STEPS, threads, repeats)
