"""The controller's loop in a run."""

import logging
import time
from base64 import b64encode
from collections import Counter, defaultdict, deque

from ..config.names import TIMEKEEPER
from ..errors import RunError
from ..logs import STATUS
from ..results.experiment import Experiment
from ..results.notes import Burst
from .deadlines import SIGNAL_PROCESSING, STALL
from .fleet import Fleet, failure
from .line import Message

TIMEKEEPER_PATIENCE_S = 120.0
_REMIND_S = 10.0
_KEPT_EPOCHS = 64
_MENDS = {
    SIGNAL_PROCESSING: "raise air.turnaround_ms, or lower frame.symbols",
    STALL: "raise air.turnaround_ms, or close other programs",
}

_log = logging.getLogger(__name__)


class _RadioAccount:
    """One radio's counts and figures, over all the lives of its process."""

    def __init__(self) -> None:
        self.faults, self.missed = Counter[str](), Counter[str]()
        self.figures: dict[str, float | None] = {}
        self._earlier_faults, self._earlier_missed, self._earlier_figures = Counter[str](), Counter[str](), {}

    def hear(self, health: Message) -> None:
        self.faults = self._earlier_faults + Counter(health["faults"])
        self.missed = self._earlier_missed + Counter(health["missed"])
        self.figures = dict(health["figures"])
        for key, worse in (("least_slack_ms", min), ("worst_stall_ms", max)):
            known = [one[key] for one in (self.figures, self._earlier_figures) if one.get(key) is not None]
            self.figures[key] = worse(known, default=None)  # pyright: ignore

    def count(self, fault: str) -> None:
        self.faults[fault] += 1
        self._earlier_faults[fault] += 1

    def end_life(self) -> None:
        self.count("process_losses")
        self._earlier_faults, self._earlier_missed = Counter(self.faults), Counter(self.missed)
        self._earlier_figures = self.figures


class Watch:
    """Feeds the radios' reports to the experiment, and knows when nothing more can come for an epoch."""

    def __init__(self, roles: dict[str, list[str]], fleet: Fleet, experiment: Experiment) -> None:
        self._roles, self._fleet, self._experiment = roles, fleet, experiment
        self._keeper = next(name for name in roles if TIMEKEEPER in roles[name])
        self._begun = self._over = self._overdue = -1
        # The epoch in which each role is taking part.
        self._busy: dict[str, int] = {}
        self._bursts: list[Burst] = []
        # The latest epochs in which each ST served a commit, and in which each PT is known to have sent one.
        self._served: defaultdict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_KEPT_EPOCHS))
        self._committed: defaultdict[str, deque[int]] = defaultdict(lambda: deque(maxlen=_KEPT_EPOCHS))
        self._going: set[str] = set()
        self._keeper_started = self._keeper_given_up = False
        self._reminders = 0
        self._keeper_lost_at: float | None = None
        self._accounts = {name: _RadioAccount() for name in roles}

    def begin(self, states: dict[str, Message]) -> None:
        """Takes each radio's "ready"."""
        self._experiment.details["radios"] = {}
        for radio, ready in states.items():
            self._describe(radio, ready)

    def finish(self) -> None:
        """Takes what the radios said as they stopped."""
        for event in self._fleet.events(0):
            if event["kind"] in ("health", "unsilenced"):
                self._take(event)
            elif event["kind"] == "gone" and not event["clean"] and self._finished:
                self._lose(event["radio"], event["cause"])
        for radio, account in self._accounts.items():
            for cause, count in account.missed.items():
                self._experiment.notes.append(
                    f"{radio} missed {count:,} deadline{'s' * (count > 1)} because of {cause}; "
                    f"{_MENDS.get(cause, 'make it quicker, or raise air.turnaround_ms')}."
                )

    @property
    def _finished(self) -> bool:
        return self._experiment.epoch >= self._experiment.plan.epochs

    def _describe(self, radio: str, ready: Message) -> None:
        described = {"roles": self._roles[radio], "pid": ready["pid"], **ready["readback"]}
        self._experiment.details["radios"][radio] = described
        self._publish(radio)

    def _publish(self, radio: str) -> None:
        experiment, account = self._experiment, self._accounts[radio]
        experiment.faults[radio] = dict(account.faults)
        figures = {**account.figures, "missed_deadlines": dict(account.missed)}
        if radio in experiment.details.get("radios", ()):
            experiment.details["radios"][radio] |= figures
        if experiment.watched:
            experiment.note({"kind": "timing", "node": radio, "epoch": experiment.epoch, "figures": figures})

    def run(self) -> None:
        experiment = self._experiment
        for radio in self._roles:
            if radio != self._keeper:
                self._go(radio)
        awaited = set(self._roles) - {self._keeper}
        while experiment.epoch < experiment.plan.epochs:
            for event in self._fleet.events():
                awaited -= {event["radio"]} if event["kind"] in ("going", "gone") else set()
                self._take(event)
            if not awaited and not self._keeper_started and self._keeper_lost_at is None:
                # Last, so that everybody hears the first beacon.
                self._go(self._keeper)
            self._pass_on_data(self._going)
            while self._nothing_more_for(experiment.epoch):
                self._judge_bursts(experiment.epoch)
                experiment.close_epoch()
            if self._keeper_lost_at is not None and not self._finished:
                self._await_keeper(time.monotonic() - self._keeper_lost_at)

    def _await_keeper(self, waited_s: float) -> None:
        if self._keeper_given_up or waited_s > TIMEKEEPER_PATIENCE_S:
            raise RunError(f"the timekeeper's radio, {self._keeper}, did not come back; the run is cut short")
        reminders, self._reminders = self._reminders, int(waited_s / _REMIND_S)
        if self._reminders > reminders:
            STATUS.info("No epoch begins without the timekeeper's radio, %s; waiting for it.", self._keeper)

    def _nothing_more_for(self, epoch: int) -> bool:
        if epoch >= self._experiment.plan.epochs or epoch > self._over:
            return False
        laggards = [role for role, at in self._busy.items() if at == epoch]
        if laggards and epoch <= self._overdue:
            _log.info("Epoch %d closes without %s, which has not finished it.", epoch, ", ".join(laggards))
        return not laggards or epoch <= self._overdue

    def _judge_bursts(self, epoch: int) -> None:
        """An ST may have served a PT whose own account was lost with its host. Then nobody can say what it leased."""
        due, self._bursts = ([b for b in self._bursts if (b.epoch <= epoch) == now] for now in (True, False))
        for burst in due:
            served = burst.epoch in self._served[burst.node] and burst.start >= self._experiment.plan.schedule.rounds_at
            if served and burst.epoch not in self._committed[f"PT{burst.band}"]:
                radio = next(name for name, roles in self._roles.items() if burst.node in roles)
                self._accounts[radio].count("unjudged_bursts")
            else:
                self._experiment.burst(burst)

    def _go(self, radio: str) -> None:
        if self._begun + 1 < self._experiment.plan.epochs:
            self._fleet.tell(radio, "go", first_epoch=self._begun + 1)
            self._pass_on_data({radio}, fresh=True)
        if radio == self._keeper:
            self._keeper_started, self._keeper_lost_at = True, None

    def _pass_on_data(self, radios: set[str], fresh: bool = False) -> None:
        for radio in radios:
            for role in self._experiment.plan.carriers.keys() & self._roles[radio]:
                for item in self._experiment.intake(role, fresh):
                    self._fleet.tell(radio, "data", role=role, data=b64encode(item).decode())

    def _take(self, event: Message) -> None:
        experiment, radio = self._experiment, event["radio"]
        match event["kind"]:
            case "note":
                self._follow(event["event"])
                experiment.note(event["event"])
            case "burst":
                self._bursts.append(Burst(*event["burst"]))
            case "over":
                self._over = max(self._over, event["epoch"])
            case "overdue":
                self._overdue = max(self._overdue, event["epoch"])
            case "health":
                self._accounts[radio].hear(event)
                self._publish(radio)
            case "unsilenced":
                self._accounts[radio].count("silence_failures")
                self._publish(radio)
                experiment.notes.append(f"{event['message']}.")
            case "step":
                STATUS.info("%s is starting again: %s.", radio, event["step"])
            case "spectrum":
                experiment.note(event | {"node": radio, "epoch": experiment.epoch})
            case "going":
                self._going.add(radio)
            case "ready":
                self._describe(radio, event)
                experiment.notes.append(f"{radio} came back after epoch {self._begun} had begun.")
                STATUS.info("%s", experiment.notes[-1])
                self._go(radio)
            case "failed" if event["fatal"]:
                raise failure(event)
            case "failed":
                experiment.notes.append(f"In epoch {experiment.epoch}: {event['message']}.")
                _log.warning("%s", experiment.notes[-1])
            case "gone":
                self._lose(radio, event["cause"])
                self._keeper_given_up |= event["for_good"] and radio == self._keeper

    def _follow(self, note: Message) -> None:
        if note["kind"] == "begin" or note.get("state") == "locked":
            self._begun = max(self._begun, note["epoch"])
        if note["kind"] in ("serving", "committed"):
            (self._served if note["kind"] == "serving" else self._committed)[note["node"]].append(note["epoch"])
        if note["kind"] == "sync" and note["state"] != "searching":
            self._busy[note["node"]] = note["epoch"]
        elif note["kind"] in ("sync", "done"):
            self._busy.pop(note["node"], None)

    def _lose(self, radio: str, cause: str) -> None:
        experiment = self._experiment
        experiment.notes.append(f"{radio} was lost in epoch {experiment.epoch}: {cause}.")
        _log.warning("%s", experiment.notes[-1])
        self._accounts[radio].end_life()
        self._publish(radio)
        self._going.discard(radio)
        for role in self._roles[radio]:
            self._busy.pop(role, None)
        if radio == self._keeper:
            self._over, self._keeper_lost_at = self._begun, self._keeper_lost_at or time.monotonic()
