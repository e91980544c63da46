"""The windows between data frames in which receivers acknowledge, by turns."""

import math
from collections.abc import Sequence

from ...common.errors import InputError
from ...control_channel.codec import Ack
from ...control_channel.seal import ENVELOPE_BYTES
from ...modem import PacketFormat
from ..receiver import PACKET_CODE
from .frames import GUARD, Frames

# Receivers take turns until their windows are within this share of the air, but none waits for more than so many.
_SHARE, _MOST_TURNS = 0.03, 4


class AckWindows:
    """One comes before each ``group`` of frames, but for an epoch's first, which follows the beacon too closely.

    An ack tells of ``frames`` slots, which is enough for each to be in two.
    """

    def __init__(self, receivers: Sequence[str], frames: Frames, wired: bool) -> None:
        self._receivers, self.group = receivers, max(frames.delay, 1)
        if not (windows := (frames.count - 1) // self.group):
            raise InputError(
                "modem.retransmissions needs frames between which to acknowledge; raise frame.per_epoch to 2"
            )
        for self._turns in range(1, min(_MOST_TURNS, windows) + 1):
            self.frames = min((2 * self._turns + 1) * self.group + 1, Ack.MOST_SLOTS)
            self.format = PacketFormat(PACKET_CODE.rate_named("qpsk-1/2"), Ack.size(self.frames) + ENVELOPE_BYTES)
            self.slot_length = 1 if wired else self.format.samples + 2 * GUARD
            self.length = math.ceil(len(receivers) / self._turns) * self.slot_length
            if self.length <= max(_SHARE * self.group * frames.length, self.slot_length):
                break

    def ahead_of(self, frame: int, receiver: str) -> int | None:
        """By how many samples that receiver's slot begins before that frame, if it has one there."""
        (window, within), (place, turn) = (
            divmod(frame, self.group),
            divmod(self._receivers.index(receiver), self._turns),
        )
        return (
            self.length - place * self.slot_length if window and not within and window % self._turns == turn else None
        )
