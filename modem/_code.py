"""What the modem asks of an error-correcting code, and the choices of rate that follow from its ladder."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ._jit import Bits, Indices, Reals
from ._rates import Modcod, Rate


class Code(ABC):
    """An error-correcting code for data slots, with its ladder of rates.

    A subclass sets `name` and `modcods`, writes the abstract methods, and is entered in `CODES`. It turns a
    message, which is a payload and its CRC, into one codeword, of which each rate sends more or fewer bits.
    CRCs, scrambling, constellations, pilots and combining are the modem's.

    >>> from relaylab.modem import CODES
    >>> CODES["convolutional"].choose_rate(11.5, margin_db=1.0).name
    '16qam-1/2'
    """

    name: str
    """Its key in `CODES`."""
    modcods: tuple[Modcod, ...]
    """What stands behind each of `rates`, from the slowest to the fastest."""
    relay_bits: tuple[int, ...] = (1, 2, 4, 6)
    """The constellations that a decoding relay may use, by their bits in a symbol."""
    exact_ratios: bool = False
    """Whether `decode` gets QAM's exact log-likelihood ratios. Otherwise they are linear, which is quicker."""

    @abstractmethod
    def code_bits(self, message_bytes: int) -> int:
        """The length of a message's whole codeword."""

    @abstractmethod
    def encode(self, message: bytes) -> Bits:
        """The whole codeword, one bit to a uint8."""

    @abstractmethod
    def decode(self, soft: Reals, message_bytes: int) -> bytes:
        """The likeliest message, from each code bit's log-likelihood ratio: positive for 0, and 0 if not sent.

        Where it fails, it still returns its best guess, which the CRC judges.
        """

    @abstractmethod
    def select(self, message_bytes: int, count: int, already_sent: int) -> Indices:
        """The place in the codeword of each of `count` bits to send. Places may be left out or repeated.

        `already_sent` is 0 at the source. At a decoding relay it is the source's `count`, so that the relay can
        send what the source left out.
        """

    @abstractmethod
    def choose_relay_bits(self, rate: Rate, direct_db: float, second_db: float, tau: float) -> int | None:
        """Which of `relay_bits` best brings `rate` through a decoding relay; None if the destination would fail.

        The relay has decoded, and the margin is already off both SNRs. A missing link is −inf.
        """

    def select_again(self, message_bytes: int, count: int, already_sent: int) -> Indices:
        """`select` for a retry, after tries of about that many bits in all. By default it repeats the first."""
        return self.select(message_bytes, count, 0)

    def symbols_needed(self, message_bytes: int, modcod: Modcod) -> int:
        """The symbols that a message takes at that step. A longer message never takes fewer."""
        return math.ceil(8 * message_bytes / (modcod.code_rate * modcod.bits))

    def misses_narrowly(self, message_bytes: int) -> bool:
        """Whether a failed decoding, encoded again, has most of its bits right. The receiver then learns from it."""
        return True

    def relay_share(self, message_bytes: int, modcod: Modcod) -> int:
        """A decoding relay divides its slot among the packets in proportion to this."""
        return self.code_bits(message_bytes)

    def interleave(self, selected: Indices, bits: int) -> Indices:
        """The selected places in the order of sending, `bits` to a symbol, whose strongest bits come first.

        By default neighbours go far apart in time, and on a symbol's strong and weak bits in turn.
        """
        count = len(selected)
        stride = round(0.382 * count)
        while math.gcd(stride, count) != 1:
            stride += 1
        order = np.empty_like(selected)
        order[np.arange(count, dtype=np.int64) * stride % count] = selected
        return order

    def outage_threshold_db(self, rate: Rate, packet_bytes: int) -> float | None:
        """The θ for which "the SNR is under θ" is as likely in slow fading as a lost packet; None if not measured."""
        return None

    def packet_loss(self, rate: Rate, packet_bytes: int, snr_db: float) -> float:
        """About what share of a data slot's packets of that size is lost at a steady SNR.

        By default it is a fit to the convolutional code. Half of the packets of 256 bytes are lost 2.3 dB under the
        threshold, and 0.3 dB further for each halving of their size; the odds change by e over 0.35 dB.
        """
        above_db = snr_db - rate.threshold_db + 2.3 + 0.3 * math.log2(256 / packet_bytes)
        return (1 - math.tanh(above_db / 0.35 / 2)) / 2

    @cached_property
    def rates(self) -> tuple[Rate, ...]:
        """The ladder, from the slowest rate to the fastest."""
        return tuple(
            Rate(index, step.name, float(step.bits * step.code_rate), step.threshold_db, self.name)
            for index, step in enumerate(self.modcods)
        )

    def rate_named(self, name: str) -> Rate:
        """The rate called `name`."""
        for rate in self.rates:
            if rate.name == name:
                return rate
        raise ValueError(f"no rate is named {name!r}; the rates are {', '.join(rate.name for rate in self.rates)}")

    def choose_rate(self, snr_db: float, margin_db: float) -> Rate:
        """The fastest rate whose threshold lies `margin_db` or more under `snr_db`; failing that, the slowest."""
        for rate in reversed(self.rates):
            if rate.threshold_db + margin_db <= snr_db:
                return rate
        return self.rates[0]

    def choose_df(
        self, direct_db: float | None, first_db: float, second_db: float, tau: float, margin_db: float
    ) -> tuple[Rate, int] | None:
        """The fastest source rate that decode-and-forward delivers, and the `relay_bits` that suit it best.

        `tau` is the source's share of the two slots' symbols. Each link is taken as `margin_db` weaker than given;
        a missing direct link is None or −inf. The relay must decode, so the result is None when the first hop
        carries no rate, and also when the destination would decode none.
        """
        if not 0 < tau < 1:
            raise ValueError(f"tau must lie between 0 and 1, not {tau}")
        direct_db = -math.inf if direct_db is None else direct_db - margin_db
        first_db, second_db = first_db - margin_db, second_db - margin_db
        for rate in reversed(self.rates):
            if rate.threshold_db <= first_db and (bits := self.choose_relay_bits(rate, direct_db, second_db, tau)):
                return rate, bits
        return None
