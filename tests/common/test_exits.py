"""However a user's code ends, and wherever it is called, the command fails with one line that names it."""

import json
import os
import re
import signal
import sys

import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.scenario.loading import dump_scenario
from relaylab.testbed import load_scenario, match

pytestmark = pytest.mark.usefixtures("no_charts")

# Each place calls `at` with its name, and the one that the environment names ends as that says.
CODE = """
import os, signal, sys
import typer
sys.path.append({tests!r})
from outside.toy_flow import GoBackN, InOrder, Readings
from outside.toy_relay import Repeater, Selection
from relaylab.matching import Agent, Algorithm, MarketTerms, ShannonRates, load_algorithm

def at(place):
    if place == os.environ.get("PLACE"):
        exec(os.environ["ENDING"])

def spied(base, *names):
    def method(name):
        def spy(self, *arguments):
            at(name)
            return getattr(base, name)(self, *arguments)
        return spy
    return type("Spy", (base,), {{name: method(name) for name in names}} | {{"__module__": __name__}})

at("import")

class Player(Agent):
    def __init__(self, agent): self.agent = agent
    def start(self): return at("start") or self.agent.start()
    def receive(self, *what): return at("receive") or self.agent.receive(*what)
    def absent(self, peer): return self.agent.absent(peer)
    settled = property(lambda self: at("settled") or self.agent.settled)
    lease = property(lambda self: at("lease") or self.agent.lease)

class Agents(Algorithm):
    name = property(lambda self: at("name") or "mine")
    def __init__(self, terms): self.paper = at("__init__") or load_algorithm("paper", terms)
    def message_bytes(self, *size): return at("message_bytes") or 32
    def primary(self, *given): return at("primary") or Player(self.paper.primary(*given))
    def secondary(self, *given): return at("secondary") or Player(self.paper.secondary(*given))
    def describe(self, *given): return at("describe") or self.paper.describe(*given)

def function(market):
    return at("function") or []

class Rates:
    def __init__(self): self.shannon = at("__init__") or ShannonRates()
    def direct(self, snr): return at("direct") or self.shannon.direct(snr)
    def own(self, snr): return at("own") or self.shannon.own(snr)
    def relayed(self, *snrs): return at("relayed") or self.shannon.relayed(*snrs)

class Scheme(spied(Selection, "__init__", "rate_model", "rate", "choose", "expected_snr_db")):
    def relay(self, source, symbols, setting):
        return at("relay") or spied(Repeater, "forward", "combine")(source, setting)

class Flow(spied(Readings, "__init__", "open_source", "open_sink", "intake", "deliver", "result", "close")):
    def packer(self): return at("packer") or spied(GoBackN, "offer", "take")()
    def unpacker(self): return at("unpacker") or spied(InOrder, "feedback")()

class CentralFlow(Flow):
    at_controller = True
"""
KEYS = {"Agents": "market.algorithm", "function": "market.algorithm", "Rates": "market.rates"}
KEYS |= {"Scheme": "relay.protocol", "Flow": "traffic.PT0.kind", "CentralFlow": "traffic.PT0.kind"}
# The modem's rates would not ask a scheme for its formula.
ON_SHANNON = TWO_RELAYS | {"market.rates": "shannon"}
IN_MARKETS = {
    "Agents": "import __init__ name primary secondary start receive settled lease describe",
    "function": "function",
    "Rates": "import __init__ direct own relayed",
    "Scheme": "import __init__ rate_model rate",
}
ON_AIR = {
    "Agents": "message_bytes",
    "Scheme": "choose relay forward combine expected_snr_db",
    "Flow": "import __init__ open_source open_sink packer unpacker intake offer take feedback deliver result close",
}
ENDINGS = {
    "sys.exit(0)": r"SystemExit: it called sys.exit\(0\)",
    "next(iter(()))": "StopIteration",
    "raise GeneratorExit": "GeneratorExit",
    "raise BaseException('two\\nlines')": "BaseException: two lines",
    "raise typer.Exit(0)": "Exit",
}


def places(*tables):
    return [(name, place) for table in tables for name, listed in table.items() for place in listed.split()]


@pytest.fixture
def use(tmp_path, monkeypatch, request):
    """use(name) writes mine.toml, a scenario with that code, and gives its settings. use.end makes the code end."""
    (tmp_path / "mine.py").write_text(CODE.format(tests=str(request.config.rootpath / "tests")))

    def settings(name):
        given = {KEYS[name]: f"{tmp_path / 'mine.py'}:{name}"}
        given |= {"traffic.PT0.options.count": 5} if "Flow" in name else {}
        (tmp_path / "mine.toml").write_text(dump_scenario(load_scenario(None, ON_SHANNON | given, epochs=1)))
        return given

    settings.end = lambda place, ending: (monkeypatch.setenv("PLACE", place), monkeypatch.setenv("ENDING", ending))
    return settings


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("stored"), ON_SHANNON, epochs=1).run_dir


def assert_blamed(done, ending):
    (line,) = [line for line in done.stderr.splitlines() if line.startswith("relaylab:")]
    assert done.returncode in (1, 2) and "Traceback" not in done.stderr
    assert re.search(ENDINGS[ending] + r".*\(.*mine.py, line 11\)", line), line
    assert done.stderr.endswith(line + "\n") and "ended early" not in line


@pytest.mark.parametrize(("name", "place"), places(IN_MARKETS, ON_AIR))
def test_in_a_run(name, place, use, cli, size):
    use(name)
    for ending in list(ENDINGS)[: size(2, None) if place not in ("function", "deliver", "import") else None]:
        use.end(place, ending)
        assert_blamed(cli("run", "mine.toml"), ending)


@pytest.mark.parametrize(("name", "place"), places(IN_MARKETS))
def test_in_match(name, place, use, cli, stored):
    ((key, spec),) = use(name).items()
    for ending in ENDINGS:
        use.end(place, ending)
        assert_blamed(cli("match", stored, "--explain", "--set", f"{key}={spec}"), ending)


@pytest.mark.parametrize(
    ("level", "name", "place"),
    [("model", "function", "function"), ("radio", "Rates", "own"), ("iq", "CentralFlow", "deliver")],
)
def test_in_a_replay(level, name, place, use, cli, tmp_path):
    run = simulate(tmp_path, ON_SHANNON | use(name), epochs=1, record=level == "iq").run_dir
    for ending in ENDINGS:
        use.end(place, ending)
        assert_blamed(cli("replay", run, "--level", level, "--scenario", "mine.toml"), ending)


@pytest.mark.long
def test_in_a_lab(use, cli, pluto_library, size):
    """In a radio's process, and at the controller."""
    for name, place in [("Agents", "receive"), ("CentralFlow", "intake"), ("Flow", "intake")][: size(1, None)]:
        use(name)
        use.end(place, "sys.exit(0)")
        assert_blamed(cli("run", "mine.toml", "--lab", "virtual", "--set", "frame.per_epoch=8"), "sys.exit(0)")


def test_the_folder_keeps_the_cause(use, cli, tmp_path):
    use("function")
    use.end("function", "sys.exit(0)")
    assert cli("run", "mine.toml", "--out", "run").returncode == 1
    info = json.loads((tmp_path / "run" / "run.json").read_text())
    assert info["status"] == "cut short" and "mine.py:function" in info["cause"] and "sys.exit(0)" in info["cause"]


@pytest.mark.parametrize(("name", "place"), [("Agents", "import"), ("Agents", "start"), ("Flow", "deliver")])
def test_ctrl_c_stays_ctrl_c(name, place, use, tmp_path):
    settings = TWO_RELAYS | use(name)
    use.end(place, "signal.raise_signal(signal.SIGINT)")
    with pytest.raises(KeyboardInterrupt):
        simulate(tmp_path, settings, epochs=1)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_an_exit_from_the_programs_own_signal_handler_is_not_the_algorithms(use, stored):
    settings = use("function")
    use.end("function", "signal.raise_signal(signal.SIGUSR1)")
    before = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(7))
    try:
        with pytest.raises(SystemExit, match="7"):
            list(match(stored, settings=settings))
    finally:
        signal.signal(signal.SIGUSR1, before)
