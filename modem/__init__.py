"""Bits to bursts and back: control packets, data slots, relaying and combining.

Samples are complex64 at two a symbol, and bursts have unit mean power. SNR is Es/N0 after the matched filter,
and a carrier offset (`cfo`) is in cycles per sample.
"""

from ._code import Code
from ._codes import CODES
from ._combining import SlotReception
from ._compressing import CompressForward
from ._packet import PacketFormat, Reception
from ._plan import bytes_by_length as bytes_by_length
from ._plan import packet_sizes as packet_sizes
from ._pulse import PULSE, SAMPLES_PER_SYMBOL, shape
from ._rates import Modcod, Rate
from ._relay import RELAY_OVERHEAD_SAMPLES, AmplifyForward, DecodeForward, Forwarded
from ._retries import KEPT_SLOTS as KEPT_SLOTS
from ._retries import Held, Retry, SoftBuffer
from ._retries import can_retry as can_retry
from ._retries import usual_tag as usual_tag
from ._slot import SLOT_OVERHEAD_SAMPLES, SlotFormat
from ._sounding import equalised_snr_db

__all__ = [
    "CODES",
    "PULSE",
    "RELAY_OVERHEAD_SAMPLES",
    "SAMPLES_PER_SYMBOL",
    "SLOT_OVERHEAD_SAMPLES",
    "AmplifyForward",
    "Code",
    "CompressForward",
    "DecodeForward",
    "Forwarded",
    "Held",
    "Modcod",
    "PacketFormat",
    "Rate",
    "Reception",
    "Retry",
    "SlotFormat",
    "SlotReception",
    "SoftBuffer",
    "equalised_snr_db",
    "shape",
]
