"""What transmitters put in their packets, and what receivers do with them."""

from collections.abc import Callable, Sequence
from hashlib import blake2b, shake_128

from ...control_channel.codec import Report
from ...modem import SlotReception
from ..config.names import sender_of
from ..protocol.events import Arrived, Carried, Constellation, Got, Sent, SlotMeasured, Unsent
from ..traffic import fragments
from ..traffic.flow import Timed
from .requests import Intake, Samples, Steps
from .role import Role

Modulate = Callable[[list[bytes]], Samples]

_PLOTTED_SYMBOLS = 200


def _digest(payload: bytes) -> str:
    return blake2b(payload, digest_size=8).hexdigest()


class Source:
    """Fills packets with the user's data if there is any, and otherwise with the test pattern.

    The pattern derives from the seed and a sequence number.
    """

    def __init__(self, role: Role) -> None:
        self._role = role
        self._sequence = role.epoch << 32
        flow = role.plan.flows.get(role.name)
        self._sender = flow.packer() if flow else None

    def hear(self, report: Report | None) -> Steps[None]:
        """Call once an epoch, with the receiver's report if it came."""
        if self._sender:
            self._tick()
            self._sender.offer((yield Intake()))
            if report:
                self._sender.hear(report.feedback)
            yield from self._tell()

    def send(self, band: int, at: float, sizes: Sequence[int], modulate: Modulate, slot: str) -> Steps[None]:
        """Fills packets of these sizes and sends them. They count as sent only if the radio takes them."""
        role, payloads = self._role, (yield from self._fill(sizes))
        left = yield from role.send(band, at, modulate(payloads), slot, sum(sizes))
        yield role.tell(Sent([_digest(payload) for payload in payloads], sum(sizes)) if left else Unsent())

    def _fill(self, sizes: Sequence[int]) -> Steps[list[bytes]]:
        role, first = self._role, self._sequence
        self._sequence += len(sizes)
        payloads = [
            shake_128(f"{role.plan.seed} {role.name} {first + n}".encode()).digest(size) for n, size in enumerate(sizes)
        ]
        if self._sender:
            self._tick()
            self._sender.offer((yield Intake()))
            payloads = [fragments.pack(pattern, self._sender.take) for pattern in payloads]
            yield from self._tell()
        return payloads

    def _tick(self) -> None:
        if isinstance(self._sender, Timed):
            self._sender.tick(self._role.air_s)

    def _tell(self) -> Steps[None]:
        if self._sender and any(news := self._sender.news()):
            yield self._role.tell(Carried(*news))


class Sink:
    """Tells the scorer what arrived. Only the scorer knows whether it equals what was sent."""

    def __init__(self, role: Role) -> None:
        self._role = role
        flow = role.plan.flows.get(sender_of(role.name))
        self._receiver = flow.unpacker() if flow else None

    def feedback(self) -> bytes:
        return self._receiver.feedback() if self._receiver else b""

    def take(self, payloads: Sequence[bytes | None]) -> Steps[None]:
        good = [payload for payload in payloads if payload is not None]
        yield self._role.tell(Got([(_digest(payload), len(payload)) for payload in good]))
        if self._receiver:
            taken = (self._receiver.take(*part) for payload in good for part in fragments.unpack(payload))
            if new := list(filter(None, taken)):
                yield self._role.tell(Arrived(sender_of(self._role.name), new))

    def take_slot(self, reception: SlotReception, last: bool) -> Steps[None]:
        yield from self.take(reception.payloads)
        yield self._role.tell(SlotMeasured(_rounded(reception.snr_db), _rounded(reception.direct_snr_db)))
        if last:
            after, before = _points(reception.symbols), _points(reception.direct_symbols)
            yield self._role.tell(Constellation(after, before))


def _rounded(snr_db: float | None) -> float | None:
    return None if snr_db is None else round(float(snr_db), 2)


def _points(symbols: Samples | None) -> list[list[float]]:
    if symbols is None:
        return []
    shown = symbols[:_PLOTTED_SYMBOLS].astype(complex)
    return shown.view(float).round(3).reshape(-1, 2).tolist()
