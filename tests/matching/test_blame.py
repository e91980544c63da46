"""A user's fault is an AlgorithmError that names the place. Ours comes out as itself."""

import pickle
import re

import numpy as np
import pytest

from relaylab.matching import (
    AlgorithmError,
    LinkSnrs,
    Market,
    MarketTerms,
    RelayTerms,
    load_algorithm,
    load_rates,
    solve,
)
from relaylab.matching import solving as our_solving
from relaylab.matching.algorithms import is_built_in
from relaylab.matching.algorithms import paper as our_paper

SNRS = LinkSnrs(direct=[0], first_hop=[[20]], second_hop=[[20]], own=[[20]])
MARKET = Market.from_snr(SNRS, MarketTerms())
HEAD = """import numpy as np
from relaylab.matching import *
from relaylab.matching.algorithms.paper import Paper
class Quiet(Agent):
    def receive(self, peer, message): return []
class Both(Algorithm):
    def primary(self, view, memory): return Mine()
    def secondary(self, view, memory): return Quiet()
"""
FIRST_LINE = HEAD.count("\n") + 1


def spec_of(folder, code, name):
    (folder / "mine.py").write_text(HEAD + code)
    return f"{folder / 'mine.py'}:{name}"


def blamed(spec, **options):
    with pytest.raises(AlgorithmError) as caught:
        solve(MARKET, spec, **options)
    return caught.value


@pytest.mark.parametrize(
    ("code", "name", "cause", "line"),
    [
        ("def rule(market):\n return 1 / 0", "rule", "ZeroDivisionError: division by zero", 1),
        ("def rule(market):\n return next(iter([]))", "rule", "StopIteration: ", 1),
        ("def rule(market):\n yield [][0]", "rule", "IndexError: list index out of range", 1),
        ("def rule(market):\n np.linalg.inv([[0.0]])", "rule", "LinAlgError: Singular matrix", 1),
        ("def rule(market):\n market.promise(None)", "rule", "(Attribute|Type)Error: .*", 1),
        ("def rule(): pass", "rule", r"TypeError: rule\(\) takes 0 positional .*", 0),
        ("class Mine(Quiet):\n def start(self): {}[1]", "Both", "KeyError: 1", 1),
        ("class Mine(Quiet):\n def start(): pass", "Both", r"TypeError: Mine.start\(\) takes 0 .*", 1),
        ("class Odd(Both):\n def primary(self, view): pass", "Odd", r"TypeError: Odd.primary\(\) takes 2 .*", 1),
        ("class Odd(Both):\n def __init__(self, a, b): pass", "Odd", r"TypeError: Odd.__init__\(\) missing .*", 1),
    ],
)
def test_a_users_failure_is_named_with_its_line(tmp_path, code, name, cause, line):
    error = blamed(spec := spec_of(tmp_path, code, name))
    assert re.fullmatch(cause + re.escape(f" ({tmp_path / 'mine.py'}, line {FIRST_LINE + line})"), error.cause)
    assert str(error) in (f"{who} failed with {error.cause}" for who in (spec, "custom"))
    again = pickle.loads(pickle.dumps(error))
    assert (str(again), again.cause) == (str(error), error.cause)


def test_a_users_installed_package_is_the_users_too(tmp_path, monkeypatch):
    (site := tmp_path / "site-packages").mkdir()
    (site / "their_library.py").write_text("def fail(): raise OSError('no')")
    (site / "installed_rule.py").write_text("import their_library\ndef rule(market): their_library.fail()")
    monkeypatch.syspath_prepend(site)
    assert blamed("installed_rule:rule").cause == f"OSError: no ({site / 'installed_rule.py'}, line 2)"


@pytest.mark.parametrize(
    ("code", "name", "message"),
    [
        ("def rule(market): pass", "rule", "should return a list of leases, not None"),
        ("def rule(market): return [(0, 0)]", "rule", "gave (0, 0); a lease is Lease("),
        ("def rule(market): return [(0, 0, 2, 0.5)]", "rule", "but price and share lie between 0 and 1"),
        ("Mine = lambda: None", "Both", "custom should make an Agent for each node, not None"),
        ("class Odd(Algorithm):\n primary = Both.primary", "Odd", "abstract class Odd"),
        ("Mine = Quiet\nclass Odd(Both):\n uses_hub = True", "Odd", "custom sets uses_hub, so it needs a hub() method"),
        ("class Mine(Quiet):\n def start(self): pass", "Both", "should return a list of (Peer, bytes), not None"),
        ("class Mine(Quiet):\n def start(self): return [(Peer('hub', 0), b'')]", "Both", "is not in the market"),
        ("class Mine(Quiet):\n settled = False", "Both", "primary 0 still waits, and nothing is on its way"),
        ("class Mine(Quiet):\n settled = np.ones(2)", "Both", "settled should be True or False"),
        ("class Mine(Quiet):\n lease = 'mine'", "Both", "gave 'mine'; a lease is Lease("),
        ("class Odd(Paper):\n def describe(self, *_): pass", "Odd", "describe() should return a dict, not None"),
    ],
)
def test_a_users_wrong_result_is_named(tmp_path, code, name, message):
    error = blamed(spec_of(tmp_path, code, name), explain=True)
    assert message in error.cause and str(error).endswith(error.cause)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("1 / 0", "failed with ZeroDivisionError: division by zero ("),
        ("'fast'", "should give one number for each SNR, not ['fast']"),
        ("-1", "gave -1.0 at SNR 1; a rate is a finite number"),
    ],
)
def test_a_users_rate_model_is_blamed_alike(tmp_path, body, message):
    code = f"class Rates:\n def direct(self, snr): return {body}\n relayed = own = direct"
    rates = load_rates(spec_of(tmp_path, code, "Rates"), RelayTerms())
    with pytest.raises(AlgorithmError, match=re.escape(f"the rate model's direct() {message}")):
        Market.from_snr(SNRS, MarketTerms(), rates)


@pytest.mark.parametrize("subclassed", [False, True])
@pytest.mark.parametrize(("bug", "kind"), [(None, TypeError), (np.linalg.solve, np.linalg.LinAlgError)])
def test_a_bug_of_ours_comes_out_as_itself(tmp_path, monkeypatch, subclassed, bug, kind):
    spec = spec_of(tmp_path, "class Odd(Paper): pass", "Odd") if subclassed else "paper"
    monkeypatch.setattr(our_paper, "grid_lease", None)
    monkeypatch.setattr(our_paper, "PaperPrimary", bug or our_paper.PaperPrimary)
    with pytest.raises(kind):
        solve(MARKET, spec, explain=True)


def test_a_wrong_result_of_ours_is_not_called_a_users(monkeypatch):
    monkeypatch.setattr(our_paper.PaperPrimary, "settled", False)
    with pytest.raises(RuntimeError, match=r"still waits.*a bug in relaylab") as caught:
        solve(MARKET, "paper", explain=True)
    assert not isinstance(caught.value, AlgorithmError)


def test_built_in_algorithms_are_known_by_name_or_by_class(tmp_path):
    for name in our_solving.BUILT_IN:
        assert is_built_in(name) and is_built_in(name.upper()) and is_built_in(load_algorithm(name, MARKET.terms))
    spec = spec_of(tmp_path, "class Odd(Paper): pass", "Odd")
    assert not any(map(is_built_in, (spec, load_algorithm(spec, MARKET.terms), "papre", "")))
