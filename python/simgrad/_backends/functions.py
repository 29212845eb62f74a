"""The functions that models call as `sg.name`, on a traced model's arrays or an event model's
numbers. Most have a twin in numpy, which works as well."""

import functools
from collections.abc import Callable
from typing import Any

from simgrad._backends.event.decisions import EAGER
from simgrad._backends.traced import functions
from simgrad._backends.traced.array import Array
from simgrad._backends.traced.trace import is_tracing


def _either(traced: Callable[..., Array]) -> Callable[..., Any]:
    eager = EAGER[traced.__name__]

    @functools.wraps(traced, assigned=("__name__", "__qualname__", "__doc__"))
    def function(*arguments: Any, **named: Any) -> Any:
        is_traced = is_tracing() or any(isinstance(x, Array) for x in arguments)
        return (traced if is_traced else eager)(*arguments, **named)

    return function


exp = _either(functions.exp)
log = _either(functions.log)
sqrt = _either(functions.sqrt)
tanh = _either(functions.tanh)
logistic = _either(functions.logistic)
where = _either(functions.where)
greater = _either(functions.greater)
maximum = _either(functions.maximum)
minimum = _either(functions.minimum)
