"""What every relay scheme must do, and that one from a user's file goes wherever the built-in ones go."""

import itertools
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.modem_channel import noise, through
from support.network import TWO_RELAYS, assert_leases_are_the_in_memory_ones, assert_refused, assert_sound, simulate

from relaylab.matching import RelayTerms
from relaylab.modem import CODES, RELAY_OVERHEAD_SAMPLES, SlotFormat
from relaylab.nodes.relays.scheme import load_scheme
from relaylab.testbed import InputError, load_scenario, match, replay, sweep

pytestmark = pytest.mark.usefixtures("no_charts")

FILE = Path(__file__).resolve().parents[1] / "outside" / "toy_relay.py"
TOY = f"{FILE}:Selection"
WITH_TOY = TWO_RELAYS | {"relay.protocol": TOY, "market.algorithm": "proxy", "market.secondary_min_rate": 4.0}
WITH_TOY |= {"market.rates": "shannon"}
# Each scheme, its tau, and its rate on links of 3, 15 and 63 in linear SNR.
SCHEMES = {
    "af": ("af", 0.5, math.log2(4 + 15 * 63 / 79) / 2),
    "df": ("df", 0.5, 2.0),
    "df-uneven": ("df", 0.6, 2.4),
    "cf": ("cf", 0.5, math.log2(4 + 15 / (1 + 19 / (4 * 63))) / 2),
    "cf-uneven": ("cf", 0.6, 0.6 * math.log2(4 + 15 / (1 + 19 / (4 * 15)))),
    "toy": (TOY, 0.5, 2.0),
    "toy-uneven": (TOY, 0.4, 1.6),
}
LEVELS_DB = (-20, -5, 3, 9, 16, 24, 35)
MARKET = {"snr_db": {"direct": [-10], "first_hop": [[20]], "second_hop": [[20]], "own": [[25]]}}


@pytest.fixture(params=SCHEMES)
def name(request):
    return request.param


@pytest.fixture
def scheme(name):
    protocol, tau, _ = SCHEMES[name]
    return load_scheme(RelayTerms(protocol=protocol, tau=tau), CODES["convolutional"])


def slot_for(scheme, links_db, rng):
    """The source's slot, the relay, and payloads, for 4,000 symbols of both hops together."""
    rate, setting = scheme.choose(*links_db, 1.0)
    source = SlotFormat(round(4000 * scheme.terms.tau), rate)
    relay = scheme.relay(source, 4000 - source.symbols, setting)
    return source, relay, [rng.bytes(size) for size in source.packet_bytes]


def test_the_rate_is_the_formula_s_for_numbers_and_arrays(scheme, name):
    assert scheme.rate(3.0, 15.0, 63.0) == pytest.approx(SCHEMES[name][2])
    assert scheme.rate(0.0, 0.0, 0.0) == scheme.rate(0.0, 100.0, 0.0) == scheme.rate(0.0, 0.0, 100.0) == 0
    links, model = np.random.default_rng(0).exponential(30, (3, 50)), scheme.rate_model()
    rates = scheme.rate(*links)
    assert rates == pytest.approx([scheme.rate(*one) for one in links.T.tolist()])
    assert model.relayed(*links) == pytest.approx(rates)
    assert (model.direct(7.0), model.own(15.0)) == pytest.approx((3, 4))


def test_a_choice_is_under_capacity_fits_a_commit_and_is_no_slower_on_a_better_link(scheme):
    speeds = np.zeros([len(LEVELS_DB)] * 3)
    for place in itertools.product(range(len(LEVELS_DB)), repeat=3):
        links_db = [LEVELS_DB[n] for n in place]
        if choice := scheme.choose(*links_db, 1.0):
            rate, setting = choice
            assert scheme.code.rates[rate.index] == rate and setting in range(256)
            assert rate.bits_per_symbol * scheme.terms.tau < scheme.rate(*(10 ** (db / 10) for db in links_db))
            careful = scheme.choose(*links_db, 6.0)
            assert careful is None or careful[0].bits_per_symbol <= rate.bits_per_symbol
            speeds[place] = rate.bits_per_symbol
    assert speeds[0, 0, 0] == 0 and speeds[-1, -1, -1] == max(rate.bits_per_symbol for rate in scheme.code.rates)
    assert all((np.diff(speeds, axis=axis) >= 0).all() for axis in range(3))
    assert scheme.choose(-math.inf, -math.inf, -math.inf, 1.0) is None


@pytest.mark.parametrize("links_db", [(-15, 12, 12), (0, 22, 15), (8, 16, 25), (-5, 30, 30)])
def test_the_chosen_rate_arrives_and_the_snrs_are_the_true_ones(scheme, links_db):
    rng, (direct_db, first_db, second_db) = np.random.default_rng(1), links_db
    source, relay, payloads = slot_for(scheme, links_db, rng)
    burst = source.modulate(payloads)
    forwarded = relay.forward(through(rng, burst, first_db))
    assert forwarded.snr_db == pytest.approx(first_db, abs=1.5)
    assert len(forwarded.samples) == relay.samples <= 2 * (4000 - source.symbols) + RELAY_OVERHEAD_SAMPLES
    # A relay may not gain by sending louder than the source.
    assert np.mean(np.abs(forwarded.samples) ** 2) == pytest.approx(np.mean(np.abs(burst) ** 2), rel=0.1)
    # The destination has only the commit, so it makes a relay of its own.
    destination = slot_for(scheme, links_db, rng)[1]
    got = destination.combine(through(rng, burst, direct_db), through(rng, forwarded.samples, second_db))
    assert got.payloads == payloads
    if (expected_db := scheme.expected_snr_db(*links_db)) is not None:
        assert got.snr_db == pytest.approx(expected_db, abs=1.5)


def test_noise_is_neither_forwarded_nor_delivered_and_a_good_direct_copy_is_enough(scheme):
    rng = np.random.default_rng(2)
    source = SlotFormat(round(4000 * scheme.terms.tau), scheme.code.choose_rate(0.0, 0.0))
    relay = scheme.relay(source, 4000 - source.symbols, scheme.safest_setting)
    payloads = [rng.bytes(size) for size in source.packet_bytes]
    no_source, no_relay = noise(rng, source.samples + 64), noise(rng, relay.samples + 64)
    forwarded = relay.forward(no_source)
    assert forwarded.samples is None and forwarded.snr_db is None
    assert relay.combine(no_source, no_relay).payloads == [None] * len(payloads) != []
    assert relay.combine(through(rng, source.modulate(payloads), 15), no_relay).payloads == payloads


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("toy"), WITH_TOY, epochs=2, record=True)


def leased_primaries(result):
    records = list(result.records())
    assert records and all([lease["secondary"] for lease in record["leases"]] == [0] for record in records)
    return [(record, record["primaries"][0]) for record in records]


def assert_promises_are_the_toy_s(result, tau=0.5):
    for record, primary in leased_primaries(result):
        hop_db = min(record["snr_db"][hop][0][0] for hop in ("first_hop", "second_hop"))
        rate = 10 * record["leases"][0]["share"] * tau * math.log2(1 + 10 ** (hop_db / 10))
        assert primary["promised_rate"] == pytest.approx(rate)


def test_the_toy_carries_a_lease_at_its_own_price(recorded):
    assert_sound(recorded)
    assert_promises_are_the_toy_s(recorded)
    assert all(user["delivered_bits"] == user["sent_bits"] > 0 for _, user in leased_primaries(recorded))


def test_with_modem_rates_the_toy_delivers_what_it_promised(tmp_path):
    result = simulate(tmp_path, WITH_TOY | {"market.rates": "modem"}, epochs=2)
    assert_sound(result)
    assert_leases_are_the_in_memory_ones(result, settings={"relay.protocol": TOY})
    for _, user in leased_primaries(result):
        assert user["promised_rate"] <= user["delivered_rate"] <= 1.15 * user["promised_rate"]


def test_the_toy_works_from_the_second_hop_s_average(tmp_path):
    assert_sound(simulate(tmp_path, WITH_TOY | {"market.knowledge": "partial"}, epochs=2))


def test_a_scheme_is_only_ever_made_with_the_scenario_s_tau(tmp_path):
    (tmp_path / "fussy.py").write_text(
        f"{FILE.read_text()}\n\nclass Fussy(Selection):\n    def __init__(self, terms, code):\n"
        "        assert terms.tau == 0.4\n        super().__init__(terms, code)\n"
    )
    settings = WITH_TOY | {"relay.protocol": f"{tmp_path / 'fussy.py'}:Fussy", "relay.tau": 0.4}
    assert_sound(result := simulate(tmp_path, settings, epochs=1))
    assert_promises_are_the_toy_s(result, 0.4)


def test_the_toy_s_run_replays_from_iq(recorded, tmp_path):
    again = replay(recorded.run_dir, out=tmp_path / "again", code=True)
    assert again.world.startswith("replayed IQ")
    for one, other in zip(recorded.records(), again.records(), strict=True):
        assert all(one[key] == other[key] for key in ("leases", "primaries", "secondaries"))


def test_the_toy_s_run_replays_at_model_level(recorded, tmp_path):
    again = replay(recorded.run_dir, level="model", out=tmp_path / "again", code=True)
    assert [record["leases"] for record in again.records()] == [record["leases"] for record in recorded.records()]
    assert_promises_are_the_toy_s(again)


def test_a_sweep_at_model_level_prices_each_scheme_by_its_own_formula(tmp_path):
    # One contract, so that the rates differ by the formula alone.
    settings = WITH_TOY | {"market.share_start": 0.5, "market.share_step": 1.0, "network.links.ST0-PR0": 15}
    over = {"relay.protocol": ["af", "df", TOY]}
    rows = sweep(None, over, settings, level="model", runs=2, epochs=3, workers=1, out=tmp_path / "sweep").rows
    direct, first, second = 10**-0.5, 100, 10**1.5
    snrs = [direct + first * second / (first + second + 1), (1 + direct) * (1 + second) - 1, second]
    rates = [row.mean for row in rows if row.metric == "primary_rate"]
    assert rates == pytest.approx([10 * 0.5 * 0.5 * math.log2(1 + snr) for snr in snrs], rel=1e-3)


def test_match_takes_the_toy_s_run_once_the_user_names_the_code(recorded, cli):
    assert_refused(cli("match", recorded.run_dir), "a data file may not run code", f"--set relay.protocol={TOY}")
    done = cli("match", recorded.run_dir, "--set", f"relay.protocol={TOY}", "--explain")
    assert done.returncode == 0, done.stderr
    assert_leases_are_the_in_memory_ones(recorded, settings={"relay.protocol": TOY})


@pytest.mark.parametrize("options", [{}, {"rates": "shannon"}, {"rates": "modem"}, {"settings": {"relay.tau": 0.4}}])
def test_a_market_file_may_not_run_a_scheme(tmp_path, options):
    (tmp_path / "scheme.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\n")
    line = MARKET | {"relay": {"protocol": f"{tmp_path / 'scheme.py'}:Scheme"}}
    (tmp_path / "markets.jsonl").write_text(json.dumps(line))
    with pytest.raises(InputError, match=r"line 1: relay\.protocol .* a data file may not run code"):
        match(tmp_path / "markets.jsonl", **options)
    assert not (tmp_path / "ran").exists()


def test_a_scheme_is_found_beside_its_scenario(tmp_path):
    shutil.copy(FILE, tmp_path / "mine.py")
    (tmp_path / "scenario.toml").write_text('[relay]\nprotocol = "mine.py:Selection"\n')
    terms = load_scenario(tmp_path / "scenario.toml").relay
    assert terms.protocol == f"{(tmp_path / 'mine.py').resolve()}:Selection"
    assert type(load_scheme(terms, CODES["convolutional"])).__name__ == "Selection"


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        (f"{FILE}:Repeater", "subclass of relaylab.testbed.RelayScheme"),
        (f"{FILE}:RelayScheme", "with choose, rate, relay"),
        (f"{FILE}:EITHER_COPY", "subclass of relaylab.testbed.RelayScheme"),
        (f"{FILE}:Selectoin", "did you mean 'Selection'"),
        ("absent.py:Scheme", "cannot read absent.py"),
        ("scheme", "'af', 'df', 'cf', 'best' or file.py:object"),
    ],
    ids=["other-class", "abstract", "no-class", "misspelt", "no-file", "no-built-in"],
)
def test_what_is_no_scheme_is_refused(spec, cause, tmp_path, cli):
    with pytest.raises(InputError, match=rf"relay\.protocol.*{cause}"):
        simulate(tmp_path, {"relay.protocol": spec})
    assert_refused(cli("run", "--set", f"relay.protocol={spec}"), "relay.protocol", cause)
