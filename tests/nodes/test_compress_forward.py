"""Compress-and-forward's choices, and its way through runs, replays, `match` and `link`."""

import itertools
import json
import math

import numpy as np
import pytest
from support.network import TWO_RELAYS, assert_leases_are_the_in_memory_ones, assert_sound, simulate

from relaylab.matching import RelayTerms
from relaylab.modem import CODES, SlotFormat
from relaylab.nodes.ladder import pinned
from relaylab.nodes.relays.scheme import load_scheme
from relaylab.testbed import link, match, replay

pytestmark = pytest.mark.usefixtures("no_charts")

WITH_CF = TWO_RELAYS | {"relay.protocol": "cf", "relay.tau": 0.4, "market.algorithm": "proxy"}


def scheme_of(code, tau=0.5):
    return load_scheme(RelayTerms(protocol="cf", tau=tau), code)


@pytest.mark.parametrize("code", CODES.values(), ids=CODES)
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.9])
def test_a_choice_has_its_margin_on_both_hops_and_no_faster_one_has(code, tau):
    scheme = scheme_of(code, tau)
    for direct_db, first_db, second_db in itertools.product((-20, 0, 12), (-5, 8, 30), (-3, 9, 30)):
        usable = [rate.index for rate in code.rates if rate.threshold_db + 2 <= second_db]
        snrs_db = [scheme.snr_db_with(setting, direct_db, first_db, second_db) for setting in usable]
        possible = [rate for rate in code.rates if rate.threshold_db + 2 <= max(snrs_db)]
        rate, setting = scheme.choose(direct_db, first_db, second_db, 2.0) or (None, None)
        assert rate == (possible[-1] if possible else None)
        assert rate is None or snrs_db[setting] >= rate.threshold_db + 2 - 1e-9


def test_a_pinned_rate_binds_the_source_alone_and_a_setting_must_be_a_rate():
    code = CODES["convolutional"]
    scheme = scheme_of(pinned(code, "qpsk-1/2"))
    rate, setting = scheme.choose(-10, 20, 25, 1.0)
    assert rate.name == "qpsk-1/2" and code.rates[setting].bits_per_symbol > 3
    assert scheme.choose(-10, 20, 6, 1.0) is None
    with pytest.raises(ValueError, match="one of the 12"):
        scheme.relay(SlotFormat(1000, rate), 1000, 12)


def test_a_run_keeps_modem_promises_meets_the_prediction_and_replays(tmp_path):
    settings = WITH_CF | {"market.rates": "modem", "modem.margin_db": 4.0, "modem.code": "ldpc"}
    assert_sound(result := simulate(tmp_path, settings, epochs=2, record=True))
    assert_leases_are_the_in_memory_ones(result)
    again = replay(result.run_dir, out=tmp_path / "again")
    for record, replayed in zip(result.records(), again.records(), strict=True):
        user = record["primaries"][0]
        assert 0 < user["promised_rate"] <= user["delivered_rate"] <= 1.2 * user["promised_rate"]
        assert user["slot_snr_db"] == pytest.approx(user["expected_snr_db"], abs=0.7)
        assert replayed["primaries"] == record["primaries"]


def test_a_late_relay_delivers_with_partial_knowledge(tmp_path):
    late = {"air.turnaround_ms": 8, "frame.per_epoch": 4, "market.knowledge": "partial", "modem.code": "convolutional"}
    assert_sound(result := simulate(tmp_path, WITH_CF | late, epochs=1))
    user = next(iter(result.records()))["primaries"][0]
    assert user["delivered_bits"] == user["sent_bits"] > 0


def test_match_prices_it_by_the_formula(tmp_path):
    snrs = {"direct": [0], "first_hop": [[20]], "second_hop": [[10]], "own": [[25]]}
    (tmp_path / "markets.jsonl").write_text(json.dumps({"snr_db": snrs, "relay": {"protocol": "CF", "tau": 0.4}}))
    (solved,) = match(tmp_path / "markets.jsonl")
    q = 102 / (2 * (11**1.5 - 1))
    found = solved.to_json()
    (lease,) = found["leases"]
    assert found["primary_utility"] == pytest.approx(lease["share"] * 4 * math.log2(2 + 100 / (1 + q)) + lease["price"])


def test_a_link_s_losses_follow_its_theory_and_the_relay_brings_diversity(tmp_path, size):
    packets = size(400, 4000)
    (point,) = link("cf", 10, packets=packets, offsets_db={"second_hop": 10}, seed=1, out=tmp_path / "link").points
    assert point.packet_error_rate == pytest.approx(point.theory, abs=3 * np.sqrt(point.theory / packets))
    (alone,) = link("direct", 10, packets=1, out=tmp_path / "direct").points
    assert point.theory < alone.theory / 2
