"""Errors meant for users. The command line prints them without a traceback and exits with ``exit_code``."""


class SettingsError(ValueError):
    """A setting, profile or band plan that the user must mend."""

    exit_code = 2


class TransmitRefusedError(SettingsError):
    """Transmitting was asked for without a permit, or beyond what the permit allows."""


class RadioError(RuntimeError):
    """A radio or its library is missing, or does not do what it was told."""

    exit_code = 1
    lasting = False
    """Whether opening the radio again would not mend it."""


class AirError(RadioError):
    """The program that is a radio's air has failed."""

    lasting = True


class TakenError(RadioError):
    """Another program is using the radio."""

    lasting = True


class SilenceError(RadioError):
    """A radio could not be silenced, and may still be transmitting."""
