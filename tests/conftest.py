import os
import signal

import pytest
from hypothesis import settings

from support.quick import SECONDS, Quick

# Tests run side by side. The spinning threads of BLAS and torch would slow them several times.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")

# A shell's background jobs ignore Ctrl-C, and the tests that send it would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help=f"a sample of all files, for {SECONDS} s")


def pytest_configure(config):
    config.pluginmanager.register(Quick(config))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests that share a module's fixture go to one worker, so that it is made once."""
    for item in items:
        fixtures = item._fixtureinfo.name2fixturedefs.values()
        is_sharing = any(own[-1].scope == "module" for own in fixtures)
        if is_sharing and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
