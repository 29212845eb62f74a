"""The activity network of `simgrad bench san` in JAX, with a gradient for each replication.

usage: san.py ARCS_AS_JSON REPLICATIONS REPEATS

It prints one JSON object. Times are warm, in float64, and include the random numbers. Like
simgrad, it inverts 32 random bits for a draw, which takes half the work of JAX's own uniform.
"""

import importlib
import json
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

jax = importlib.import_module("jax")
jnp = jax.numpy
Tensor = Any
WIDTHS = (1000, 2000, 5000, 20_000)


def compiled(arcs: list[list[int]], replications: int, width: int) -> Callable[[Tensor], Tensor]:
    """Gives the means of the cost and its gradient, and of their squares."""

    def total(means: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
        ends: dict[int, Tensor] = {}
        for (tail, head), mean, unit in zip(arcs, means, units, strict=True):
            end = ends.get(tail, 0.0) + mean * unit
            ends[head] = jnp.where(end > ends[head], end, ends[head]) if head in ends else end
        costs = ends[max(ends)] + sum(1 / mean for mean in means)
        return costs.sum(), costs

    def add_block(sums: Tensor, key: Tensor, means: Tensor) -> tuple[Tensor, None]:
        words = jax.random.bits(key, (len(arcs), width), jnp.uint32)
        units = list(-jnp.log((words + 0.5) * 2.0**-32))
        # With a copy of the means for each replication, one sweep gives all their gradients.
        copies = [jnp.full(width, mean) for mean in means]
        derivatives, costs = jax.grad(total, has_aux=True)(copies, units)
        rows = jnp.stack([costs, *derivatives])
        return sums + jnp.stack([rows.sum(axis=1), (rows**2).sum(axis=1)]), None

    def estimate(key: Tensor, means: Tensor) -> Tensor:
        keys = jax.random.split(key, replications // width)
        zero = jnp.zeros((2, len(arcs) + 1))
        return jax.lax.scan(lambda s, k: add_block(s, k, means), zero, keys)[0] / replications

    fast = jax.jit(estimate)
    return lambda key: fast(key, jnp.ones(len(arcs))).block_until_ready()


def main() -> None:
    """JAX gets the best of several block widths, with and without a Python thread per core."""
    arcs, replications, repeats = map(json.loads, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    tries = []
    for threads in {1, cores}:
        for width in (w for w in WIDTHS if w * threads <= replications):
            share = replications // (threads * width) * width
            job = compiled(arcs, share, width)
            keys = [jax.random.key(seed) for seed in range(threads)]
            job(keys[0])
            with ThreadPoolExecutor(threads) as pool:
                for _ in range(repeats):
                    started = time.perf_counter()
                    mean = jnp.stack(list(pool.map(job, keys))).mean(axis=0)[0]
                    seconds = (time.perf_counter() - started) * replications / (share * threads)
                    tries.append((seconds, width, threads, mean.tolist()))
    print(json.dumps(dict(zip(("seconds", "width", "threads", "mean"), min(tries), strict=True))))


if __name__ == "__main__":
    main()
