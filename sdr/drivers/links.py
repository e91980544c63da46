"""What a radio asks of the link to its host."""

from ..device import RadioSettings
from ..errors import RadioError, SettingsError
from .streaming import WIRE_BYTES

# Beyond this share of a link, requests' round trips and catching up after a stall no longer fit.
MAX_LINK_LOAD = 0.8


def needed_mib_s(sample_rate: float, transmits: bool) -> float:
    return (1 + transmits) * WIRE_BYTES * sample_rate / 2**20


def most_sample_rate(link_mib_s: float, transmits: bool) -> float:
    """
    >>> round(most_sample_rate(20.4, transmits=True) / 1e6, 2)
    2.14
    """
    return MAX_LINK_LOAD * link_mib_s / needed_mib_s(1.0, transmits)


def check_link(settings: RadioSettings, link_mib_s: float, transmits: bool, measured: bool = False) -> None:
    """Refuses a sample rate that such a link cannot carry. A measurement may be a tenth low."""
    most = most_sample_rate(link_mib_s, transmits)
    if settings.sample_rate <= most * (1.1 if measured else 1):
        return
    lowest = settings.plan.min_span_rate <= most
    mend = "lower air.sample_rate" if lowest else "use fewer bands, or lower air.symbol_rate and air.band_spacing_hz"
    other = "try a USB port of its own, with no hub" if measured else "if `doctor` measures more, give it as link_mib_s"
    raise (RadioError if measured else SettingsError)(
        f"{settings.name} needs a sample rate of {settings.sample_rate / 1e6:g} MS/s, which is "
        f"{needed_mib_s(settings.sample_rate, transmits):.1f} MiB/s{' both ways together' * transmits}, and its link "
        f"{'was measured at' if measured else 'carries'} {link_mib_s:g} MiB/s, enough for {most / 1e6:.2f} MS/s; "
        f"{mend}; {other}"
    )
