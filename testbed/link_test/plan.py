"""What the source, the relay and the destination of a link test agree on."""

import math
from bisect import bisect_left
from hashlib import blake2s, shake_128

from ...common.errors import InputError
from ...lab.messages.link import Batch, Packets
from ...modem import PacketFormat, Rate, SlotFormat
from ...nodes.plan import Plan
from ...nodes.receiver import PACKET_CODE
from ...nodes.relays.scheme import Relay
from ...nodes.schedules.frames import GUARD, MIN_SLOT_SYMBOLS, Window, turnaround_samples
from ...scenario.keys import Scenario, blame_named_code
from ...scenario.loading import load_scenario

SOURCE, RELAY, DESTINATION = "PT0", "ST0", "PR0"
HOPS = ((SOURCE, DESTINATION), (SOURCE, RELAY), (RELAY, DESTINATION))
"""The direct link, the first hop and the second."""
BAND = 0
USUAL_PACKET_BYTES, MIN_PACKET_BYTES = 64, 8
_MAX_SYMBOLS = 200_000


def _one_packet(rate: Rate, size: int | None, largest: int) -> SlotFormat:
    """The shortest slot that holds a packet of this size."""
    if size is not None and not (isinstance(size, int) and MIN_PACKET_BYTES <= size <= largest):
        raise InputError(f"--packet-bytes should be from {MIN_PACKET_BYTES} to {largest} at {rate.name}, not {size}")
    payload_bytes = size or min(USUAL_PACKET_BYTES, largest)

    def carried(symbols: int) -> int:
        return sum(SlotFormat(symbols, rate).packet_bytes)

    most = 1024
    while carried(most) < payload_bytes:
        most *= 2
    slot = SlotFormat(bisect_left(range(most), payload_bytes, lo=MIN_SLOT_SYMBOLS, key=carried), rate)
    if size and slot.packet_bytes != (size,):
        raise InputError(
            f"--packet-bytes: no slot at {rate.name} holds just {size}; the next is {carried(slot.symbols)}"
        )
    return slot


class LinkPlan:
    """A batch is a beacon, a sounding from each sender, and a frame for each packet.

    The relay takes part if the scenario has a secondary. On radios it forwards some frames late, so that no air time
    is lost to the turnaround; unless ``pipelined``, each frame waits that out.
    """

    def __init__(self, scenario: Scenario, packets: Packets, pipelined: bool = False) -> None:
        # The rate is fixed here, so the code keeps its whole ladder.
        self.plan = plan = Plan(load_scenario(scenario, {"modem.rate": "auto"}))
        try:
            self.rate = plan.phy.code.rate_named(packets.rate)
        except ValueError as error:
            raise InputError(f'--rate: {error}, with modem.code = "{plan.phy.code.name}"') from None
        self.slot = _one_packet(self.rate, packets.size, plan.phy.code.modcods[self.rate.index].packet_bytes)
        self.packet_bytes = self.slot.packet_bytes[0]
        self.threshold_db = plan.phy.code.outage_threshold_db(self.rate, self.packet_bytes)
        self.relay = self._relay(scenario) if plan.secondaries else None
        self.hops = HOPS if self.relay else HOPS[:1]
        self.nodes = (SOURCE, DESTINATION, RELAY) if self.relay else (SOURCE, DESTINATION)
        self.turnaround = turnaround = turnaround_samples(scenario)

        self.beacon = PacketFormat(PACKET_CODE.rates[0], 4, searchable=True)
        self.beacon_length = self.beacon.samples + 2 * GUARD
        sounding = len(plan.phy.pilot(SOURCE).samples) + 2 * GUARD
        # A searcher has the beacon up to two of its lengths after its start.
        first = Window(2 * self.beacon_length + turnaround, sounding)
        self.soundings = {SOURCE: first, RELAY: first.after(sounding)}
        self._source = Window(first.end + sounding, self.slot.samples + 2 * GUARD)
        relayed = self.relay.samples + 2 * GUARD if self.relay else 0
        gap = turnaround if self.relay and not pipelined else 0
        self.frame = self._source.length + gap + relayed
        self.delay = math.ceil(turnaround / self.frame) if self.relay and pipelined else 0
        self._relayed = Window(self._source.end + gap + self.delay * self.frame, relayed)

    def _relay(self, scenario: Scenario) -> Relay:
        if scenario.relay.chooses and scenario.relay.protocol != "af":
            raise InputError('a link test has no market to choose "best"; name the protocols, and --set relay.tau=0.5')
        tau = self.plan.phy.scheme.tau
        symbols = round(self.slot.symbols * (1 - tau) / tau)
        if not MIN_SLOT_SYMBOLS <= symbols <= _MAX_SYMBOLS:
            raise InputError(
                f"relay.tau = {tau:g} gives the relay {symbols:,} symbols for a packet of {self.rate.name}; "
                f"it needs {MIN_SLOT_SYMBOLS} to {_MAX_SYMBOLS:,}"
            )
        with blame_named_code(scenario):
            return self.plan.phy.scheme.relay(self.slot, symbols, self.plan.phy.scheme.fixed_setting(self.rate))

    def source_window(self, packet: int) -> Window:
        return self._source.after(packet * self.frame)

    def relay_window(self, packet: int) -> Window:
        return self._relayed.after(packet * self.frame)

    def end(self, batch: Batch) -> int:
        return self.source_window(batch.count + self.delay).at

    def mark(self, batch: Batch) -> bytes:
        """The beacon's payload."""
        return blake2s(f"link {self.plan.seed} {batch.number}".encode(), digest_size=4).digest()

    def payload(self, batch: Batch, packet: int) -> bytes:
        """The test pattern, which the destination knows too, as a bit error tester's does."""
        return shake_128(f"link {self.plan.seed} {batch.number} {packet}".encode()).digest(self.packet_bytes)
