"""Stand-ins for hardware, which the real vendor libraries talk to over loopback. They have the devices' faults."""

from .device import Warts
from .lab import VirtualLab
from .monitor import Radiation

__all__ = ["Radiation", "VirtualLab", "Warts"]
