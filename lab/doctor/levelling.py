"""Chooses gains with which the links land near wanted SNRs."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from statistics import fmean

import numpy as np

from ...channels.geometry import mean_snr_db, nodes_of
from ...scenario.keys import Scenario
from ..files.lab import Lab
from ..files.schema import Calibration, Levels
from ..files.sharing import loops
from .findings import HEADROOM_DB, role_links
from .survey import LinkReading

# Above the estimator's ceiling, so that emulation reaches every SNR that a node can tell.
BENCH_SNR_DB = 38.0
_CONTROL_SNR_DB = 25.0

Wanted = dict[tuple[str, str, int], float]
"""By (transmitting radio, receiving radio, band)."""


def wanted_snrs(lab: Lab, scenario: Scenario, want_db: float | None) -> Wanted:
    """``want_db`` on every link; by default the scenario's mean SNRs, or a strong bench if it is to emulate them."""
    market, radios = role_links(lab, scenario), lab.file.radios
    if want_db is None and lab.file.emulation.source == "off" and market:
        mean_db, nodes = mean_snr_db(scenario), nodes_of(scenario)
        return {
            (*ends, band): float(mean_db[band, nodes.index(tx), nodes.index(rx)])
            for (tx, rx, band), ends in market.items()
        }
    senders = [name for name in radios if lab.driver(name).can_transmit]
    pairs = [(tx, rx) for tx in senders for rx in radios if tx != rx or loops(radios[tx].roles)]
    links = [(*pair, band) for pair in pairs for band in range(scenario.network.primaries)]
    return dict.fromkeys(links, BENCH_SNR_DB if want_db is None else want_db)


def errors_db(wanted: Wanted, links: Sequence[LinkReading], sender: str | None = None) -> list[float]:
    return [
        link.uncapped_snr_db - wanted[link.tx, link.rx, link.band]
        for link in links
        if link.uncapped_snr_db is not None and (link.tx, link.rx, link.band) in wanted and sender in (None, link.tx)
    ]


def level(lab: Lab, scenario: Scenario, wanted: Wanted, links: Sequence[LinkReading]) -> Calibration:
    """A transmit gain moves all of a radio's links together, so it takes out their mean error.

    The hardware gain stays high enough for the control band, and samples are scaled down on the others.
    """
    control_band, raised, levels = scenario.network.primaries, {}, {}
    for name in lab.file.radios:
        old = lab.levels(name)
        if not lab.driver(name).can_transmit:
            levels[name] = {"device": lab.device(name), "tx_gain_db": old.tx_gain_db}
            continue
        control = [link.uncapped_snr_db for link in links if (link.tx, link.band) == (name, control_band)]
        for_control = _CONTROL_SNR_DB - min((snr_db for snr_db in control if snr_db is not None), default=5.0)
        errors = errors_db(wanted, links, name)
        for_data = -fmean(errors) - old.backoff_db if errors else for_control
        low, high = lab.profiles[name].tx_gain_db
        gain_db = math.floor(np.clip(old.tx_gain_db + max(for_control, for_data), low, min(high, lab.gain_cap(name))))
        raised[name] = max(gain_db, low) - old.tx_gain_db
        backoff_db = round(float(np.clip(raised[name] - for_data, 0, 40)), 2)
        levels[name] = {"device": lab.device(name), "tx_gain_db": max(gain_db, low), "backoff_db": backoff_db}
    for name, values in levels.items():
        heard = [link.level_dbfs + raised[link.tx] for link in links if link.rx == name and link.level_dbfs is not None]
        room_db = -HEADROOM_DB - 6 - max(heard, default=-99)
        # More gain lifts weak signals over the converter's rounding, but 10 dB is all that is safe to add unseen.
        gain_db = lab.levels(name).rx_gain_db + min(room_db, max(room_db - 12, 0), 10)
        values["rx_gain_db"] = float(np.clip(math.floor(gain_db), *lab.profiles[name].rx_gain_db))
    return Calibration(
        made=datetime.now(UTC).isoformat(timespec="seconds"),
        carrier_hz=scenario.air.carrier_hz,
        radios={name: Levels.model_validate(values) for name, values in levels.items()},
    )
