"""Choosing a channel: what is refused, what is remarked on, and a user's own."""

import re
from pathlib import Path

import numpy as np
import pytest
from support.network import TWO_RELAYS, simulate

from relaylab.channels.model_level import draw_markets, radio_keys
from relaylab.channels.models import make_channel
from relaylab.channels.remarks import channel_remarks, emulation_remarks, unemulated_remarks
from relaylab.lab.virtual import is_emulated
from relaylab.matching import code_digest
from relaylab.results.explain.distortion import distortions, echo_harm
from relaylab.scenario.loading import dump_scenario
from relaylab.sdr import SettingsError
from relaylab.testbed import InputError, RunError, load_scenario, sweep

TOY = f"{Path(__file__).parents[1] / 'outside' / 'toy_channel.py'}:Nakagami"


def scenario_of(**channel):
    return load_scenario(None, TWO_RELAYS | {"channel.fading": "block", "channel": channel}, epochs=1)


def users(tmp_path, body):
    (path := tmp_path / "mine.py").write_text(
        f"import numpy as np\nfrom relaylab.sdr import Channel\nclass Mine(Channel):\n    {body}\n"
    )
    return scenario_of(fading=f"{path}:Mine")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fading": "rice"}, "there is no fading 'rice'; give block, static, doppler, rician"),
        ({"fading": "epa"}, 'give channel.delay_line = "EPA"'),
        ({"delay_line": "EVA", "tap_delays_s": [0]}, "give either delay_line, or"),
        ({"tap_delays_s": [0, 1e-6], "tap_powers_db": [0]}, "has 2 values and tap_powers_db has 1"),
        ({"tap_delays_s": [0, 30], "tap_powers_db": [0, 0]}, "the limit is 256; give delays in seconds"),
        ({"delay_line": "EVA", "echo_db": -6}, "echo_db does not go with a delay line"),
    ],
)
def test_keys_that_cannot_hold_are_refused(keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        scenario_of(**keys)


def test_names_take_any_case_and_a_scenario_is_stored_whole(tmp_path):
    named = scenario_of(fading="Rician", delay_line="etu", k_factor_db=3, shadowing_db=4, shadowing_epochs=2)
    assert (named.channel.fading, named.channel.delay_line) == ("rician", "ETU")
    for scenario in (named, scenario_of(tap_delays_s=[0, 2e-6], tap_powers_db=[0, -3])):
        (tmp_path / "s.toml").write_text(dump_scenario(scenario))
        assert load_scenario(tmp_path / "s.toml") == scenario
        assert channel_remarks(scenario) == []


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"k_factor_db": 3}, 'channel.k_factor_db has no effect with channel.fading = "block"'),
        ({"fading": "rician", "doppler_hz": 5}, '"rician-doppler" moves'),
        ({"fading": "none", "delay_line": "EPA"}, "channel.delay_line has no effect"),
        ({"fading": TOY, "delay_line": "EPA"}, "channel.delay_line has no effect"),
        ({"shadowing_epochs": 3}, "no effect without channel.shadowing_db"),
    ],
)
def test_a_key_without_effect_is_remarked_on(keys, words):
    (remark,) = channel_remarks(scenario_of(**keys))
    assert words in remark


def test_each_world_says_what_it_cannot_follow():
    tapped = scenario_of(delay_line="EVA", shadowing_db=4)
    assert "cannot delay" in emulation_remarks(make_channel(tapped))[0]
    assert "not within one" in emulation_remarks(make_channel(scenario_of(fading="rician-doppler")))[0]
    assert emulation_remarks(make_channel(scenario_of(fading=TOY))) == []
    assert "channel.shadowing_db and channel.delay_line have no effect" in unemulated_remarks(tapped)[0]
    assert "no effect on the links of a capture" in channel_remarks(tapped, captured=True)[0]
    partial = load_scenario(tapped, {"market.knowledge": "partial"})
    assert "expect flat Rayleigh fading" in channel_remarks(partial)[0]


@pytest.mark.parametrize("fading", ["block", "static", "doppler", "rician", "rician-doppler", "none", TOY])
@pytest.mark.parametrize("held", [None, 1])
def test_a_virtual_lab_emulates_just_the_channels_that_change_with_the_epoch(fading, held):
    scenario = scenario_of(fading=fading, shadowing_db=4, shadowing_epochs=held)
    still, stepped = make_channel(scenario), make_channel(scenario)
    stepped.next_block(0.0)
    stepped.next_block(1.0)
    assert is_emulated(scenario, None) == (not np.allclose(still.gains(1.5), stepped.gains(1.5)))


def test_a_sweep_follows_the_k_factor_at_model_level_and_refuses_a_delay_line(tmp_path):
    with pytest.raises(InputError, match=r"channel\.delay_line has no meaning at model level"):
        sweep(over={"channel.delay_line": ["EPA", "ETU"]}, level="model", out=tmp_path / "a")
    over = {"channel.fading": ["block", "rician"], "channel.k_factor_db": [20]}
    sweep(over=over, runs=1, epochs=20, workers=1, out=tmp_path / "b")
    stored = (tmp_path / "b" / "sweep.json").read_text()
    assert re.search(r'"level": ?"model"', stored) and "channel.k_factor_db has no effect" in stored


def test_a_shortfall_names_a_delay_line_only_where_it_harms():
    narrow, ample, etu = [("PT0-PR0", 16.0)], [("PT0-PR0", 35.0)], scenario_of(delay_line="ETU")
    assert '"ETU", spread over 0.5 symbols' in distortions(etu, narrow, 15)[0]
    assert distortions(etu, ample, 15) == distortions(etu, narrow, 15, echoes_allowed_for=True) == []
    assert distortions(scenario_of(delay_line="EPA"), narrow, 15) == []
    far = scenario_of(tap_delays_s=[0, 20e-6], tap_powers_db=[0, -6])
    assert "channel.tap_delays_s" in distortions(far, ample, 15)[0]


def test_an_echo_harms_as_much_as_it_lifts_the_noise_behind_an_equaliser():
    # Far above the noise, the inverse of 1 + a·z⁻² lifts it by (1 + a²) / (1 − a²).
    scenario = scenario_of(echo_db=-3, echo_delay_symbols=2)
    assert echo_harm(scenario, 40) == pytest.approx(2.01e-4, rel=0.02)
    assert "channel.echo_db = -3" in distortions(scenario, [("PT0-PR0", 16.0)], 15)[0]
    assert distortions(scenario, [("PT0-PR0", 35.0)], 15) == []


def test_a_users_channel_is_found_beside_its_scenario_and_digested(tmp_path):
    (tmp_path / "toy.py").write_bytes(Path(TOY.rpartition(":")[0]).read_bytes())
    (tmp_path / "s.toml").write_text('[channel]\nfading = "toy.py:Nakagami"\nk_factor_db = 3\n')
    settings = {key: value for key, value in TWO_RELAYS.items() if key != "channel.fading"}
    result = simulate(tmp_path, settings | {"market.algorithm": "proxy"}, tmp_path / "s.toml", epochs=1)
    assert result.details["code_digests"] == {"channel.fading": code_digest(TOY)}
    assert any("channel.k_factor_db has no effect" in note for note in result.notes)


def test_a_users_channel_holds_at_model_level_unless_it_moves_or_has_taps(tmp_path):
    scenario = load_scenario(scenario_of(fading=TOY), epochs=1500)
    assert "channel.fading" not in radio_keys(scenario)
    snrs = 10 ** (draw_markets(scenario).first_hop[:, 0, 0] / 10)
    assert snrs.mean() == pytest.approx(100, rel=0.05)
    assert snrs.mean() ** 2 / snrs.var() == pytest.approx(3, rel=0.12)
    for body in ("def paths(self, *_): return [(0, 1)]", "def variation(self, *a): return np.ones(a[-1])"):
        assert "channel.fading" in radio_keys(users(tmp_path, body))


@pytest.mark.parametrize(
    ("body", "error", "words"),
    [
        ("def block_fading(self, block): 1 / 0", RunError, r"channel.fading .*ZeroDivisionError.*mine.py, line 4"),
        ("def variation(self, *_): raise SystemExit", RunError, r"channel.fading .*sys.exit"),
        ("def __init__(self, *_): {}[1]", RunError, r"channel.fading .*KeyError.*line 4"),
        ("def __init__(self): pass", InputError, r"take \(radios, bands, mean_snr"),
        ("def __init__(self, *_): pass", InputError, "should pass the radios and bands"),
        ("def block_fading(self): pass", InputError, r"should take \(self, block\)"),
        ("def snr(self, *_): return 1", InputError, "replaces snr"),
        ("def block_fading(self, block): return np.ones(3)", SettingsError, r"Mine.block_fading.*not shape \(3,\)"),
        ("def variation(self, *a): return np.full(a[-1], np.nan)", SettingsError, r"Mine.variation.*not NaN"),
        ("def paths(self, *_): return [1]", SettingsError, r"Mine.paths.*pairs of a delay and a weight"),
        ("def path_variation(self, *_): return [1]", SettingsError, r"path_variation.*not shape \(1,\)"),
    ],
)
def test_a_fault_in_a_users_channel_is_named(tmp_path, body, error, words):
    with pytest.raises(error, match=words):
        simulate(tmp_path, scenario=users(tmp_path, body))
