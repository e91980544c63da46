"""The reasons that a report gives, against cases whose answer is known and against what the agents really did."""

import math
from collections import Counter, defaultdict
from types import SimpleNamespace

import pytest
from support.network import BRIEF, TWO_RELAYS, simulate

from relaylab.matching.algorithms import paper, proxy
from relaylab.results.explain.answer import answer
from relaylab.results.explain.believed import believed_market, offers_of
from relaylab.results.explain.reasons import Cause, went_without

CONTEST = BRIEF | {
    "network.primaries": 3,
    "network.secondaries": 2,
    "market.price_step": 0.25,
    "market.share_step": 0.2,
}


def two_relays(folder, links=(), settings=(), epochs=1):
    network = TWO_RELAYS["network"] | {"links": TWO_RELAYS["network"]["links"] | dict(links)}
    return list(simulate(folder, TWO_RELAYS | {"network": network} | dict(settings), epochs=epochs).records())


def reasons(record):
    return went_without(record, believed_market(record))


@pytest.mark.parametrize(
    ("links", "settings", "cause", "words"),
    [
        ({}, {}, Cause.RIVAL, "PT0 leased to ST0"),
        ({}, {"market.algorithm": "proxy", "market.rates": "modem"}, Cause.RIVAL, "ST1 could give it at most"),
        ({}, {"market.algorithm": "central"}, Cause.ASSIGNED, "highest primary utility gave PT0 to ST0"),
        ({"ST1-PR0": -40}, {}, Cause.UNHEARD, "second hop, ST1 to PR0, was too weak"),
        ({"ST1-SR1": -40}, {"market.knowledge": "partial"}, Cause.UNHEARD, "own link, ST1 to SR1, was too weak"),
        ({}, {"market.primary_min_rate": 15}, Cause.WEAK_RELAY, "below its minimum of 15"),
        ({}, {"market.secondary_min_rate": [0.1, 60]}, Cause.WEAK_OWN, "below its minimum of 60"),
        ({}, {"market.secondary_min_rate": [0.1, 5], "market.share_step": 1}, Cause.GRID, "on the grid"),
    ],
)
def test_why_the_second_relay_went_without(tmp_path, links, settings, cause, words):
    (record,) = two_relays(tmp_path, links, settings)
    ((secondary, (reason,)),) = reasons(record).items()
    assert (secondary, reason.cause) == (1, cause) and words in reason.text


def test_a_weak_relays_rate_is_the_formulas(tmp_path):
    (record,) = two_relays(tmp_path, settings={"market.primary_min_rate": 20, "market.rates": "shannon"})
    # 10 × ½ log2(1 + 0.316 + 10 × 100 / 111), from the true SNRs.
    assert float(reasons(record)[1][0].text.split("a rate of ")[1].split(",")[0]) == pytest.approx(16.8, abs=0.4)


def test_the_draw_fairness_a_cut_off_and_lost_control_are_told_apart(tmp_path):
    def causes(epochs, **settings):
        settings = {key.replace("_", ".", 1): value for key, value in settings.items()}
        records = two_relays(tmp_path, settings=settings, epochs=epochs)
        return {(s, reason.cause) for record in records for s, (reason,) in reasons(record).items()}

    assert causes(4, market_algorithm="random") == {(0, Cause.NOT_DRAWN), (1, Cause.NOT_DRAWN)}
    assert causes(3, market_fairness=True) >= {(1, Cause.RIVAL), (0, Cause.FAIRNESS)}
    assert causes(1, control_max_rounds=2, market_secondary_min_rate=30) == {(s, Cause.UNFINISHED) for s in (0, 1)}
    assert causes(1, control_extra_loss=1) == {(0, Cause.CONTROL), (1, Cause.CONTROL)}


@pytest.mark.parametrize(
    ("key", "code"),
    [
        ("market.algorithm", "def mine(market):\n    return []\n"),
        ("market.rates", "class mine:\n    direct = own = relayed = lambda self, *snrs: min(snrs)\n"),
    ],
)
def test_a_users_code_is_not_run_again_and_its_reasons_are_not_guessed(tmp_path, key, code):
    (tmp_path / "first.py").write_text(code)
    (record,) = two_relays(tmp_path, settings={key: f"{tmp_path / 'first.py'}:mine"})
    (tmp_path / "second.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\n{code}")
    record["market"][key.split(".")[1]] = f"{tmp_path / 'second.py'}:mine"
    (reason,) = reasons(record)[1]
    assert reason.cause is (Cause.CHOICE if key == "market.algorithm" else Cause.UNKNOWN)
    assert "not known" in reason.text and not (tmp_path / "ran").exists()


def test_a_strong_link_is_not_called_weak_because_its_sender_missed_the_beacon(tmp_path):
    records = two_relays(tmp_path, settings={"control.extra_loss": 0.8, "control.max_rounds": 10}, epochs=5)
    found = [reason for record in records for (reason,) in reasons(record).values()]
    assert any(estimate["bound"] == "floor" for record in records for estimate in record["estimates"])
    assert Cause.UNHEARD not in {reason.cause for reason in found}


def test_rates_that_have_changed_since_a_run_explain_nothing(tmp_path):
    (record,) = two_relays(tmp_path)
    record["primaries"][0]["promised_rate"] *= 1.01
    assert reasons(record)[1][0].cause is Cause.UNKNOWN


@pytest.mark.parametrize("loss", [0, 0.2])
def test_each_refusal_has_the_reason_that_the_agent_had(tmp_path, monkeypatch, loss):
    fates, receive = defaultdict(list), paper.PaperSecondary.receive

    def watched(agent, peer, message):
        view, before = agent._view, agent.lease
        answers = receive(agent, peer, message)
        _, i, j = paper._read_offer(message, view.terms.grid)
        price, rate = view.terms.grid[0][i], (1 - view.terms.grid[1][j]) * view.own_rate[peer.index]
        if agent.lease and agent.lease.primary == peer.index:
            fate = "Leased"
            if before:
                fates[view.seed, view.epoch, before.primary, view.index][-1] = f"dropped for PT{peer.index}'s"
        elif math.isnan(rate):
            fate = "knew of no link"
        else:
            fate = "below its minimum" if rate < view.min_rate else "would pay" if rate < 3 * price else None
        fates[view.seed, view.epoch, peer.index, view.index].append(fate or f"it held PT{before.primary}'s")
        return answers

    monkeypatch.setattr(paper.PaperSecondary, "receive", watched)
    settings = CONTEST | {"control.extra_loss": loss, "market.secondary_min_rate": [0.1, 5], "market.budget": 3}
    seen = Counter()
    for record in simulate(tmp_path, settings, epochs=3, seed=1).records():
        assert record["finished"]
        for offer in offers_of(record, believed_market(record)):
            fate = fates[1, record["epoch"], *offer.contract[:2]].pop(0)
            assert fate in offer.outcome
            seen[fate[:6]] += 1
    assert {"Leased", "droppe", "below ", "would ", "it hel"} <= seen.keys()


def test_a_proxy_bid_is_called_outbid_only_if_it_was(tmp_path, monkeypatch):
    lost, status = set(), proxy.ProxySecondary._status

    def watched(agent, loser, *to):
        if loser >= 0:
            lost.add((agent._view.epoch, loser, agent._numbers[loser]))
        return status(agent, loser, *to)

    monkeypatch.setattr(proxy.ProxySecondary, "_status", watched)
    told = set()
    for record in simulate(tmp_path, CONTEST | {"market.algorithm": "proxy"}, epochs=3).records():
        numbers, bids = Counter(), offers_of(record, believed_market(record))
        assert sum(bid.outcome.startswith("Leased") for bid in bids) == len(record["leases"])
        for bid in bids:
            numbers[bid.sender] += 1
            if bid.outcome.startswith("Outbid"):
                told.add((record["epoch"], bid.contract.primary, numbers[bid.sender]))
    assert told == lost and len(lost) >= 3


def test_what_happened_once_is_not_rounded_to_never():
    causes, modes = {0: Counter({Cause.GRID: 499, Cause.CONTROL: 1})}, Counter(direct=499, lone=1)
    text = answer(SimpleNamespace(result=SimpleNamespace(epochs=500, outage=0), pairs={}, causes=causes, modes=modes))
    assert "Most often (over 99%)" in text and "sent directly in over 99%, and were lone in under 1% of" in text
