"""A failure in a user's code is named with its key or node, whichever seam it came through."""

import json
import re

import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.matching import AlgorithmError
from relaylab.testbed import RunError

pytestmark = pytest.mark.usefixtures("no_charts")

CODE = """
from outside.toy_flow import Readings
from outside.toy_relay import Selection

from relaylab.matching import Agent, Algorithm, MarketError, MarketTerms, Peer, load_algorithm

class Babbler(Agent):
    settled, lease = True, None
    def start(self):
        return [(Peer("secondary", 0), b"\\x01")]
    def receive(self, peer, message):
        return []
    def absent(self, peer):
        return []

class Garbled(Algorithm):
    def primary(self, view, memory):
        return Babbler()
    def secondary(self, view, memory):
        return load_algorithm("paper", MarketTerms()).secondary(view, memory)

class Refusing(Garbled):
    def primary(self, view, memory):
        raise MarketError("no such contract")

class Choosy(Selection):
    def choose(self, *links):
        return 1 / 0

class Sinkless(Readings):
    def open_sink(self, folder):
        raise KeyError("the real cause")
    def result(self):
        return self.never_set
"""


@pytest.mark.parametrize(
    ("key", "name", "cause"),
    [
        ("market.algorithm", "Garbled", "failed on ST0 in epoch 0: MessageError: a message holds 1 where"),
        ("market.algorithm", "Refusing", r"failed on PT0 in epoch 0: MarketError: no such contract \(.*line 24\)"),
        ("relay.protocol", "Choosy", r"failed with ZeroDivisionError: division by zero \(.*line 28\)"),
        ("traffic.PT0.kind", "Sinkless", r"failed with KeyError: 'the real cause' \(.*line 32\)"),
    ],
)
def test_the_error_and_the_run_folder_name_the_cause(key, name, cause, tmp_path):
    (file := tmp_path / "mine.py").write_text(CODE)
    settings = TWO_RELAYS | {key: f"{file}:{name}"} | ({"traffic.PT0.options.count": 5} if "traffic" in key else {})
    # A scheme's choice is first asked for by the market, which prices it.
    with pytest.raises(AlgorithmError if name == "Choosy" else RunError, match=f"{name} {cause}"):
        simulate(tmp_path, settings, epochs=1)
    (info,) = tmp_path.glob("*/run.json")
    assert re.search(cause, json.loads(info.read_text())["cause"])
