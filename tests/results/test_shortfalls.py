"""A lease that delivers under half of what its rate predicts comes with a note that names the true cause."""

import numpy as np
import pytest
from support.network import leased_users, simulate

STILL = {"channel.fading": "none", "market.secondary_min_rate": 2}
# Each fault: the words that must name it, and its settings from a uniform number.
FAULTS = {
    # Mostly near full scale. Far beyond it the soundings read low too, and the rate that they give is delivered.
    "clips": lambda u: {f"network.links.ST{n}-SR{n}": 65 + 20 * u**6 for n in (0, 1)} | STILL,
    "noise_dbfs": lambda u: {"channel.noise_dbfs": -14 + 4 * u, "control.snr_db": 10},
    "adc_bits": lambda u: {"channel.adc_bits": 4 + int(3 * u)},
    "doppler_hz": lambda u: {"channel.fading": "doppler", "channel.doppler_hz": 3 * 50**u},
    "echo_db": lambda u: {"channel.echo_db": -6 * u, "channel.echo_delay_symbols": 4 - 2 * u},
    "phase_noise_hz": lambda u: {"channel.phase_noise_hz": 10 * 100**u},
    "iq_imbalance_db": lambda u: {"channel.iq_imbalance_db": 1 + 2 * u, "channel.iq_phase_deg": 10 + 10 * u},
    "dc_offset_dbfs": lambda u: {"channel.dc_offset_dbfs": -40 + 30 * u},
    "margin_db": lambda u: {"modem.margin_db": -3 - 7 * u},
    "partial": lambda u: {"market.knowledge": "partial", "channel.fading": "block", "network.secondary_snr_db": 8},
    "extra_loss": lambda u: {"control.extra_loss": 0.5 + 0.2 * u},
    "control.snr_db": lambda u: {"control.snr_db": 4 + 8 * u, "channel.fading": "block"},
    "pilots": lambda u: {"estimation.pilots": 64, "modem.margin_db": 0, "network.primary_snr_db": -5},
    "lowest rate": lambda u: {"network.primary_snr_db": -14 - 4 * u, "market.rates": "shannon"},
}
# What a note may blame only where the scenario has it.
ABSENT = (
    "adc_bits",
    "doppler_hz",
    "echo_db",
    "phase_noise_hz",
    "iq_imbalance_db",
    "dc_offset_dbfs",
    "partial",
    "extra_loss",
)


def draw(rng, faults):
    protocol = str(rng.choice(["af", "df"]))
    settings = {
        "network.primaries": 1,
        "network.secondaries": 2,
        "network.primary_snr_db": rng.uniform(5, 18),
        "network.secondary_snr_db": rng.uniform(15, 30),
        "control.snr_db": 38,
        "channel.fading": str(rng.choice(["none", "block", "static"])),
        "market.algorithm": str(rng.choice(["paper", "proxy", "central"])),
        "market.rates": str(rng.choice(["shannon", "modem"])),
        "market.primary_min_rate": 0,
        "market.secondary_min_rate": float(rng.choice([0.1, 2])),
        "relay.protocol": protocol,
        "relay.tau": 0.5 if protocol == "af" else round(rng.uniform(0.35, 0.7), 2),
        "frame.symbols": int(rng.integers(5000, 12_000)),
        "frame.per_epoch": 4,
    }
    for fault in faults:
        settings |= FAULTS[fault](rng.random())
    return settings


def short_users(result):
    """Worked out from the rates alone."""
    for _, user, bits in leased_users(result):
        short = not bits or user["delivered_bits"] < bits / 2
        assert short == ("shortfall" in user)
        if short:
            yield user


@pytest.mark.long
def test_every_shortfall_names_its_true_cause(tmp_path, size):
    explained, wrong = set(), []
    for seed in range(size(4 * len(FAULTS), 20 * len(FAULTS))):
        rng, names = np.random.default_rng(seed), list(FAULTS)
        faults = [names[seed % len(names)]] + ([str(rng.choice(names))] if seed // len(names) % 3 == 2 else [])
        settings = draw(rng, faults)
        result = simulate(tmp_path, settings, seed=seed, epochs=3)
        causes = [user["shortfall"] for user in short_users(result)]
        assert bool(causes) == any("under half" in note for note in result.notes)
        for cause in causes:
            # Rayleigh fading brings these two by itself now and then, and the note then gives the link's true SNR.
            natural = "dB on the control band" in cause or "lowest rate" in cause
            natural |= "control.snr_db" in cause and settings["control.snr_db"] < 20
            named = [fault for fault in faults if fault in cause]
            if not (named or natural) or any(key in cause and key not in faults for key in ABSENT):
                wrong.append((seed, faults, cause))
            explained.update(named)
    print(f"explained: {sorted(explained)}")
    assert not wrong, "\n".join(map(str, wrong))
    assert len(explained) >= size(5, 10)


def test_a_receiver_that_clips_is_named(tmp_path):
    """A pinned rate cannot give way, and the ST backs off only from the second epoch."""
    links = {"ST0-SR0": 66, "PT0-ST0": 30, "ST0-PR0": 30}
    pins = {"modem.rate": "256qam-2/3", "market.rates": "shannon"}
    result = simulate(tmp_path, pins | {"network.links": links}, "small", epochs=1)
    assert result.secondary_bits == 0 and result.minimums_kept == 0
    assert result.notes[0].startswith("ST0 in epoch 0 got under half")
    assert "the receiver clips: ST0-SR0 arrives at +1 dBFS" in result.notes[0]


@pytest.mark.parametrize("bits", [4, 6])
def test_too_few_converter_bits_are_not_blamed_on_the_control_band(tmp_path, bits):
    notes = " ".join(simulate(tmp_path, {"channel.adc_bits": bits}, "small", epochs=2).notes)
    assert f"channel.adc_bits = {bits} is too few" in notes and "control.snr_db" not in notes
