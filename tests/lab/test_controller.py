"""The controller's loop on scripted reports: no radios, no processes and no wall clock."""

from collections import deque

import pytest

from relaylab.lab.controller.controller import TIMEKEEPER_PATIENCE_S, Controller
from relaylab.lab.controller.fleet import Gone, News
from relaylab.lab.messages.commands import Go, TakeData
from relaylab.lab.messages.reports import Failed, Figures, Going, HealthReport, Over, Radiated, Ready, Told
from relaylab.nodes.events import Began, Committed, Done, Serving, Synced
from relaylab.nodes.host.gateway import Gateway
from relaylab.nodes.plan import Plan
from relaylab.results.epoch_events import Burst
from relaylab.results.events import Described, FaultsCounted, Remarked
from relaylab.results.experiment import Experiment
from relaylab.results.scoring.scorer import Scorer
from relaylab.scenario.network import TIMEKEEPER
from relaylab.testbed import InputError, RunError, load_scenario

ROLES = {"a": ["PT0", TIMEKEEPER], "b": ["ST0"], "c": ["PR0", "SR0"]}
READY = Ready(1, {"model": "scripted"})


class Script:
    """The fleet, the clock and a listener."""

    def __init__(self, folder, settings=()):
        plan = Plan(scenario := load_scenario("small", settings, epochs=3))
        self.come, self.told, self.events, self.records, self.now = deque(), [], [], [], 0.0
        self.experiment = Experiment(plan, folder, Scorer(plan, lambda *link: None), Gateway(scenario), [self])
        self.controller = Controller(ROLES, self, self.experiment, lambda: self.now)
        self.controller.begin(dict.fromkeys(ROLES, READY))

    def tell(self, radio, command):
        self.told.append((radio, command))

    def news(self, timeout_s=0):
        while self.come:
            yield self.come.popleft()

    def hear(self, event):
        self.events.append(event)

    def epoch(self, record):
        self.records.append(record)

    def say(self, radio, *reports):
        self.come += [News(radio, Told(one) if hasattr(one, "incarnation") else one) for one in reports]
        self.controller.step()

    def all(self, kind, node=None):
        return [event for event in self.events if isinstance(event, kind) and node in (None, event.node)]


@pytest.fixture
def lab(tmp_path):
    script = Script(tmp_path)
    script.say("b", Going())
    script.say("c", Going())
    script.say("a", Going(), Began(node=TIMEKEEPER))
    return script


def test_the_timekeeper_starts_once_every_other_radio_is_going_or_gone(tmp_path):
    lab = Script(tmp_path)
    lab.say("b", Going())
    assert lab.told == [("b", Go(0)), ("c", Go(0))]
    lab.say("c", Gone("unplugged"))
    lab.say("b")
    assert lab.told[2:] == [("a", Go(0))]


@pytest.mark.parametrize(
    "last_word",
    [Done(3, node="ST0"), Synced("searching", node="ST0"), Gone("unplugged"), Over(0, overdue=True)],
    ids=["done", "lost the beacon", "gone", "overdue"],
)
def test_an_epoch_waits_for_a_role_that_is_in_it(lab, last_word):
    lab.say("b", Synced("locked", node="ST0"))
    lab.say("a", Over(0))
    assert lab.records == []
    lab.say("b", last_word)
    assert [record["epoch"] for record in lab.records] == [0]


def test_no_epoch_closes_before_it_is_over_nor_after_the_last(lab):
    lab.say("b", Synced("locked", node="ST0"), Done(3, node="ST0"))
    assert lab.records == []
    lab.say("a", Over(7))
    assert [record["epoch"] for record in lab.records] == [0, 1, 2]


def test_a_radio_that_comes_back_joins_the_next_epoch(lab):
    lab.say("b", Gone("unplugged"))
    lab.say("a", Began(node=TIMEKEEPER, epoch=1))
    lab.say("b", READY)
    assert lab.told[-1] == ("b", Go(2))
    assert [event.text for event in lab.all(Remarked)] == [
        "b was lost in epoch 0: unplugged.",
        "b came back after epoch 1 had begun.",
    ]


def test_a_radio_can_come_back_before_the_first_epoch(tmp_path):
    lab = Script(tmp_path)
    lab.say("b", Gone("unplugged"), READY)
    assert lab.told[-1] == ("b", Go(0)) and lab.all(Remarked)[-1].text == "b came back before the first epoch."


def test_the_timekeeper_is_waited_for_just_so_long(lab):
    lab.say("a", Gone("unplugged"))
    assert len(lab.records) == 1
    lab.now = TIMEKEEPER_PATIENCE_S
    lab.say("b")
    lab.now += 1
    with pytest.raises(RunError, match="the timekeeper's radio, a, did not come back"):
        lab.say("b")


def test_only_a_fatal_failure_ends_the_run(lab):
    lab.say("b", Failed("its cable is loose", fatal=False))
    assert lab.all(Remarked)[-1].text == "In epoch 0: its cable is loose."
    with pytest.raises(InputError, match="no such antenna"):
        lab.say("b", Failed("no such antenna", 2))


def test_counts_and_the_worst_figures_outlast_a_process(lab):
    lab.say("b", HealthReport({"overflows": 1}, Figures(9.0, 20.0, 70.0, 0.5, 0.1), {}))
    lab.say("b", HealthReport({"overflows": 2}, Figures(4.0, 20.0, 70.0, 0.5, 0.1), {"signal processing": 1}))
    lab.say("b", Gone("killed"), READY)
    lab.say("b", HealthReport({"overflows": 3}, Figures(6.0, 30.0, 10.0, 0.5, 0.2), {"signal processing": 1}))
    assert lab.all(FaultsCounted, "b")[-1].faults == {"overflows": 5, "process_losses": 1}
    described = lab.all(Described)[-1].details["radios"]["b"]
    assert [described[f"{key}_ms"] for key in ("least_slack", "typical_slack", "worst_stall")] == [4.0, 30.0, 70.0]
    lab.controller.finish()
    assert lab.all(Remarked)[-1].text.startswith("b missed 2 deadlines because of signal processing")


@pytest.mark.parametrize(("commit_known", "violations", "unjudged"), [(True, 1, 0), (False, 0, 1)])
def test_a_burst_is_judged_only_if_the_primarys_account_came(lab, commit_known, violations, unjudged):
    start = lab.experiment.plan.schedule.negotiation(0).at + 1
    if commit_known:
        lab.say("a", Committed(None, None, 1, node="PT0"))
    lab.say("b", Serving(None, node="ST0"), Radiated(Burst("ST0", 0, 0, start, start + 1000)))
    lab.say("a", Over(0))
    assert lab.records[0]["lease_violations"] == violations
    assert lab.all(FaultsCounted, "b")[-1].faults.get("unjudged_bursts", 0) == unjudged


def test_a_file_goes_to_its_senders_radio_alone(tmp_path):
    (file := tmp_path / "note.txt").write_bytes(b"relay" * 100)
    lab = Script(tmp_path, {"traffic.ST0.file": str(file)})
    lab.say("b", Going())
    data = [(radio, command) for radio, command in lab.told if isinstance(command, TakeData)]
    assert {(radio, command.role) for radio, command in data} == {("b", "ST0")}
    assert b"".join(command.data for _, command in data) == b"relay" * 100
