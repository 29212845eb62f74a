"""Can a gradient be trusted? Each test sets it against differences of the exact model."""
