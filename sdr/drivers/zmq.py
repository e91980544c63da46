"""A radio whose air is a flowgraph, in the ZeroMQ convention of srsRAN and GNU Radio.

Its transmitter binds REP and its receiver connects REQ. A reply is one frame of complex64, and silence is zeros.
Sample n of either stream is the same instant. The transmitter runs ahead by a fixed count, since blocks hold samples
back, and no further: so the flowgraph waits for the slowest radio, and the wall clock changes nothing.
"""

import logging
import re
import struct
import time
from collections.abc import Callable
from contextlib import ExitStack
from ipaddress import ip_address
from typing import NamedTuple

import numpy as np
import zmq

from .._buffer import SampleQueue
from ..bands import Samples
from ..device import RadioSettings, TransmitPermit
from ..errors import AirError, RadioError, SettingsError
from .streaming import Driver, Step

_EXAMPLE = '"tx=tcp://127.0.0.1:2000,rx=tcp://127.0.0.1:2001"'
_ENDPOINT = re.compile(r"tcp://(\[.*\]|[^:]*):([0-9]{1,5})")


class Endpoints(NamedTuple):
    tx: str
    """Where the radio listens, and the flowgraph fetches what it sends."""
    rx: str
    """Where the flowgraph listens, and the radio fetches what it receives."""


def _endpoint(side: str, text: str) -> str:
    found = _ENDPOINT.fullmatch(text)
    try:
        # No name is looked up: it could lead anywhere.
        host = ip_address("127.0.0.1" if found[1] == "localhost" else found[1].strip("[]")) if found else None
    except ValueError:
        host = None
    if not (found and host and host.is_loopback):
        raise SettingsError(f": {side}={text} is not a TCP port on loopback, and no other is allowed; write {_EXAMPLE}")
    if not 0 < int(found[2]) < 2**16:
        raise SettingsError(f": {side}={text} needs a port from 1 to 65535")
    return f"tcp://{host if host.version == 4 else f'[{host}]'}:{int(found[2])}"


def parse_address(address: str) -> Endpoints:
    """The text of a SettingsError from here follows the radio's name.

    >>> parse_address("RX = tcp://localhost:2001; tx=tcp://[::1]:2000")
    Endpoints(tx='tcp://[::1]:2000', rx='tcp://127.0.0.1:2001')
    """
    parts = re.findall(r"[^\s,;]+", re.sub(r"\s*=\s*", "=", address.lower()))
    if not parts:
        raise SettingsError(f" needs an address, such as {_EXAMPLE}; relaylab never searches for radios")
    pairs = [part.partition("=")[::2] for part in parts]
    if sorted(side for side, _ in pairs) != ["rx", "tx"]:
        raise SettingsError(f": its address {address!r} should give tx and rx once each, as {_EXAMPLE}")
    return Endpoints(**{side: _endpoint(side, text) for side, text in pairs})


CONNECT_S, NAMED_S, NEVER_ASKED_S, STALLED_S = 3.0, 3.0, 6.0, 20.0
_LOOK_MS, _PARTING_LOOKS = 50, 6
# A burst that the flowgraph has not fetched this long after its time, on the air, will never be.
_UNFETCHED_S = 1.0
_COUNT, _SAMPLE_BYTES = struct.Struct("=I"), 8

_log = logging.getLogger(__name__)


class ZmqRadio(Driver):
    """One thread serves both streams, while its user waits in ``read``. Gains scale the samples: 0 dB leaves them."""

    radiates = False
    stepped_by = "flowgraph"
    offset_mend = ", which is the flowgraph's frequency offset"

    @classmethod
    def address_of(cls, address: str, serial: str | None, arguments: str, shared_reference: bool) -> str:
        ends = parse_address(address)
        return super().address_of(f"tx={ends.tx},rx={ends.rx}", serial, arguments, shared_reference)

    @classmethod
    def check_address(cls, settings: RadioSettings) -> None:
        try:
            parse_address(settings.address)
        except SettingsError as error:
            raise SettingsError(f"{settings.name}{error}") from None

    @classmethod
    def claims(cls, address: str) -> list[str]:
        return [f"{side}={end}" for side, end in parse_address(address)._asdict().items()]

    def __init__(self, settings: RadioSettings, permit: TransmitPermit | None) -> None:
        super().__init__(settings, permit)
        self._ends, self._sockets, self._come = parse_address(settings.address), ExitStack(), SampleQueue()
        self._tx_scale, self._rx_scale = (
            np.float32(10 ** (db / 20)) for db in (settings.tx_gain_db, settings.rx_gain_db)
        )
        # How many samples the flowgraph is waiting for, if it is; and whether we are waiting for it.
        self._wanted: int | None = None
        self._asking = self._ever_asked = False

    def configure(self) -> None:
        settings = self.settings
        self.readback |= {"model": "ZeroMQ radio", "serial": None, "firmware": f"libzmq {zmq.zmq_version()}"}
        self.accept_rate(settings.sample_rate)
        self.readback |= {"address": settings.address, "rx_gain_db": settings.rx_gain_db}
        if self.transmits:
            self.expect_tx_gain(settings.tx_gain_db)
        context = self._sockets.enter_context(zmq.Context())
        self._tx, self._rx = (self._sockets.enter_context(context.socket(kind)) for kind in (zmq.REP, zmq.REQ))
        self._watch = self._rx.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        self._sockets.enter_context(self._watch)
        self._sockets.callback(self._rx.disable_monitor)
        for socket, end in zip((self._tx, self._rx), self._ends, strict=True):
            socket.linger, socket.ipv6 = 0, "[" in end
        try:
            self._tx.bind(self._ends.tx)
        except zmq.ZMQError as error:
            raise RadioError(
                f"{settings.name}: cannot listen on {self._ends.tx} ({zmq.strerror(error.errno or 0)}); "
                "end the run that has it, and let the flowgraph's REQ Source connect and not bind"
            ) from None
        self._rx.connect(self._ends.rx)
        if not any(self._event(_LOOK_MS) == zmq.EVENT_HANDSHAKE_SUCCEEDED for _ in range(_looks(CONNECT_S))):
            raise AirError(
                f"{settings.name}: no flowgraph answers at {settings.address}; "
                f"start it first, with a ZMQ REP Sink bound to {self._ends.rx}"
            )

    def _event(self, timeout_ms: int) -> int | None:
        """What next became of the connection to the flowgraph."""
        return struct.unpack_from("=H", self._watch.recv_multipart()[0])[0] if self._watch.poll(timeout_ms) else None

    def _loops(self) -> dict[str, Callable[[], None]]:
        return {"streams": self._receive}

    def _wanted_at(self) -> None:
        """There is no second thread to wake."""

    def _feed(self) -> None:
        """Answers the flowgraph's request, if it has made one and the lead allows."""
        with self._news:
            first = self._fed
            if self._wanted is None or first >= self._horizon():
                return
            end, self._wanted = min(first + self._wanted, self._horizon()), None
            block = self._mix(first, end)
        self._tx.send(bytes(_SAMPLE_BYTES * (end - first)) if block is None else (block * self._tx_scale).tobytes())

    def _horizon(self) -> int:
        # How far the flowgraph may have fetched. How far it has depends on the machine's load.
        return self._arrived + self._feed_lead

    def _fetch(self) -> None:
        # Looks are counted, not seconds: time in which this process stood still is not the flowgraph's fault.
        looks, look_at = 0, time.monotonic()
        while len(self._come) < self.max_chunk and not self._closed:
            if self._exchange():
                looks = 0
            elif time.monotonic() - look_at >= _LOOK_MS / 1e3:
                looks, look_at = looks + 1, time.monotonic()
                self._name_stall(looks)
        if self._closed:
            return
        self._check_fetched()
        samples = self._come.take(self.max_chunk, across_gaps=True)
        values = samples.view(np.float32)
        with np.errstate(over="ignore"):
            np.clip(values * self._rx_scale, -1, 1, out=values)
        self._put(self._arrived, samples)

    def _exchange(self) -> bool:
        """Moves what can be moved within a look. Whether samples came."""
        self._feed()
        if not self._asking:
            self._rx.send(_COUNT.pack(self.max_chunk))
            self._asking = True
        sockets = [self._rx, self._watch] + [self._tx] * (self._wanted is None)
        ready = dict(zmq.zmq_poll([(socket, zmq.POLLIN) for socket in sockets], _LOOK_MS))
        if self._tx in ready:
            self._wanted, self._ever_asked = self._count_in(self._tx.recv_multipart()), True
            self._feed()
        if self._rx in ready:
            self._asking = False
            self._come.put(0, samples := self._samples_in(self._rx.recv_multipart()))
            return len(samples) > 0
        if self._watch in ready and self._event(0) == zmq.EVENT_DISCONNECTED:
            raise AirError(f"{self._flowgraph} has gone, {self._when}; start it again, and then the run")
        return False

    def _count_in(self, request: list[bytes]) -> int:
        sizes = [len(frame) for frame in request]
        if sizes not in ([1], [_COUNT.size]):
            raise AirError(
                f"{self.settings.name}: a request at {self._ends.tx} has {' + '.join(map(str, sizes))} bytes; "
                "it should be one byte, or a count in four, as from a ZMQ REQ Source"
            )
        return self.max_chunk if sizes == [1] else _COUNT.unpack(request[0])[0]

    def _samples_in(self, reply: list[bytes]) -> Samples:
        if len(reply) > 1 or len(reply[0]) % _SAMPLE_BYTES:
            raise AirError(
                f"{self._flowgraph} sent {' + '.join(str(len(frame)) for frame in reply)} bytes, which is not one "
                "frame of complex64; give its ZMQ REP Sink the type complex, and no Pass Tags"
            )
        samples = np.frombuffer(reply[0], np.complex64)
        if not np.isfinite(samples).all():
            raise AirError(f"{self._flowgraph} sent samples that are not finite, {self._when}; check its blocks")
        return samples

    @property
    def _flowgraph(self) -> str:
        return f"{self.settings.name}: the flowgraph at {self._ends.rx}"

    @property
    def _when(self) -> str:
        return f"after {self._arrived / self.sample_rate:.2f} s of air"

    def _name_stall(self, looks: int) -> None:
        limit_s = STALLED_S if self._ever_asked or self._arrived else NEVER_ASKED_S
        if looks not in (_looks(NAMED_S), _looks(limit_s)):
            return
        if not self._ever_asked:
            why = f"It has never asked {self._ends.tx} for samples; connect a ZMQ REQ Source there, or restart the "
            why += "flowgraph if it has served a run already"
        elif self._wanted is None:
            why = f"It takes none from {self._ends.tx} either: it is stopped, or waits for another radio"
        else:
            why = f"It waits for another radio, has served a run already, or holds back over {self._held_back:,} "
            why += "samples, for which raise air.turnaround_ms"
        text = f"{self._flowgraph} has stalled: no samples for {looks * _LOOK_MS / 1e3:g} s, {self._when}. {why}"
        if looks >= _looks(limit_s):
            raise AirError(text)
        # A log names the radio itself.
        _log.warning("%s. Waiting up to %g s.", text.removeprefix(f"{self.settings.name}: "), limit_s)

    @property
    def _held_back(self) -> int:
        return self._feed_lead - self.max_chunk

    def _check_fetched(self) -> None:
        with self._news:
            oldest = min((max(index, self._fed) for index, _ in self._bursts), default=self._arrived)
        if self._arrived - oldest > _UNFETCHED_S * self.sample_rate:
            raise AirError(
                f"{self._flowgraph} runs on without what this radio sends; "
                f"connect a ZMQ REQ Source to {self._ends.tx}, and keep one sample rate throughout"
            )

    def _receive(self) -> None:
        super()._receive()
        self._part()

    def _part(self) -> None:
        """Leaves a request unanswered. A flowgraph that went on would give the next run streams out of step."""
        until = time.monotonic() + _PARTING_LOOKS * _LOOK_MS / 1e3
        while self._ever_asked and self._wanted is None and time.monotonic() < until:
            self._exchange()
            self._come.clear()

    def _closing_steps(self) -> list[Step]:
        return [Step("close its sockets", self._close_sockets)]

    def _close_sockets(self) -> None:
        if not self._join(5.0):
            raise TimeoutError("a transfer does not end")
        self._sockets.close()


def _looks(seconds: float) -> int:
    return round(1e3 * seconds / _LOOK_MS)
