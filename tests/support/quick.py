"""`--quick`: as broad a sample of the tests as fits in a fixed time.

No list of tests is kept, so none can go stale. The files take turns, each with a function that has
not had one, and no test starts after the time is up. Slow tests go last: those that were slow
in an earlier run, and those that have not run yet but carry the mark `slow`.
"""

import math
import time
from collections import Counter

import pytest

SECONDS = 40
SLOW_SECONDS = 1.0
DURATIONS = "simgrad/durations"


def breadth_first(names, durations):
    """Return a key that sorts these node ids into the order of a quick run."""
    ranks, cases, turns = {}, Counter(), Counter()
    for name in names:
        is_slow, function = durations.get(name, 0) > SLOW_SECONDS, name.partition("[")[0]
        cases[is_slow, function] += 1
        ranks[name] = is_slow, cases[is_slow, function]
    order = {}
    for name in sorted(names, key=ranks.get):
        is_slow, file = ranks[name][0], name.partition("::")[0]
        turns[is_slow, file] += 1
        order[name] = is_slow, turns[is_slow, file]
    return order.get


class Quick:
    """Every run records its durations in pytest's cache, and a quick run reads them."""

    def __init__(self, config):
        self.is_on, self.is_worker = config.getoption("quick"), hasattr(config, "workerinput")
        self.cache = getattr(config, "cache", None)
        self.durations = self.cache.get(DURATIONS, {}) if self.cache else {}
        self.end = time.monotonic() + SECONDS
        if self.is_on and config.getoption("dist") == "loadgroup":  # It would undo the order.
            config.option.dist, config.option.maxschedchunk = "load", 2

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        if self.is_on:
            marked = {item.nodeid: math.inf for item in items if item.get_closest_marker("slow")}
            key = breadth_first([item.nodeid for item in items], marked | self.durations)
            items.sort(key=lambda item: key(item.nodeid))

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self):
        """True says that the test is dealt with. Reporting thousands of skips would take long."""
        return True if self.is_on and time.monotonic() > self.end else None

    def pytest_terminal_summary(self, terminalreporter):
        if self.is_on:
            terminalreporter.line(f"This was a sample: --quick starts no test after {SECONDS} s.")

    def pytest_runtest_logreport(self, report):
        if report.when == "setup" and report.passed:
            self.durations[report.nodeid] = report.duration
        elif report.when == "call":
            self.durations[report.nodeid] += report.duration

    def pytest_sessionfinish(self):
        if self.cache and not self.is_worker:
            self.cache.set(DURATIONS, self.durations)
