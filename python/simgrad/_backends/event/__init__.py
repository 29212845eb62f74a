"""Event models: plain Python on numbers that carry derivatives."""

from simgrad._backends.event import numpy_functions as numpy_functions
