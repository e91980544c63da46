"""What can go wrong, by whose fault."""


class MarketError(ValueError):
    """Terms, SNRs or the name of a user's code that the user must mend."""

    exit_code = 2


class AlgorithmError(RuntimeError):
    """An algorithm or a rate model failed, or broke the market's rules."""

    exit_code = 1


class MessageError(ValueError):
    """A peer's message is malformed. The agent that raises it is unchanged."""

    exit_code = 1
