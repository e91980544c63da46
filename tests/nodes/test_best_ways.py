"""Each pair's own protocol and τ: what the market prices, what the commit carries, and what then arrives."""

import json

import numpy as np
import pytest
from support.network import TWO_RELAYS, assert_leases_are_the_in_memory_ones, assert_refused, assert_sound, simulate

from relaylab.control_channel.codec import Commit, PacketError
from relaylab.matching import LinkSnrs, Market, MarketTerms, RelayTerms, ShannonRates, draw_markets, solve_batch
from relaylab.nodes.pricing import resolve_rates
from relaylab.testbed import InputError, load_scenario, match, replay, report

pytestmark = pytest.mark.usefixtures("no_charts")
BEST = {"relay.protocol": "best", "relay.tau": "best"}
LINKS = 10 ** (np.random.default_rng(0).uniform([-20, -10, -10], [20, 35, 35], (300, 3)).T / 10)


def shannon(protocol, tau):
    return ShannonRates(RelayTerms(protocol=protocol, tau=tau))


@pytest.mark.parametrize("protocol", ["df", "cf"])
@pytest.mark.parametrize("method", ["relayed", "expected_relayed"])
def test_best_is_what_a_fine_search_finds(protocol, method):
    links = LINKS if method == "relayed" else LINKS[:, :20]
    taus = np.linspace(0, 1, 2002)[1:-1].tolist()
    searched = np.max([getattr(shannon(protocol, tau), method)(*links) for tau in taus], axis=0)
    ratios = getattr(shannon(protocol, "best"), method)(*links) / searched
    print(f"{protocol}, {method}: {ratios.min():.6f} to {ratios.max():.6f} of the search")
    assert ratios.min() > 0.9999 and np.median(ratios) < 1.001


def test_decoding_s_best_tau_is_where_its_limits_meet():
    """With 1, 4 and 9 bits a symbol on the three links, τ = 9 / (4 − 1 + 9)."""
    rates = shannon("df", "best")
    assert rates.ways(1, 15, 511, False) == (1, 0.75) and rates.relayed(1, 15, 511) == pytest.approx(3)
    assert shannon("af", "best").relayed(1, 15, 511) == ShannonRates().relayed(1, 15, 511)


@pytest.mark.parametrize("rates", ["shannon", "modem"])
@pytest.mark.parametrize("tau", ["best", 0.7])
def test_a_pair_is_priced_at_the_way_that_it_names_and_no_other_gives_more(rates, tau):
    def model(protocol, tau):
        return resolve_rates(MarketTerms(rates=rates), RelayTerms(protocol=protocol, tau=tau))

    best, links = model("best", tau), LINKS[:, :100]
    prices, (protocols, taus) = best.relayed(*links), best.ways(*links, False)
    assert set(protocols.tolist()) >= {1, 2} and set(taus[protocols == 0].tolist()) <= {0.5}
    for n in range(15):
        assert model(("af", "df", "cf")[protocols[n]], float(taus[n])).relayed(*links[:, n]) == prices[n]
    others = [
        ("af", 0.5),
        *((one, t) for one in ("df", "cf") for t in ((0.3, 0.5, 0.7, 0.9) if tau == "best" else [tau])),
    ]
    assert all((model(*other).relayed(*links) <= prices * (1 + 1e-4)).all() for other in others)


@pytest.mark.parametrize("rates", ["shannon", "modem"])
@pytest.mark.parametrize("quantiles", [None, (-10, 0, 4)])
def test_partial_knowledge_chooses_before_the_fade(rates, quantiles):
    terms = MarketTerms(algorithm="proxy", rates=rates, knowledge="partial", fading_quantiles_db=quantiles)
    snrs, model = (
        draw_markets(np.random.default_rng(1), 6, 1, 2, 5, 5),
        resolve_rates(terms, RelayTerms(protocol="df", tau="best")),
    )
    outcome = solve_batch(snrs, terms, model)
    leased = np.flatnonzero(outcome.secondary >= 0)
    assert leased.size >= 3
    for n in leased:
        way = Market.from_snr(snrs[n], terms, model).way(lease := outcome.leases(n)[0])
        fixed = terms.model_copy(update={"algorithm": "fixed", "leases": (lease,)})
        same = solve_batch(
            snrs.part(n, n + 1),
            MarketTerms(**fixed.model_dump(exclude={"leases"}), leases=[lease]),
            resolve_rates(terms, way),
        )
        assert same.primary_rate[0, 0] == pytest.approx(outcome.primary_rate[n, 0])
        assert same.believed_utility[0, 0] >= outcome.believed_utility[n, 0] - 1e-9


def test_a_market_file_chooses(cli, tmp_path):
    snrs = LinkSnrs(direct=[0], first_hop=[[10 * np.log10(15)]], second_hop=[[10 * np.log10(511)]], own=[[30]])
    line = {"relay": {"protocol": "Best", "tau": "BEST"}, "snr_db": snrs.to_json()}
    (found,) = match([line])
    assert found.to_json()["leases"] == [
        {"primary": 0, "secondary": 0, "price": 0.99, "share": 0.99, "protocol": "df", "tau": 0.75}
    ]
    (tmp_path / "x.jsonl").write_text(json.dumps(line))
    assert "by df with tau 0.75: promised rates 29.7 " in cli("match", "x.jsonl").stdout


@pytest.mark.parametrize("lead_share", [0, 0.4])
def test_a_commit_carries_the_way(lead_share):
    commit = Commit(1, 2, 3, 4, 5, 0, 0.5, 0.9, 2, lead_share, (3, 8125))
    assert Commit.unpack(commit.pack()) == commit and len(commit.pack()) == Commit.size(False, True)
    for way in ((0, 5000), (1, 6000), (2, 0), (2, 10_000)):
        with pytest.raises(PacketError):
            Commit.unpack(Commit(1, 2, 3, 4, 5, 0, 0.5, 0.9, way=way).pack())


CONTINUOUS = {"control.schedule": "continuous", "air.turnaround_ms": 20, "frame.symbols": 8000}


@pytest.mark.parametrize("settings", [{}, CONTINUOUS, {"market.rates": "shannon", "market.secondary_min_rate": 4}])
def test_leases_of_different_ways_deliver_and_replay(tmp_path, settings):
    settings = {"network.secondaries": 3, "market.algorithm": "proxy", "frame.per_epoch": 4} | BEST | settings
    result = simulate(tmp_path, settings | {"network.primaries": 1, "network.primary_snr_db": 0}, epochs=5, record=True)
    assert_sound(result, leased=0.8, lost=0.03)
    assert_leases_are_the_in_memory_ones(result)
    leases = result.leases_table()
    assert leases.tau.nunique() >= 3
    if "market.rates" not in settings:
        assert (leases.primary_delivered_rate >= 0.9 * leases.primary_promised_rate).all()
    assert replay(result.run_dir, level="iq", out=tmp_path / "again").primary_bits == result.primary_bits


def test_a_pt_compresses_for_one_relay_and_decodes_for_another(tmp_path):
    links = {"PT0-PR0": 3, "PT0-ST0": 2.5, "ST0-PR0": 30, "PT1-PR1": -5, "PT1-ST1": 15, "ST1-PR1": 15}
    links |= {"PT0-ST1": -20, "PT1-ST0": -20, "ST0-SR0": 25, "ST1-SR1": 25}
    settings = {"network": {"secondaries": 2, "links": links}, "channel.fading": "none", "market.algorithm": "proxy"}
    result = simulate(tmp_path, settings | BEST | {"frame.per_epoch": 2}, epochs=2)
    assert_sound(result)
    assert result.leases_table().protocol.tolist() == ["cf", "df"] * 2
    report(result.run_dir)
    page = (result.run_dir / "report.html").read_text()
    assert "mean τ" in page and ">cf<" in page and "own bits for each unit" in page


def test_where_nobody_can_choose_it_is_refused(cli):
    with pytest.raises(InputError, match="built-in protocols"):
        load_scenario(None, TWO_RELAYS | {"relay.protocol": "mine.py:Scheme", "relay.tau": "best"})
    assert_refused(cli("run", "equal-power", "--set", "market.rates=mine:Rates"), '"shannon" and "modem"')
    assert_refused(cli("run", "--set", "relay.tau=bset"), "relay.tau", '"best"')
    assert_refused(cli("link", "--protocol", "df", "--set", "relay.tau=best"), "no market to choose")
