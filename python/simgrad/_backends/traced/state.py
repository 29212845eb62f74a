"""A model's state: named arrays, which may be grouped in further states."""

from collections.abc import Callable, Iterator
from typing import Any, Self

from simgrad._backends.common.snapshot.code import HoldsUsersData
from simgrad._base.mistakes import Mistake


class State(HoldsUsersData):
    """Named arrays, as in `State(ill=..., price=...)`. It never changes: `replace` makes another.

    A field may be a `State` itself, one for each type of agent or object, a `Timer` or a `Window`.
    """

    def __init__(self, **fields: Any) -> None:
        if "replace" in fields:
            raise Mistake('a field cannot be called "replace".\nChoose another name.')
        vars(self).update(fields)

    @classmethod
    def _of(cls, fields: dict[str, Any]) -> Self:
        state = cls.__new__(cls)
        vars(state).update(fields)
        return state

    def replace(self, **changes: Any) -> Self:
        """This state with new values for some of its fields."""
        for name in changes:
            getattr(self, name)
        return self._of(vars(self) | changes)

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


def fields_of(state: State, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """All arrays, by names such as "people.age"."""
    for name, value in vars(state).items():
        if isinstance(value, State):
            yield from fields_of(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def with_fields(state: State, field: Callable[[str], Any], prefix: str = "") -> State:
    """A state of the same form, whose arrays `field` gives by name."""
    return state._of(
        {
            name: with_fields(value, field, f"{prefix}{name}.")
            if isinstance(value, State)
            else field(prefix + name)
            for name, value in vars(state).items()
        }
    )
