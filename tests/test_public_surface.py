"""The names, arguments and flags that the last release's manual shows still exist."""

import argparse
import inspect
import pkgutil
import re
import shlex

import pytest

from simgrad._cli import command_line
from support.paths import STORED

PINNED = (STORED / "public-surface.txt").read_text().splitlines()
CALL = re.compile(r"([\w.]+)(?:\((.*?)\))?")


def shown_names():
    for line in PINNED:
        if re.match(r"simgrad[.:]", line):
            owner, _, members = line.rpartition(": ")
            yield from (f"{owner}.{call[0]}".lstrip(".") for call in CALL.finditer(members))


def has_member(owner, name):
    """A field has an annotation, and another attribute of an instance is set by its `__init__`."""
    bases = getattr(owner, "__mro__", ())
    makers = [base.__init__.__code__ for base in bases if inspect.isfunction(base.__init__)]
    return (
        hasattr(owner, name)
        or any(name in inspect.get_annotations(base) for base in bases)
        or any(name in maker.co_names for maker in makers)
    )


def check_shown(shown):
    path, arguments = CALL.fullmatch(shown).groups()
    owner_path, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(owner_path)
    assert has_member(owner, name)
    if arguments is None:
        return
    arguments = re.findall(r"\w+=?", arguments)
    ordered = [argument for argument in arguments if not argument.endswith("=")]
    if inspect.isclass(owner) and inspect.isfunction(inspect.getattr_static(owner, name)):
        ordered.insert(0, "_")  # This stands for self.
    keywords = {argument[:-1]: None for argument in arguments if argument.endswith("=")}
    bound = inspect.signature(getattr(owner, name)).bind(*ordered, **keywords).arguments
    assert [given for given in ordered if given != "_" and bound.get(given) != given] == []


@pytest.mark.parametrize("shown", list(shown_names()))
def test_a_name_that_was_shown_takes_the_same_arguments(shown):
    if shown.startswith("simgrad.simopt"):
        pytest.importorskip("simopt", reason="SimOpt does not install beside the oldest numpy")
    check_shown(shown)


@pytest.mark.parametrize(
    "shown",
    [
        "simgrad.gone",
        "simgrad.Timer(longest, size)",
        "simgrad.Timer(size)",
        "simgrad.exp(_, base=)",
    ],
)
def test_a_lost_name_or_a_changed_argument_is_noticed(shown):
    with pytest.raises((AssertionError, TypeError)):
        check_shown(shown)


def commands(parser=None):
    parser = parser or command_line()
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for inner in action.choices.values():
                yield from commands(inner)


def test_the_commands_and_flags_that_were_shown_exist():
    taken = {
        parser.prog: {flag for action in parser._actions for flag in action.option_strings}
        for parser in commands()
    }
    for line in PINNED:
        if line.startswith("simgrad "):
            name, *flags = re.split(r" (?=--)", line)
            assert taken[name] >= set(flags), name


@pytest.mark.parametrize(
    "parser", [own for own in commands() if own.get_default("run")], ids=lambda own: own.prog
)
def test_a_commands_help_has_an_example_that_it_takes(parser):
    example = parser.format_help().partition("example:")[2].strip()
    assert example.startswith(parser.prog)
    assert command_line().parse_args(shlex.split(example)[1:]).run


def test_a_flag_takes_the_same_kind_of_value_everywhere():
    kinds = {}
    for action in (action for parser in commands() for action in parser._actions):
        for flag in action.option_strings:
            kinds.setdefault(flag, set()).add((type(action), getattr(action.type, "__name__", "")))
    assert [flag for flag, found in kinds.items() if len(found) > 1] == []
