"""What all nodes agree on before a run. Nothing in it tells where nodes are or what their links are like."""

from ..common.blame import users_code
from ..common.errors import InputError
from ..control_channel.seal import Seal
from ..scenario.keys import Scenario, blame_named_code
from ..scenario.network import receiver_of
from ..traffic.flow import Flow
from ..traffic.kinds import flow_class
from ..traffic.tun import usual_age_ms
from .behaviour import load_behaviours
from .phy import Phy
from .receiver import ControlLink
from .schedules.continuous import ContinuousSchedule
from .schedules.paper import PaperSchedule
from .schedules.schedule import Needs, Schedule
from .trading import Trading

MAX_PRIMARIES, MAX_SECONDARIES = 16, 32
MAX_MESSAGE_BYTES = 1000
SCHEDULES: dict[str, type[Schedule]] = {"paper": PaperSchedule, "continuous": ContinuousSchedule}


def make_flows(scenario: Scenario) -> dict[str, Flow]:
    """By sender. Making a flow opens nothing."""
    flows = {}
    for sender, section in scenario.traffic.items():
        kind = section.kind or ("tun" if section.tun_in else "") or ("udp" if section.file is None else "file")
        options = section.model_dump(exclude={"kind", "options"}, exclude_none=True) | (section.options or {})
        if section.tun_in:
            options.setdefault("max_age_ms", usual_age_ms(scenario.air.turnaround_ms))
        flows[sender] = flow_class(kind, sender)(sender, receiver_of(sender), options)
        flows[sender].run_seed = scenario.seed
    return flows


class Plan:
    """The whole of it, for hosts and for scoring. A role is handed only the parts that it needs.

    ``key`` signs the control packets. Without one it derives from the seed, which suits simulation only.
    """

    def __init__(
        self,
        scenario: Scenario,
        key: bytes | None = None,
    ) -> None:
        self.primaries, self.secondaries = scenario.network.primaries, scenario.network.secondaries
        if self.primaries > MAX_PRIMARIES or self.secondaries > MAX_SECONDARIES:
            raise InputError(
                f"network.primaries = {self.primaries}, network.secondaries = {self.secondaries}: radios handle up "
                f"to {MAX_PRIMARIES} and {MAX_SECONDARIES}; for larger markets use `match` or `sweep --level model`"
            )
        self.seed, self.epochs, control = scenario.seed, scenario.epochs, scenario.control
        self.powers_db = scenario.network.power_db
        self.outage_bps = scenario.scoring.outage_bps or scenario.air.symbol_rate / 10
        seal = Seal(key or f"simulation {self.seed}".encode())
        self.control = ControlLink(seal, control.transport == "zmq", control.extra_loss, self.seed)
        with blame_named_code(scenario):
            self.phy = Phy(scenario)
            self.market = Trading(scenario, self.phy)
            self.flows, self.behaviours = make_flows(scenario), load_behaviours(scenario)
        self.schedule = SCHEDULES[control.schedule](scenario, self._needs())
        self.frames, self.band_rate = self.schedule.frames, self.schedule.band_rate
        self.control_band = self.schedule.control_band

    def _needs(self) -> Needs:
        feedback_bytes = {sender: flow.feedback_bytes for sender, flow in self.flows.items()}
        needs, algorithm = (
            Needs(len(self.phy.pilot("PT0").samples), feedback_bytes=feedback_bytes, spreads=self.phy.predicts),
            self.market.algorithm,
        )
        # Where nothing is negotiated, the algorithm has no say in any wait.
        if not self.secondaries:
            return needs
        with users_code(f"algorithm {self.market.terms.algorithm}", algorithm):
            message_bytes = int(algorithm.message_bytes(self.primaries, self.secondaries))
        return needs._replace(message_bytes=min(max(message_bytes, 1), MAX_MESSAGE_BYTES), hub=algorithm.uses_hub)

    @property
    def look_back(self) -> int:
        """How many samples into the past a role may listen: a relay by its delay, a searcher by its longest packets."""
        return (self.frames.delay + 2) * self.frames.length + 4 * self.phy.lone.samples + 2 * self.schedule.turnaround
