import os
import signal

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
