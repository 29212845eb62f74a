"""`sg.in_turn`."""


def in_turn() -> None:
    """Let agents act in turn."""
    raise NotImplementedError
