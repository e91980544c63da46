"""Virtual time: the air moves on only while every streaming device's host is waiting for it."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from .._medium import Medium

if TYPE_CHECKING:
    from .device import VirtualDevice


class Barrier:
    """So a slow host loses no samples, and nothing depends on the machine's load. Hold ``lock`` to use it."""

    def __init__(self, medium: Medium) -> None:
        self.medium = medium
        self.lock = threading.Condition()
        self.devices: list[VirtualDevice] = []
        self._wants: list[tuple[VirtualDevice, Callable[[], bool]]] = []
        self._closed = False

    def wait(self, device: "VirtualDevice", ready: Callable[[], bool]) -> None:
        want = (device, ready)
        self._wants.append(want)
        try:
            while not ready():
                if self._closed:
                    raise ConnectionAbortedError("the virtual lab has closed")
                waiting = [device for device, is_ready in self._wants if not is_ready()]
                if all(device in waiting for device in self.devices if device.streaming):
                    self.medium.step()
                    if any(is_ready() for other, is_ready in self._wants if other is not device):
                        self.lock.notify_all()
                else:
                    self.lock.wait()
        finally:
            self._wants.remove(want)

    def close(self) -> None:
        with self.lock:
            self._closed = True
            self.lock.notify_all()
