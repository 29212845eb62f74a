"""What the commands share: their common options, and how they talk."""

import argparse
import os
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TextIO

from simgrad._base.errors import SimgradError
from simgrad._base.files import json_text

if TYPE_CHECKING:
    Commands = argparse._SubParsersAction[argparse.ArgumentParser]

INTERRUPTED = 130

# Persian and the Indic scripts spell with joiners, and Japanese with a wide space.
_HARMLESS = "\n\u200c\u200d\u3000"


def add_group(commands: "Commands", name: str, summary: str) -> "Commands":
    parser = commands.add_parser(name, help=summary, description=summary)
    return parser.add_subparsers(required=True, metavar="COMMAND")


def add_command(
    commands: "Commands",
    name: str,
    run: Callable[[argparse.Namespace], int | None],
    summary: str,
    example: str,
) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"example:\n  {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)
    return parser


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")


def say(message: str) -> None:
    """A log on a full disk must not cost the job its result."""
    try:
        print(_printable(message), file=sys.stderr)
    except OSError:
        _discard(sys.stderr)


def write_out(text: str) -> None:
    """Write to standard output, and flush it."""
    try:
        print(text, end="", flush=True)
    except OSError as error:
        _discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise
        raise SimgradError(
            f"standard output cannot be written ({error.strerror}).\n"
            "Send it somewhere else. Any result files are whole."
        ) from None


def _discard(stream: TextIO) -> None:
    """Python would otherwise fail on the stream again when it exits."""
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), stream.fileno())


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


def show(options: argparse.Namespace, result: object, text: str) -> None:
    """With --json, standard output holds the result alone, and the text goes to standard error."""
    if options.json:
        say(text)
        write_out(json_text(result))
    else:
        write_out(_printable(text) + "\n")


def _printable(text: str) -> str:
    """Ids come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c in _HARMLESS else ascii(c)[1:-1] for c in text)
