"""The `simgrad` command."""

import argparse
import contextlib
import io
import sys
from collections.abc import Sequence
from pathlib import Path

from simgrad import _core
from simgrad._base.errors import SimgradError
from simgrad._base.files import NO_ROOM, recording_reads
from simgrad._cli import bench, calibrate, demand, explore, models, schedule, signals, structure
from simgrad._cli.console import INTERRUPTED, say, write_out
from simgrad._optim.cluster import distribute
from simgrad._version import __version__


class _ShowCmakeDir(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(Path(_core.__file__).parent / "cpp" / "lib" / "cmake" / "simgrad")
        parser.exit()


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="simgrad", description="Differentiable agent-based and discrete-event simulation."
    )
    parser.add_argument("--version", action="version", version=f"simgrad {__version__}")
    parser.add_argument(
        "--cmake-dir", action=_ShowCmakeDir, nargs=0, help="print the folder of the CMake package"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (signals, demand, models, calibrate, explore, schedule, structure, bench):
        module.add_to(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A terminal may lack the letters of some names.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        try:
            return _run(command_line().parse_args(arguments))
        finally:
            write_out("")
    except BrokenPipeError:  # The reader has gone, as `head` does.
        return 1
    except (SimgradError, ValueError, OSError) as error:  # The core refuses with ValueError.
        is_full = isinstance(error, OSError) and error.errno in NO_ROOM
        say(f"error: {error}" + ".\nMake room, or set TMPDIR to another disk." * is_full)
        return 1
    except MemoryError:
        say("error: there is not enough memory.\nUse fewer threads, or a smaller scenario.")
        return 1
    except KeyboardInterrupt:
        say("Interrupted.")
        return INTERRUPTED


def _run(options: argparse.Namespace) -> int:
    with distribute.connected(getattr(options, "scheduler", None)), recording_reads() as files_read:
        options.files_read, options.stdout = files_read, sys.stdout
        with contextlib.redirect_stdout(sys.stderr):  # What a model prints must not spoil the JSON.
            return int(options.run(options) or 0)
