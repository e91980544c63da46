"""Virtual devices on loopback ports, joined by the simulated air."""

import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self, TypeVar

import numpy as np

from ..air.channel import Channel
from ..air.impairments import Clock, Impairments
from ..air.medium import Medium, RfChain
from ..bands import BandPlan
from ..errors import SettingsError
from .barrier import Barrier, Pacer
from .device import VirtualDevice, Warts
from .monitor import Radiation
from .pluto import VirtualPluto
from .usb_radios import MODELS
from .usrp import VirtualUsrp

_LOOPBACK = "127.0.0.1"
# How far the air takes samples ahead of those it delivers: the devices' own latency.
_FORESIGHT_S = 3e-3
# A step costs much the same at any length, so the air takes fewer where the turnaround is long. A paced air must
# leave its hosts most of that time, and in lock-step they need none.
_PACED_FORESIGHT_SHARE, _LOCKSTEP_FORESIGHT_SHARE = 0.03, 0.13

_Device = TypeVar("_Device", bound=VirtualDevice)


def _compile(medium: Medium) -> None:
    """Compiling while a host waits would look like a stalled device. The second rate needs another kernel."""
    for name, rate in zip(medium.channel.radios, (medium.rate, 1.1 * medium.rate), strict=False):
        tone = RfChain(
            name,
            Clock(rate, 0.0, 0.0),
            medium.plan.carrier_hz,
            lambda first, end: np.ones(end - first, np.complex64),
            lambda index, samples: None,
        )
        medium.chains.append(tone)
    medium.step()


class VirtualLab:
    """A context manager. Each radio of the channel may be added as a device, which is served until ``close``.

    Its air waits for the slowest host. If ``paced`` it follows the wall clock instead, and each device sits behind
    a link as slow as the real one's; then give it a process of its own, because it needs the interpreter all the time.
    Its steps last 13% of the turnaround, or 3% if it is paced: at least 3 ms, and at most about 8,000 samples.
    """

    def __init__(
        self,
        plan: BandPlan,
        channel: Channel,
        impairments: Impairments,
        seed: int,
        sample_rate: float,
        *,
        paced: bool = False,
    ) -> None:
        share = _PACED_FORESIGHT_SHARE if paced else _LOCKSTEP_FORESIGHT_SHARE
        foresight_s = max(_FORESIGHT_S, share * impairments.turnaround_s)
        foresight = max(round(foresight_s * sample_rate), 2048)
        _compile(Medium(plan, channel, impairments, seed, sample_rate, foresight))
        self.channel = channel
        self._barrier = (Pacer if paced else Barrier)(Medium(plan, channel, impairments, seed, sample_rate, foresight))
        self.devices: dict[str, VirtualDevice] = {}
        self.addresses: dict[str, str] = {}
        """What a lab file gives as each device's address."""
        self._sockets: set[socket.socket] = set()
        self._threads: list[threading.Thread] = []
        self._closed = False

    @property
    def seconds(self) -> float:
        """How much time has passed on the air."""
        return self._barrier.medium.seconds

    @property
    def worst_lag_s(self) -> float:
        """How far a paced air itself has been behind the wall clock. Its hosts felt that as a stall."""
        return self._barrier.worst_lag_s

    def radiated(self) -> list[Radiation]:
        """All that has left the devices' transmit ports, in order of its start: the last 100,000 for each."""
        with self._barrier.lock:
            found = [one for device in self.devices.values() for one in device.monitor.radiated()]
        return sorted(found, key=lambda one: one.start_s)

    def add_pluto(self, name: str, warts: Warts | None = None) -> VirtualPluto:
        """Serves the radio ``name`` as an ADALM-Pluto on loopback, at ``addresses[name]``."""
        return self._add(VirtualPluto, name, warts, f"ip:{_LOOPBACK}:{{port}}")

    def add_usrp(self, name: str, warts: Warts | None = None) -> VirtualUsrp:
        """Serves the radio ``name`` as a USRP on loopback, at ``addresses[name]``."""
        return self._add(VirtualUsrp, name, warts, "driver=relaylab_virtual,port={port}")

    def add_soapy(self, name: str, model: str, warts: Warts | None = None) -> VirtualUsrp:
        """Serves the radio ``name`` as a "limesdr", "limesdr-mini", "bladerf2", "bladerf1", "rtl-sdr" or "hackrf"."""
        if model not in MODELS:
            raise SettingsError(f"no virtual {model!r}; there are {', '.join(MODELS)}")
        return self._add(MODELS[model], name, warts, f"driver=relaylab_virtual,serial={name},port={{port}}")

    def _add(
        self, kind: Callable[[Barrier, str, Warts], _Device], name: str, warts: Warts | None, address: str
    ) -> _Device:
        self.channel.index(name)
        with self._barrier.lock:
            self.devices[name] = device = kind(self._barrier, name, warts or Warts())
        listener = socket.create_server((_LOOPBACK, 0))
        listener.settimeout(0.1)
        self.addresses[name] = address.format(port=listener.getsockname()[1])
        self._threads.append(threading.Thread(target=self._accept, args=(listener, device), daemon=True))
        self._threads[-1].start()
        return device

    def _accept(self, listener: socket.socket, device: VirtualDevice) -> None:
        with listener:
            while not self._closed:
                with suppress(TimeoutError):
                    connection = listener.accept()[0]
                    self._sockets.add(connection)
                    threading.Thread(target=self._serve, args=(connection, device), daemon=True).start()

    def _serve(self, connection: socket.socket, device: VirtualDevice) -> None:
        with suppress(OSError, ValueError), connection, connection.makefile("rb") as requests:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            device.serve(requests, connection.sendall)
        self._sockets.discard(connection)

    def close(self) -> None:
        """Stops serving, and drops every connection."""
        self._closed = True
        for thread in self._threads:
            thread.join()
        self._barrier.close()
        for connection in list(self._sockets):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
