"""A recorded run as a world: its own records, with the estimates and the bits that today's receiver finds."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

from ...estimation import RunningAverage
from ...nodes.events import Arrived, SlotMeasured
from ...nodes.journal import JOURNAL
from ...nodes.plan import Plan
from ...nodes.receiver import digest_of
from ...results.details import RunDetails
from ...results.epoch_events import EpochEvents
from ...results.events import Described, Started
from ...results.experiment import Experiment
from ...results.explain.differences import Differences
from ...results.record import EpochRecord, UserRecord
from ...results.scoring.breakdown import as_rate
from ...results.scoring.delivery import slot_figures
from ...results.scoring.flows import FlowScorer
from ...results.store import read_info, read_records
from ...scenario.keys import Scenario
from ...scenario.network import receiver_of, sender_of
from ...traffic.flow import Flow, Unpacker, unpacked
from ..runner import World
from .reach import Reach
from .windows import Heard, Stream

_MOST_UNARRIVED = 1 << 16


class IqReplay(World):
    """``averages_anew``: the scenario asks for other running averages than the recorded ones."""

    def __init__(self, run: Path, scenario: Scenario, reach: Reach, averages_anew: bool) -> None:
        self._run, self._reach, self._averages_anew, info = run, reach, averages_anew, read_info(run)
        self._details, self.label = info.get("details", {}), f"replayed IQ of a run that was {info.get('world')}"
        # Without its size, nobody could tell whether a file has come whole.
        sizes = self._details.get("file_bytes", {})
        traffic = {sender: flow for sender, flow in scenario.traffic.items() if not flow.file or sender in sizes}
        self.scenario = scenario.model_copy(update={"traffic": traffic})
        self.plan, self._differences = Plan(self.scenario), Differences()
        self._averages = defaultdict[str, RunningAverage](lambda: RunningAverage(scenario.estimation.window))
        self._flows = {sender: FlowScorer(flow) for sender, flow in self.plan.flows.items()}
        self._unarrived = defaultdict[str, Counter[str]](Counter)

    def flow_ends(self, flow: Flow) -> tuple[bool, bool]:
        """The data comes out of the recording. No sink that belongs to a radio is opened."""
        return False, flow.at_controller

    def run(self, experiment: Experiment) -> None:
        details, flows, differences = self._details, experiment.gateway.flows, self._differences
        keys = ("positions", "timekeeper", "shared_clocks", "file_bytes", "baselines")
        kept = cast(RunDetails, {key: details[key] for key in keys if key in details})
        experiment.hear(Described(kept | {"replay_of": str(self._run)}))
        experiment.remark(*filter(None, [self._reach.note]))
        for sender, flow in flows.items():
            flow.size = details.get("file_bytes", {}).get(sender, flow.size)
        unpackers, streams = {sender: flow.unpacker() for sender, flow in flows.items()}, dict[str, Stream]()
        with ExitStack() as files:
            # A replay that stops also says what differed until then.
            files.callback(lambda: experiment.remark(*differences.notes(bool(flows))))
            files.callback(lambda: experiment.hear(Described({"replay_differences": differences.details()})))
            experiment.hear(Started(self.label))
            for mark, record in zip(self._reach.marks, read_records(self._run), strict=False):
                heard = defaultdict[str, Heard](Heard)
                for name, lines in mark["events"].items():
                    if name not in streams:
                        streams[name] = Stream(self._run / "iq" / (name + JOURNAL), self.plan.phy, files)
                        # A receiver that starts again remembers nothing.
                        if (sender := sender_of(role := streams[name].role)) in flows and sender != role:
                            unpackers[sender] = flows[sender].unpacker()
                    streams[name].read(record, lines, heard[streams[name].role])
                differences.damaged.update({role: one.damaged for role, one in heard.items()})
                differences.unchecked += sum(one.unchecked for one in heard.values())
                self._estimate(record, heard)
                for kind, users in (("PT", record["primaries"]), ("ST", record["secondaries"])):
                    for sender, user in ((f"{kind}{n}", user) for n, user in enumerate(users)):
                        payloads = self._delivered(sender, heard, all(one.has_digests for one in streams.values()))
                        self._amend(user, receiver_of(sender), heard[receiver_of(sender)].slots, payloads)
                        if sender in flows:
                            self._deliver(
                                experiment, record, sender, unpackers[sender], payloads, heard[receiver_of(sender)].late
                            )
                if "outage_bps" in record:
                    record["outage_bps"] = self.plan.outage_bps
                experiment.add(record)

    def _estimate(self, record: EpochRecord, heard: Mapping[str, Heard]) -> None:
        """``effective_snr_db`` is what the node acted on, so it stays."""
        for old in record["estimates"]:
            new = heard[old["rx"]].estimates.get((old["tx"], old["band"], bool(old.get("back_off_db"))))
            if new is None or old["snr_db"] is None:
                continue
            self._averages[link := f"{old['tx']}-{old['rx']} on band {old['band']}"].add(new.snr_db)
            if self._differences.estimate(link, new.snr_db - old["snr_db"]) or self._averages_anew:
                mean_db = self._averages[link].mean_db
                old["mean_snr_db"] = mean_db and round(mean_db, 2)
            old["snr_db"], old["std_db"], old["bound"] = new.snr_db, round(new.std_db, 3), new.bound

    def _delivered(self, sender: str, heard: Mapping[str, Heard], has_digests: bool) -> list[bytes]:
        """Those sent in this epoch or the last, or with retries in any. Without digests, a good CRC has to do."""
        fresh, earlier, delivered = heard[sender].sent, self._unarrived[sender], []
        for payload in heard[receiver_of(sender)].payloads:
            pool = fresh if fresh[digest := digest_of(payload)] else earlier
            if pool[digest] > 0 or not has_digests:
                pool[digest] -= has_digests
                delivered.append(payload)
        kept = (earlier + fresh).items() if self.plan.phy.retries else fresh.items()
        self._unarrived[sender] = Counter(dict(list(kept)[-_MOST_UNARRIVED:]))
        return delivered

    def _amend(self, user: UserRecord, receiver: str, slots: list[SlotMeasured], payloads: list[bytes]) -> None:
        """Of the figures that the record has."""
        bits, more_packets = 8 * sum(map(len, payloads)), len(payloads) - user.get("packets_delivered", 0)
        self._differences.bits(receiver, more_bits := bits - user.get("delivered_bits", 0))
        governed_bits = max(bits - user.get("opening_bits", 0), 0)
        new: UserRecord = {
            "delivered_bits": bits,
            "delivered_rate": as_rate(self.plan, governed_bits, user.get("frames", self.plan.frames.count)),
            "packets_delivered": len(payloads),
            "packets_lost": max(user.get("packets_lost", 0) - more_packets, 0),
            "lost_bits": user.get("lost_bits", 0) - more_bits,
            **slot_figures(slots, bool(user.get("packets_sent"))),
        }
        if user["mode"] == "direct":
            new["direct_bits"], new["direct_rate"] = bits, new["delivered_rate"]
        user.update(cast(UserRecord, {key: value for key, value in new.items() if key in user}))
        if more_bits > 0:
            user.pop("shortfall", None)

    def _deliver(
        self,
        experiment: Experiment,
        record: EpochRecord,
        sender: str,
        unpacker: Unpacker,
        payloads: list[bytes],
        late: set[bytes],
    ) -> None:
        events = EpochEvents()
        if pieces := [piece for payload in payloads for _, piece in unpacked(unpacker, payload, payload in late)]:
            size = sum(len(data) for _, data in pieces)
            events.add(arrived := Arrived(sender, pieces, size=size, node=receiver_of(sender), epoch=record["epoch"]))
            experiment.gateway.hear(arrived)
        # What the sender counted is in no window.
        told: Any = record.get("flows", self._details.get("traffic", {})).get(sender, {})
        counts, sent = (
            experiment.gateway.flows[sender].counts,
            sum(told.get(key, 0) for key in ("delivered", "lost", "under_way")),
        )
        counts["sent"], counts["dropped"] = max(sent, counts["delivered"]), told.get("dropped", 0)
        if "flows" in record:
            now: Any = self._flows[sender].close(events, record["time_s"])
            told |= {key: now[key] for key in ("delivered", "delivered_bytes") if key in told}
            told["lost"] = max(sent - now["delivered"] - told.get("under_way", 0), 0)
