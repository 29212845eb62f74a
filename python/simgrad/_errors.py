"""The errors that a user can act on."""


class SimgradError(Exception):
    """Something that the user can mend. The message says where, what, and what to do."""


class InputError(SimgradError, ValueError):
    """A file or a setting cannot be used."""
