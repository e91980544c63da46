"""Settings may be nested 64 levels deep. Deeper ones get one line, wherever they come from."""

import json

import pytest
from support.network import TWO_RELAYS, assert_refused, simulate

from relaylab.matching import MarketTerms
from relaylab.testbed import InputError, load_scenario, match, sweep

LIMIT = "the limit is 64 levels"
SNRS = '{"direct": [-10], "first_hop": [[5]], "second_hop": [[20]], "own": [[25]]}'


def nested(levels):
    value = 1
    for _ in range(levels):
        value = {"a": value}
    return value


def test_the_limit_itself_runs_and_is_read_back(tmp_path):
    run = simulate(tmp_path, TWO_RELAYS | {"market.parameters": nested(64)}, epochs=1).run_dir
    assert load_scenario(run).market.parameters == next(match(run)).market.terms.parameters == nested(64)


@pytest.mark.parametrize("levels", [65, 300, 900, 50_000])
def test_deeper_text_is_refused(levels, cli, tmp_path):
    lists, tables, dotted = "[" * levels + "]" * levels, "{a=" * levels + "1" + "}" * levels, ".a" * levels
    for setting in (f".a={lists}", f"={tables}", f"{dotted}=1"):
        (tmp_path / "deep.toml").write_text(f"market.parameters{setting}")
        (tmp_path / "one.jsonl").write_text(f'{{"snr_db": {SNRS}}}')
        assert_refused(cli("run", "deep.toml"), "deep.toml", LIMIT)
        assert_refused(cli("run", "--set", f"market.parameters{setting}"), LIMIT)
        assert_refused(cli("sweep", "--over", f"market.parameters{setting}"), LIMIT)
        if levels > 65:
            assert_refused(cli("match", "one.jsonl", "--set", f"market.parameters{setting}"), LIMIT)
            assert_refused(cli("run", "--lab", "deep.toml"), "deep.toml", LIMIT)
    lines = [f'{{"snr_db": {SNRS}, "market": {{"parameters": {{"a": {lists}}}}}}}']
    lines += [f'{{"snr_db": {lists}}}', f'{{"snr_db": {SNRS}, "waited": {lists}}}'] * (levels > 65)
    for line in lines:
        assert_refused(cli("match", "-", stdin=line), "line 1", LIMIT)


def test_deeper_objects_are_refused(tmp_path):
    circle = {}
    circle["a"] = circle["b"] = circle
    for value in (nested(65), nested(5000), circle):
        with pytest.raises(ValueError, match=LIMIT):
            MarketTerms(parameters=value)
        with pytest.raises(InputError, match=LIMIT):
            load_scenario(None, {"market.parameters": value})
        with pytest.raises(InputError, match=LIMIT):
            sweep(None, {"market.parameters": [value]}, out=tmp_path / "sweep")
        with pytest.raises(InputError, match=LIMIT):
            match([{"snr_db": json.loads(SNRS), "market": {"parameters": value}}])
