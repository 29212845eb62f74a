"""Models that are written in Python: traced once into a graph, which the C++ engine runs.

From the bottom: `nodes`, `elementwise` and `operations` define flat arrays and their VJPs; `array`
and its functions give them shapes and modes; `model` is what users write; `recording` traces it;
`adjoint` differentiates the trace; and `programs` and `schedule` hand it to the engine.
"""

from simgrad._backends.traced import (
    numpy_functions as numpy_functions,  # It fills the table of `Array`.
)
