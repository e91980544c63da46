"""What each metric is called on an axis, and which way is better."""

import re
from typing import NamedTuple

HIGHER, LOWER, NEITHER = 1, -1, 0
_RATE = "T × bit/symbol"


class Meaning(NamedTuple):
    """``baselines`` name the same figure without secondaries, and at equal energy. A share lies between 0 and 1."""

    words: str
    unit: str
    better: int = NEITHER
    baselines: tuple[str, ...] = ()
    share: bool = False

    @property
    def title(self) -> str:
        return self.words[0].upper() + self.words[1:]

    @property
    def heading(self) -> str:
        """For a verdict, whose numbers are plain shares."""
        return f"{self.title}, as a {self.unit}" if self.unit.startswith("share of") else self.title

    @property
    def label(self) -> str:
        return f"{self.words} ({self.unit})" if self.unit else self.words

    @property
    def suffix(self) -> str:
        """What follows a number in a sentence."""
        return f" {self.unit.removeprefix('count ')}" if self.unit and not self.share else ""


def _share(words: str, of: str, better: int = NEITHER, baselines: tuple[str, ...] = ()) -> Meaning:
    return Meaning(words, f"share of {of}", better, baselines, True)


_EPOCHS = "primary-epochs"


def _with_baselines(name: str, words: str) -> dict[str, Meaning]:
    alone, equal_energy = f"alone_{name}", f"equal_energy_{name}"
    return {
        name: _share(words, _EPOCHS, LOWER, (alone, equal_energy)),
        alone: _share(f"{words} alone", _EPOCHS),
        equal_energy: _share(f"{words} alone at equal energy", _EPOCHS),
    }


_MEANINGS = {
    "primary_utility": Meaning("primaries' utility", _RATE, HIGHER),
    "utility_share": _share("utility", "the central optimum", HIGHER),
    "leased_share": _share("leases", _EPOCHS),
    "primary_rate": Meaning("primaries' rate", _RATE, HIGHER, ("alone_rate", "equal_energy_rate")),
    "secondary_rate": Meaning("secondaries' rate", _RATE, HIGHER),
    "alone_rate": Meaning("rate alone", _RATE),
    "equal_energy_rate": Meaning("rate alone at equal energy", _RATE),
    **_with_baselines("promised_outage", "promised outage"),
    "offers": Meaning("PTs' messages", "count per market", LOWER),
    "unstable_share": _share("instability", "markets", LOWER),
    "jain_index": Meaning("evenness of leases", "Jain's index", HIGHER, share=True),
    "primary_goodput_bps": Meaning(
        "primaries' goodput", "bit/s", HIGHER, ("alone_goodput_bps", "equal_energy_goodput_bps")
    ),
    "secondary_goodput_bps": Meaning("secondaries' goodput", "bit/s", HIGHER),
    "alone_goodput_bps": Meaning("goodput alone", "bit/s"),
    "equal_energy_goodput_bps": Meaning("goodput alone at equal energy", "bit/s"),
    **_with_baselines("rate_outage", "outage"),
    **_with_baselines("nothing_carried", "nothing carried"),
    "unrelayed_nothing_carried": _share("nothing carried unrelayed", _EPOCHS),
    "primary_loss": _share("primaries' bits lost", "bits sent", LOWER),
    "secondary_loss": _share("secondaries' bits lost", "bits sent", LOWER),
    "control_overhead": _share("control overhead", "air time", LOWER),
    "negotiation_seconds": Meaning("negotiation time", "s per epoch", LOWER),
    "minimums_kept": _share("both minimums kept", "leases", HIGHER),
    "unfinished_share": _share("unfinished negotiations", "epochs", LOWER),
    "lease_violations": Meaning("lease violations", "count per run", LOWER),
}
# Each flow has these, after its sender's name: PT0_jitter_s.
_OF_A_FLOW = {
    "delay_median_s": Meaning("median delay", "s", LOWER),
    "delay_p95_s": Meaning("95th percentile of delay", "s", LOWER),
    "delay_worst_s": Meaning("worst delay", "s", LOWER),
    "jitter_s": Meaning("jitter", "s", LOWER),
    "delivered_bps": Meaning("own data delivered", "bit/s", HIGHER),
    "lost_share": _share("items lost on the air", "what was offered", LOWER),
    "dropped_share": _share("items dropped from the queue", "what was offered", LOWER),
    "queued_share": _share("queue at the end", "what was offered", LOWER),
}
# And each selfish node these: ST0_utility.
_OF_A_CHEAT = {
    "utility": Meaning("realised utility an epoch", _RATE, HIGHER),
    "unpaid_gain": Meaning("gain an epoch by not paying", _RATE),
    "report_gain": Meaning("promised gain an epoch by false reports", _RATE),
}
_FLOW_KEYS = {
    "rate_bps": "source rate (bit/s)",
    "packet_bytes": "datagram size (bytes)",
    "on_s": "mean time on (s)",
    "off_s": "mean time off (s)",
    "max_age_ms": "greatest age (ms)",
}
BASELINES = {name for one in _MEANINGS.values() for name in one.baselines}

_KEYS = {
    "network.primaries": "number of primaries",
    "network.secondaries": "number of secondaries",
    "network.primary_snr_db": "primaries' transmit SNR (dB)",
    "network.secondary_snr_db": "secondaries' transmit SNR (dB)",
    "channel.doppler_hz": "Doppler spread (Hz)",
    "channel.k_factor_db": "Rician K factor (dB)",
    "channel.shadowing_db": "deviation of shadowing (dB)",
    "channel.adc_bits": "converter resolution (bits)",
    "control.extra_loss": "extra loss (share of control packets)",
    "relay.tau": "first hop's part τ (share of relaying time)",
    "market.frame_length": "frame length T",
    "market.primary_min_rate": f"primaries' minimum rate ({_RATE})",
    "market.secondary_min_rate": f"secondaries' minimum rate ({_RATE})",
    "frame.symbols": "frame length (symbols)",
    "frame.per_epoch": "frames per epoch",
    "air.symbol_rate": "symbol rate (symbols/s)",
    "estimation.pilots": "sounding length (symbols)",
    "estimation.window": "averaging window (epochs)",
}
_UNITS = {"db": "dB", "dbfs": "dBFS", "hz": "Hz", "ms": "ms", "ppm": "ppm", "deg": "degrees", "bps": "bit/s"}


def without_sender(metric: str) -> str:
    """A flow's or a selfish node's metric by the name that all of them share."""
    return re.sub(r"^[PS]T\d+_", "", metric)


def meaning_of(metric: str) -> Meaning:
    if meaning := (_OF_A_FLOW | _OF_A_CHEAT).get(without_sender(metric)):
        return meaning._replace(words=f"{metric.partition('_')[0]}'s {meaning.words}")
    return _MEANINGS.get(metric) or Meaning(metric.replace("_", " ") or "?", "")


def key_label(key: str) -> str:
    """A scenario key in words, with its unit."""
    if key.lower() in _KEYS:
        return _KEYS[key.lower()]
    *sections, name = key.split(".")
    if len(sections) == 2 and sections[0].lower() == "traffic" and name.lower() in _FLOW_KEYS:
        return f"{sections[1].upper()}'s {_FLOW_KEYS[name.lower()]}"
    if sections[-1:] == ["links"]:
        return f"mean SNR of {name} (dB)"
    stem, _, suffix = name.lower().rpartition("_")
    words = f"{stem} ({_UNITS[suffix]})" if stem and suffix in _UNITS else name
    prefix = "control " if sections == ["control"] else ""
    return prefix + words.replace("_", " ").replace("snr", "SNR").replace("iq ", "IQ ").replace("dc ", "DC ")
