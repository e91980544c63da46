"""What all nodes agree on before a run. Nothing in it tells where nodes are or what their links are like."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ...control_channel.seal import Seal
from ...estimation import PilotEstimator, pilot_symbols
from ...matching import load_algorithm
from ...matching.blame import users_code
from ...modem import PULSE, RATES, SAMPLES_PER_SYMBOL, PacketFormat, shape
from ..config.names import kind_and_index
from ..config.scenario import Scenario
from ..errors import InputError
from .behaviour import load_behaviours
from .blame import blame_named_code
from .flows import make_flows
from .pricing import rate_model
from .rates import ModemSettings
from .relays.scheme import load_scheme
from .schedule import Schedule

MAX_PRIMARIES, MAX_SECONDARIES = 16, 32
MAX_MESSAGE_BYTES = 1000
# The widest carrier offset, in cycles a sample, that one search covers.
SEARCH_WIDTH = 0.125
# The carrier error, in cycles a sample, that is left once a node has heard the epoch's beacon.
RESIDUAL_CFO = 0.001
# Radios that were started together are all listening after this long.
_START_UP_S = 0.02
_MAX_SEARCHES = 8
_LONE_PAYLOAD_BYTES = 32


@lru_cache(maxsize=128)
def _pilot(sender: str, count: int) -> tuple[NDArray[np.complex64], PilotEstimator, NDArray[np.complex64]]:
    kind, index = kind_and_index(sender)
    symbols = pilot_symbols(count, 2 * index + (kind == "ST"))
    return shape(symbols), PilotEstimator(symbols, PULSE, SAMPLES_PER_SYMBOL), symbols


class Plan:
    """``key`` signs the control packets. Without one it derives from the seed, which suits simulation only.

    A commit's rate is an index into the ladder of ``code``, which is that of the data slots.
    """

    def __init__(self, scenario: Scenario, key: bytes | None = None) -> None:
        self.primaries, self.secondaries = scenario.network.primaries, scenario.network.secondaries
        if self.primaries > MAX_PRIMARIES or self.secondaries > MAX_SECONDARIES:
            raise InputError(
                f"network.primaries = {self.primaries}, network.secondaries = {self.secondaries}: radios handle up "
                f"to {MAX_PRIMARIES} and {MAX_SECONDARIES}; for larger markets use `match` or `sweep --level model`"
            )
        self.control_band = self.primaries
        self.seed, self.epochs = scenario.seed, scenario.epochs
        self.band_rate = SAMPLES_PER_SYMBOL * scenario.air.symbol_rate
        self.terms, self.relay = scenario.market, scenario.relay
        self.margin_db = scenario.modem.margin_db
        self.extra_loss = scenario.control.extra_loss
        self.version = scenario.control.version
        self.negotiates = self.secondaries > 0 or self.version < 2
        self.outage_bps = scenario.scoring.outage_bps or scenario.air.symbol_rate / 10
        self.wired = scenario.control.transport == "zmq"
        self.average_window = scenario.estimation.window
        self._pilots = scenario.estimation.pilots
        self.key = key
        self.seal = Seal(key or f"simulation {scenario.seed}".encode())
        self.modem = ModemSettings.of(scenario)
        self.corrects_margin = self.version >= 2 and scenario.modem.rate == "auto"
        with blame_named_code(scenario):
            self.code, self.scheme = self.modem.code, load_scheme(self.relay, self.modem.code)
            self.rates = rate_model(self.terms, self.scheme, self.modem)
            self.flows = make_flows(scenario)
            self.behaviours = load_behaviours(scenario)
        self.usual_pays = {name: float(section.pays) for name, section in scenario.behaviour.items()}
        self.behaviour_code = {name: section.kind for name, section in scenario.behaviour.items()}
        self.algorithm = load_algorithm(self.terms.algorithm, self.terms)
        self.lone = PacketFormat(RATES[0], _LONE_PAYLOAD_BYTES, searchable=True)
        self.searches = self._searches(scenario)

        with users_code(f"algorithm {self.terms.algorithm}", self.algorithm):
            message_bytes = int(self.algorithm.message_bytes(self.primaries, self.secondaries))
        # Where nothing is negotiated, the algorithm has no say in any wait.
        rounds = self.negotiates or self.version < 3
        self.schedule = Schedule(
            scenario,
            len(self.pilot("PT0")),
            min(max(message_bytes, 1), MAX_MESSAGE_BYTES) if rounds else 1,
            self.algorithm.uses_hub and rounds,
            {sender: flow.feedback_bytes for sender, flow in self.flows.items()},
        )
        self.frames = self.schedule.frames

    @property
    def first_beacon(self) -> float:
        """How many samples a timekeeper waits after it has started."""
        return _START_UP_S * self.band_rate + 2 * self.schedule.turnaround

    @property
    def look_back(self) -> int:
        """How many samples into the past a role may listen: a relay by its delay, a searcher by its longest packets."""
        return (self.frames.delay + 2) * self.frames.length + 4 * self.lone.samples + 2 * self.schedule.turnaround

    def pilot(self, sender: str) -> NDArray[np.complex64]:
        return _pilot(sender, self._pilots)[0]

    def pilot_symbols(self, sender: str) -> NDArray[np.complex64]:
        return _pilot(sender, self._pilots)[2]

    def estimator(self, sender: str) -> PilotEstimator:
        return _pilot(sender, self._pilots)[1]

    def _searches(self, scenario: Scenario) -> list[tuple[float, float]]:
        """The centres and half widths of searches that cover the offset between any two oscillators."""
        ppm, air = scenario.channel.oscillator_ppm, scenario.air
        highest_hz = air.carrier_hz + (self.primaries + 1) * air.band_spacing_hz
        widest = (2e-6 * ppm * highest_hz + scenario.channel.doppler_hz) / self.band_rate + 1e-3
        count = math.ceil(widest / SEARCH_WIDTH)
        if count > _MAX_SEARCHES:
            raise InputError(
                f"channel.oscillator_ppm = {ppm:g} at {air.carrier_hz:g} Hz puts radios more than two symbol rates "
                "apart; raise air.symbol_rate or lower air.carrier_hz"
            )
        width = widest / count
        return [((2 * n + 1) * width - widest, width) for n in range(count)]
