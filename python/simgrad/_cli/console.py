"""What the commands share: common options, the output folder, and printing."""

import argparse
import contextlib
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from simgrad._base.errors import InputError, SimgradError
from simgrad._base.files import check_outputs, interrupts_held, json_text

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
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.set_defaults(run=run)
    return parser


def add_repeated(
    add: Callable[..., object], flag: str, metavar: str, text: str, **more: Any
) -> None:
    """Give a parser's `add_argument` an option whose values are collected in a list."""
    add(flag, action="append", default=[], metavar=metavar, help=text, **more)


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="random seed; default: 0")


def add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--threads", type=int, metavar="N", help="the most to use; default: all")


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")


def add_out(parser: argparse.ArgumentParser, default: str) -> None:
    text = f"the folder for the results; default: results/{default}"
    parser.add_argument("--out", type=Path, metavar="DIR", help=text)


def add_notation(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dates", type=str.lower, choices=("dmy", "mdy"), help="the order in a date like 01/02/20")
    add("--decimal", choices=(".", ","), metavar="MARK", help='the decimal mark, "." or ","')


def pairs(flag: str, texts: Sequence[str], may_repeat: bool = False) -> dict[str, str]:
    """Split each NAME=VALUE of a repeated option. If a name may repeat, its last value wins."""
    found: dict[str, str] = {}
    for name, equals, value in (text.partition("=") for text in texts):
        if not equals or (name.strip() in found and not may_repeat):
            raise InputError(f'{flag} takes NAME=VALUE, with each name once, not "{name}".')
        found[name.strip()] = value.strip()
    return found


def call(workflow: Callable[..., Any], options: argparse.Namespace, *given: Any, **own: Any) -> Any:
    """Call a workflow. Each option that is set goes to the keyword-only argument of its name."""
    known = inspect.signature(workflow).parameters.items()
    keywords = [k for k, v in known if v.kind == v.KEYWORD_ONLY]
    named = {k: v for k, v in vars(options).items() if k in keywords and v is not None}
    return workflow(*given, **named | own)


def output_folder(
    options: argparse.Namespace, name: str, kind: str, files: Sequence[str], *inputs: Path
) -> Path:
    """Return the folder for a result, after checking that its `files` can go there."""
    folder: Path = options.out or Path("results", name)
    check_outputs(folder, files, kind=kind, inputs=[*inputs, *options.files_read])
    return folder


def checkpoint_in(folder: Path) -> Path:
    """Return where a search keeps its state, and say so if it will resume from there."""
    checkpoint = folder / "checkpoint.npz"
    if checkpoint.exists():
        say(f"Resuming from {checkpoint}.")
    return checkpoint


def finish(
    options: argparse.Namespace,
    result: Any,
    folder: Path,
    files: Sequence[str],
    after_saving: Callable[[], object] = lambda: None,
) -> int:
    """Save and show a result, and return the command's exit status."""
    with interrupts_held():
        result.save(folder)
    after_saving()
    wrote = f"Wrote {', '.join(files[:-1])} and {files[-1]} in {folder}."
    show(options, result.to_dict(), f"{result}\n{wrote}")
    return INTERRUPTED if result.interrupted else 0


def say(message: str) -> None:
    """Write to standard error. A log on a full disk must not cost the command its result."""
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
    """Send a broken stream nowhere, or Python would fail on it again when it exits."""
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), stream.fileno())


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


def show(options: argparse.Namespace, result: object, text: str) -> None:
    """Print a result. With --json, the text goes to standard error and the JSON to output."""
    if options.json:
        say(text)
    with contextlib.redirect_stdout(options.stdout):
        write_out(json_text(result) if options.json else _printable(text) + "\n")


def _printable(text: str) -> str:
    """Escape control characters, so that an id from a user's file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c in _HARMLESS else ascii(c)[1:-1] for c in text)
