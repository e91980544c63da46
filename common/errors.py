"""What can go wrong, by whose fault. An error with an ``exit_code`` ends a command without a traceback."""


class InputError(ValueError):
    """A file, key or option that the user must mend."""

    exit_code = 2


class RunError(RuntimeError):
    """A run or a check that was rightly asked for, and failed."""

    exit_code = 1


class MarketError(ValueError):
    """Terms, SNRs or the name of a user's code that the user must mend."""

    exit_code = 2


class AlgorithmError(RuntimeError):
    """A user's algorithm or rate model failed, or broke the market's rules.

    ``cause`` says what went wrong without saying whose it was, such as "TypeError: … (mine.py, line 3)". Where the
    message has no such part, it is the whole message.
    """

    exit_code = 1

    def __init__(self, *args: object, cause: str | None = None) -> None:
        super().__init__(*args)
        self.cause = str(self) if cause is None else cause


class MessageError(ValueError):
    """A peer's message is malformed. The agent that raises it is unchanged."""

    exit_code = 1
