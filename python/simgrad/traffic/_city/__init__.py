"""A scenario, and how the engine is built from it and run."""
