"""Each public function, class and method has a Google-style docstring that explains its arguments.

The API reference is built from these docstrings. `-k NAME` checks one name.
"""

import importlib
import importlib.util
import inspect
import re

import pytest

import simgrad as sg

SUBMODULES = ["abilities", "estimators", "events", "models", "models.gallery", "traffic", "torch"]
# SimOpt does not install beside the oldest numpy.
SUBMODULES += ["simopt"] if importlib.util.find_spec("simopt") else []
SECTION = re.compile(r"^(Args|Attributes):\n((?: +.*\n?|\n)+)", re.MULTILINE)
ENTRY = re.compile(r"^ {4}\*{0,2}(\w+):(?: +|\n {5,})\S", re.MULTILINE)


def named_in(*docstrings):
    return {name for text in docstrings for name in re.findall(r"`(\w+)`", text or "")}


def shared_methods():
    """The methods of abilities and estimators share their arguments, which are explained once:
    in the docstring of the method, of its class, or of the module."""
    interfaces = [getattr(sg.abilities, name) for name in sg.abilities.__all__]
    return {
        name: named_in(member.__doc__, kind.__doc__, sg.abilities.__doc__)
        for kind in (*interfaces, sg.estimators.Estimator, sg.estimators.Auto, sg.estimators.Damped)
        for name, member in vars(kind).items()
        if inspect.isfunction(member) and member.__doc__
    }


SHARED_METHODS = shared_methods()


def is_ours(thing):
    return str(getattr(thing, "__module__", "")).startswith("simgrad")


def explained(docstring, sections=("Args", "Attributes")):
    found = SECTION.findall(inspect.cleandoc(docstring or ""))
    return {name for title, body in found if title in sections for name in ENTRY.findall(body)}


def arguments_of(function, is_bound):
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        return set()  # A function of the extension has no signature.
    return {name for name in names[is_bound:] if not name.startswith("_")}


def faults_of(function, docstrings, is_bound):
    """An override may leave the explanation to the method that it overrides."""
    docstrings = [text for text in docstrings if text]
    if not docstrings:
        return ["has no docstring"]
    arguments = arguments_of(function, is_bound) if function else set()
    missing = arguments.difference(*map(explained, docstrings))
    if function and function.__name__ in SHARED_METHODS:
        missing -= SHARED_METHODS[function.__name__]
    takes_any = function and inspect.isfunction(function) and inspect.getfullargspec(function).varkw
    stale = set() if takes_any else explained(docstrings[0], ["Args"]) - arguments
    return [f"does not explain {name}" for name in sorted(missing)] + [
        f"explains {name}, which it does not take" for name in sorted(stale)
    ]


def class_case(kind):
    bases = [base for base in kind.__mro__ if is_ours(base)]
    # Without a docstring, a dataclass or a named tuple is given its signature as one.
    if not kind.__doc__ or kind.__doc__.startswith(f"{kind.__name__}("):
        return None, [], True
    makers = [vars(base).get(name) for base in bases for name in ("__init__", "__new__")]
    makers = [getattr(maker, "__func__", maker) for maker in makers if maker]
    makers = [maker for maker in makers if getattr(maker, "__module__", "") != "typing"]
    docstrings = [base.__doc__ for base in bases] + [maker.__doc__ for maker in makers]
    return next(iter(makers), None), docstrings, True


def method_cases(kind, exported):
    """A method that an exported base class defines is checked under that class's name."""
    bases = [base for base in kind.__mro__ if is_ours(base)]
    for name in sorted({name for base in bases for name in vars(base)}):
        owners = [base for base in bases if name in vars(base)]
        is_public = not name.startswith("_") or name == "__call__"
        if not is_public or (owners[0] is not kind and owners[0] in exported):
            continue
        members = [vars(owner)[name] for owner in owners]
        functions = [getattr(member, "__func__", member) for member in members]
        if inspect.isfunction(functions[0]):
            is_bound = not isinstance(members[0], staticmethod)
            yield name, (functions[0], [function.__doc__ for function in functions], is_bound)


def cases():
    names = ["simgrad", *(f"simgrad.{name}" for name in SUBMODULES)]
    exported = {}
    for module in map(importlib.import_module, names):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                exported.setdefault(thing, f"{module.__name__}.{name}")
    for thing, title in exported.items():
        if not inspect.isclass(thing):
            yield pytest.param(thing, [thing.__doc__], False, id=title)
            continue
        yield pytest.param(*class_case(thing), id=title)
        for name, case in method_cases(thing, exported):
            yield pytest.param(*case, id=f"{title}.{name}")


@pytest.mark.parametrize(("function", "docstrings", "is_bound"), list(cases()))
def test_explained(function, docstrings, is_bound):
    if faults := faults_of(function, docstrings, is_bound):
        pytest.fail("; ".join(faults), pytrace=False)


def test_a_missing_an_empty_and_a_stale_entry_are_found():
    def scale(x, factor, *, offset):
        """Scale a number.

        Args:
            x: The number.
            factor:
            shift: What is added.
        """

    assert faults_of(scale, [scale.__doc__], False) == [
        "does not explain factor",
        "does not explain offset",
        "explains shift, which it does not take",
    ]
