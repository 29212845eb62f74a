"""A model's state: named arrays, which may be grouped in further states."""

from collections.abc import Callable, Iterator
from typing import Any, Self, TypeVar

from simgrad._backends.common.snapshot.code import HoldsUsersData
from simgrad._base.mistakes import Mistake

AnyState = TypeVar("AnyState", bound="State")


class State(HoldsUsersData):
    """Named arrays, as in `State(ill=..., price=...)`. It never changes: `replace` makes another.

    Args:
        **fields: Arrays or numbers. A field may also be a `Timer`, a `Window`, or a `State` itself,
            one for each type of agent or object.
    """

    def __init__(self, **fields: Any) -> None:
        if "replace" in fields:
            raise Mistake('a field cannot be called "replace".\nChoose another name.')
        vars(self).update(fields)

    def replace(self, **changes: Any) -> Self:
        """Return this state with new values for some of its fields.

        Args:
            **changes: The new values, by the names of their fields.
        """
        for name in changes:
            getattr(self, name)
        return state_like(self, vars(self) | changes)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise MissingFieldError(
            f'the state has no field "{name}", only {", ".join(vars(self))}.\n'
            "Give it a first value in start."
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise Mistake(f"a state never changes.\nMake a new one: s = s.replace({name}=...).")

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({listed})"


class MissingFieldError(Mistake, AttributeError):
    pass


def state_like(state: AnyState, fields: dict[str, Any]) -> AnyState:
    """Return a state of the same class, with these fields."""
    made = type(state).__new__(type(state))
    vars(made).update(fields)
    return made


def fields_of(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield all arrays, by names such as "people.age"."""
    for name, value in vars(state).items():
        if isinstance(value, State):
            yield from fields_of(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def with_fields(state: State, field: Callable[[str], Any], prefix: str = "") -> State:
    """Return a state of the same form, whose arrays `field` gives by name."""
    return state_like(
        state,
        {
            name: with_fields(value, field, f"{prefix}{name}.")
            if isinstance(value, State)
            else field(prefix + name)
            for name, value in vars(state).items()
        },
    )
