"""Models that are written in Python: traced once into a graph, which the C++ engine runs.

The layers, from the bottom: `nodes` and `operations` are flat arrays and their adjoints; `array`
and its functions give them shapes and modes; `model` is what users write; `recording` traces it;
`programs` and `schedule` hand it to the engine; `simulation` picks a gradient.
"""

from simgrad._backends.traced import (
    numpy_functions as numpy_functions,  # It fills the table of `Array`.
)
