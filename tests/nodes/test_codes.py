"""modem.code: it reaches all that uses a code, and what was stored keeps its own."""

import json
import shutil
from pathlib import Path

import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.modem import CODES
from relaylab.testbed import InputError, load_run, load_scenario, match, sweep

STORED = Path(__file__).parents[1] / "stored"
SNRS = {"direct": [-10], "first_hop": [[10]], "second_hop": [[20]], "own": [[20]]}


def test_a_new_run_stores_its_code_and_is_matched_with_it(tmp_path):
    utilities = {}
    for settings, code in (({}, "ldpc"), ({"modem.code": "Convolutional"}, "convolutional")):
        result = simulate(tmp_path, TWO_RELAYS | settings | {"market.rates": "modem"}, epochs=1)
        (record,), (again,) = result.records(), match(result.run_dir)
        assert load_scenario(result.run_dir).modem.code == record["modem"]["code"] == code
        primary = record["primaries"][0]
        assert CODES[code].choose_rate(primary["expected_snr_db"], 1).name == primary["rate"]
        utilities[code] = again.outcome.primary_utility
        assert utilities[code] == pytest.approx(record["primary_utility"])
    assert utilities["ldpc"] > 1.2 * utilities["convolutional"]


def test_what_was_stored_without_a_code_is_convolutional(tmp_path):
    assert load_scenario(STORED / "run-1").modem.code == load_scenario(STORED / "sweep-1").modem.code == "convolutional"
    assert load_scenario(STORED / "run-1", {"modem.code": "ldpc"}).modem.code == "ldpc"
    stored, again = (
        load_run(shutil.copytree(STORED / "run-1", tmp_path / "old")),
        simulate(tmp_path, (), STORED / "run-1"),
    )
    assert (again.primary_bits, again.secondary_bits) == (stored.primary_bits, stored.secondary_bits)


def test_a_market_names_its_code_or_has_the_default(tmp_path):
    def utility(**more):
        (path := tmp_path / "market.json").write_text(json.dumps({"snr_db": SNRS, "market": {"rates": "modem"}} | more))
        return next(iter(match(path))).outcome.primary_utility

    released = {"symbols": 20000, "length": 21000.0, "frames": 10, "delay": 0, "margin_db": 1.0}
    assert utility() == utility(modem={"code": "ldpc"}) > 1.2 * utility(modem={"code": "convolutional"})
    assert utility(modem=released) == utility(modem=released | {"code": "convolutional"})
    for modem in ({"code": "turbo"}, released | {"code": "turbo"}, released | {"code": []}):
        with pytest.raises(InputError, match="one of convolutional, ldpc"):
            utility(modem=modem)


def test_a_sweep_at_model_level_compares_the_codes(tmp_path, no_charts):
    over = {"modem.code": ["convolutional", "ldpc"]}
    result = sweep(
        None, over=over, settings={"market.rates": "modem"}, level="model", runs=1, epochs=20, workers=1, out=tmp_path
    )
    old, new = (row.mean for row in result.rows if row.metric == "primary_utility")
    assert new > 1.2 * old


def test_a_pin_is_on_the_chosen_codes_ladder():
    assert load_scenario(None, {"modem.rate": "256qam-3/4"}).modem.rate == "256qam-3/4"
    with pytest.raises(InputError, match=r'modem\.rate.*ladder of modem\.code = "convolutional"'):
        load_scenario(None, {"modem.rate": "256qam-3/4", "modem.code": "convolutional"})
    with pytest.raises(InputError, match=r"modem\.code.*one of convolutional, ldpc"):
        load_scenario(None, {"modem.code": "turbo", "modem.rate": "qpsk-1/2"})
