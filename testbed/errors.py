"""The two ways in which a command ends without a traceback.

The lower packages import nothing from here, so their errors carry an ``exit_code`` of their own.
"""


class InputError(ValueError):
    """A file, key or option that the user must mend."""

    exit_code = 2


class RunError(RuntimeError):
    """A run or a check that was rightly asked for, and failed."""

    exit_code = 1
