"""A sweep honours every key of its scenario, or says which it does not."""

import tempfile
from functools import cache

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.network import BRIEF, simulate

from relaylab.channels.model_level import radio_keys
from relaylab.common.toml import _keys
from relaylab.testbed import InputError, Scenario, load_scenario, replay, sweep

pytestmark = pytest.mark.usefixtures("no_charts")

# Another value for each key. What a value needs beside it is in NEEDS.
OTHER = {
    "seed": 1,
    "epochs": 3,
    "network": {"primaries": 1, "secondaries": 3, "primary_snr_db": 12, "secondary_snr_db": 15, "power_db": {"PT0": -3}}
    | {"path_loss_exponent": 3, "timekeeper": "PR0", "positions": {"PT0": [0.5, 1]}, "links": {"PT0-PR0": 9}},
    "channel": {"fading": "doppler", "doppler_hz": 50, "oscillator_ppm": 20, "adc_bits": 6, "noise_dbfs": -20}
    | {"echo_db": -3, "echo_delay_symbols": 3, "phase_noise_hz": 100, "dc_offset_dbfs": -20, "iq_imbalance_db": 3}
    | {"iq_phase_deg": 20, "k_factor_db": 0, "shadowing_db": 8, "shadowing_epochs": 1, "delay_line": "ETU"}
    | {"tap_delays_s": [0, 4e-6], "tap_powers_db": [0, -3]},
    "market": {"algorithm": "random", "knowledge": "partial", "rates": "shannon", "fairness": True}
    | {"fairness_patience": 1, "frame_length": 20, "budget": 3, "primary_money_weight": 5}
    | {"secondary_money_weight": 5, "price_start": 0.5, "price_step": 0.3, "share_start": 0.8, "share_step": 0.2}
    | {"primary_min_rate": 9, "secondary_min_rate": 9, "objective": "secondary_rate", "parameters": {"a": 1}}
    | {"fading_quantiles_db": [-9], "leases": [{"primary": 0, "secondary": 1, "price": 0.1, "share": 0.5}]}
    | {"enforce_minimums": False},
    "relay": {"protocol": "df", "tau": 0.7},
    "control": {"schedule": "continuous", "transport": "zmq", "extra_loss": 0.5, "snr_db": 0, "max_rounds": 3},
    "air": {"symbol_rate": 250e3, "band_spacing_hz": 2e6, "carrier_hz": 915e6, "turnaround_ms": 2},
    "frame": {"symbols": 10_000, "per_epoch": 4},
    "estimation": {"pilots": 64, "window": 1},
    "modem": {"code": "convolutional", "margin_db": 4, "rate": "qpsk-1/2", "retransmissions": 3},
    "scoring": {"outage_bps": 1e6},
    "traffic": {"PT0": {"kind": "poisson", "rate_bps": 1e4}},
    "behaviour": {"ST0": {"relays": 0}},
    "events": [{"kind": "leave", "node": "ST0", "epoch": 1}],
}
NEEDS = {
    "channel.doppler_hz": {"channel.fading": "doppler"},
    "channel.echo_delay_symbols": {"channel.echo_db": -3},
    "channel.k_factor_db": {"channel.fading": "rician"},
    "channel.shadowing_epochs": {"channel.shadowing_db": 8},
    "channel.tap_delays_s": {"channel.tap_delays_s": [0, 1e-6], "channel.tap_powers_db": [0, 0]},
    "channel.tap_powers_db": {"channel.tap_delays_s": [0, 1e-6], "channel.tap_powers_db": [0, 0]},
    "market.knowledge": {"channel.fading": "block"},
    "market.fairness_patience": {"market.fairness": True},
    "market.objective": {"market.algorithm": "central"},
    "market.fading_quantiles_db": {"market.knowledge": "partial"},
    "market.leases": {"market.algorithm": "fixed", "market.leases": []},
    "relay.tau": {"relay.protocol": "cf"},
}
WHOLE = ("traffic", "behaviour", "events")
CHANGES = {
    (section if name is None else f"{section}.{name}"): value
    for section, keys in OTHER.items()
    for name, value in (keys.items() if isinstance(keys, dict) and section not in WHOLE else [(None, keys)])
}


def test_every_key_has_another_value_here():
    keys = {key for key in _keys(Scenario) if key.count(".") < 2 and not key.startswith(tuple(f"{x}." for x in WHOLE))}
    assert keys - set(CHANGES) - set(OTHER) == {"format", "sweep"}


def swept(scenario, **options):
    with tempfile.TemporaryDirectory() as folder:
        return sweep(scenario, ["sweep={}"], runs=1, workers=1, out=folder, **options)


@cache
def run_of(scenario_json):
    scenario = load_scenario(Scenario.model_validate_json(scenario_json), BRIEF, epochs=2)
    with tempfile.TemporaryDirectory() as folder:
        return [(record["leases"], record["primaries"]) for record in simulate(folder, (), scenario).records()]


def assert_honoured_or_named(key, base):
    before = load_scenario(None, base | NEEDS.get(key, {}))
    after = load_scenario(before, {key: CHANGES[key]})
    one, other = (
        swept(scenario, level="model", epochs=None if key == "epochs" else 40) for scenario in (before, after)
    )
    if (
        any(note.startswith("Model level ignores") and f" {key}" in note for note in other.notes)
        and "fading" not in key
    ):
        assert one.rows == other.rows
    if one.rows == other.rows and not any(key in note for note in other.notes):
        assert run_of(before.model_dump_json()) == run_of(after.model_dump_json())


@pytest.mark.parametrize("key", CHANGES)
def test_a_key_that_changes_a_run_changes_a_sweep_or_is_named(key):
    assert_honoured_or_named(key, {})


@settings(max_examples=30, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(sorted(CHANGES)),
    st.fixed_dictionaries(
        {"network.secondaries": st.just(2), "seed": st.integers(2, 99)},
        optional={
            "market.rates": st.just("shannon"),
            "market.algorithm": st.just("proxy"),
            "channel.fading": st.sampled_from(["static", "rician"]),
            "network.positions": st.just({"ST0": [1, 1]}),
        },
    ),
)
def test_and_so_in_any_scenario(key, base):
    assert_honoured_or_named(key, base)


def test_shadowing_that_is_drawn_anew_is_honoured_where_the_nodes_stay_in_place():
    assert_honoured_or_named("channel.shadowing_epochs", {"network.positions": {"ST0": [1, 1]}})


def test_keys_at_their_defaults_and_the_markets_need_no_radios():
    assert radio_keys(load_scenario("paper", {"control.extra_loss": 0, "channel.fading": "rician"})) == []


def test_a_key_outside_the_grid_raises_the_level_and_is_named(tmp_path):
    changes = BRIEF | {"network.primaries": 1, "network.secondaries": 1, "channel.fading": "doppler"}
    slow, fast = (
        sweep(
            None,
            ["market.algorithm=proxy"],
            changes | {"channel.doppler_hz": hz},
            runs=1,
            epochs=8,
            out=tmp_path / str(hz),
        )
        for hz in (0.05, 50)
    )
    losses = [next(row.mean for row in one.rows if row.metric == "primary_loss") for one in (slow, fast)]
    assert fast.level == "radio" and losses[0] == 0 and losses[1] > 0.01
    assert "channel.doppler_hz, frame.symbols, frame.per_epoch." in fast.notes[0]


def test_a_grid_over_a_fading_that_model_level_cannot_follow_is_refused(tmp_path):
    with pytest.raises(InputError, match='fading = "doppler" has no meaning at model level'):
        sweep(None, ["channel.fading=block,doppler"], level="model", out=tmp_path)


def test_a_replay_at_model_level_names_what_it_ignores(tmp_path):
    changes = {"network.primaries": 1, "network.secondaries": 1, "frame.per_epoch": 1, "control.extra_loss": 0.1}
    folder = simulate(tmp_path, changes | {"traffic": OTHER["traffic"]}, epochs=1).run_dir
    notes = replay(folder, ["channel.phase_noise_hz=5"], level="model", out=tmp_path / "again").notes
    assert "Model level ignores channel.phase_noise_hz, control.extra_loss, traffic; --level radio does not." in notes
    assert any(note.startswith("At model level frame.per_epoch can change only") for note in notes)
