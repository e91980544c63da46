"""What transmitters put in their packets, and what receivers do with them."""

from collections.abc import Sequence
from hashlib import blake2b, shake_128
from typing import Any

from ...modem import SlotReception
from .requests import Samples, Steps
from .role import Role

_PLOTTED_SYMBOLS = 200


def _digest(payload: bytes) -> str:
    return blake2b(payload, digest_size=8).hexdigest()


class Source:
    """Fills packets with the test pattern, which derives from the seed and a sequence number."""

    def __init__(self, role: Role) -> None:
        self._role = role
        self._sequence = role.epoch << 32

    def hear_feedback(self, feedback: bytes) -> None:
        """Takes what the receiver put in its report. The test pattern is never sent again, so it needs none."""

    def fill(self, sizes: Sequence[int]) -> Steps[list[bytes]]:
        role, first = self._role, self._sequence
        self._sequence += len(sizes)
        payloads = [
            shake_128(f"{role.plan.seed} {role.name} {first + n}".encode()).digest(size)
            for n, size in enumerate(sizes)
        ]
        yield role.note("sent", digests=[_digest(payload) for payload in payloads], bytes=sum(sizes))
        return payloads


class Sink:
    """Tells the scorer what arrived. Only the scorer knows whether it equals what was sent."""

    def __init__(self, role: Role) -> None:
        self._role = role

    def feedback(self) -> bytes:
        return b""

    def take(self, payloads: Sequence[bytes | None]) -> Steps[None]:
        good = [[_digest(payload), len(payload)] for payload in payloads if payload is not None]
        yield self._role.note("got", packets=good)

    def take_slot(self, reception: SlotReception, last: bool) -> Steps[None]:
        yield from self.take(reception.payloads)
        snrs = {"snr_db": reception.snr_db, "direct_snr_db": reception.direct_snr_db}
        yield self._role.note("slot", **{name: _rounded(value) for name, value in snrs.items()})
        if last:
            after, before = _points(reception.symbols), _points(reception.direct_symbols)
            yield self._role.note("constellation", combined=after, direct=before)


def _rounded(snr_db: float | None) -> float | None:
    return None if snr_db is None else round(float(snr_db), 2)


def _points(symbols: Samples | None) -> list[Any]:
    if symbols is None:
        return []
    shown = symbols[:_PLOTTED_SYMBOLS].astype(complex)
    return shown.view(float).round(3).reshape(-1, 2).tolist()
