"""Each purpose has seeds of its own, so that no score is taken on a search's seeds."""

import enum

import numpy as np

from simgrad._base.errors import check_whole

_SPAN = 2**60


class Purpose(enum.IntEnum):
    # From 1, as the first span holds the seeds that users count from 0 themselves.
    SEARCH = 1
    VALIDATION = 2
    SCORE = 3
    COMPARE = 4
    CHECK = 5
    RUN = 6
    SETUP = 7
    # The spans from 8 to 13 hold the further seeds of a measured gradient. See `seeds_after`.
    GRADIENT = 14


def seeds_for(purpose: Purpose, seed: int, count: int, skip: int = 0) -> range:
    check_whole("seed", seed, 0, 2**64 - 1)
    offset = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) % (_SPAN // 2)
    first = purpose * _SPAN + offset + skip
    return range(first, first + count)


def generator_for(purpose: Purpose, seed: int, number: int = 0) -> np.random.Generator:
    check_whole("seed", seed, 0, 2**64 - 1)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose), number)))
