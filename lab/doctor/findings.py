"""Judges what a survey found, and says what to change."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median
from typing import Literal

from ...estimation import CEILING_DB
from ...matching import Market, why_no_lease
from ...matching.algorithms import traits_of
from ...nodes.plan import Plan
from ...scenario.keys import Scenario
from ...scenario.network import link_snrs, market_links
from ...sdr.device import Readback
from ..files.lab import Lab
from ..messages.reports import Failed, Figures, Noise
from .survey import LinkReading

# The control channel's usual rate needs 4.3 dB; fades and estimates need some more.
_CONTROL_DB = 10.0
# A signal's peaks, and a second band beside it, must stay under full scale.
HEADROOM_DB = 12.0


@dataclass(frozen=True)
class Finding:
    level: Literal["ok", "warning", "fault"]
    topic: str
    text: str


def judge(topic: str, good: bool, fact: str, mend: str, level: Literal["warning", "fault"] = "fault") -> Finding:
    return Finding("ok", topic, f"{fact}.") if good else Finding(level, topic, f"{fact}; {mend}.")


@dataclass(frozen=True)
class Listened:
    """What a radio read back, and what it found while it only listened."""

    readback: Readback
    noise: Noise
    faults: dict[str, int]
    figures: Figures

    def number(self, key: str) -> float:
        """From the readback; 0 if it is not there."""
        return value if isinstance(value := self.readback.get(key), int | float) else 0.0

    @property
    def sample_rate(self) -> float:
        return self.number("sample_rate")


def of_failure(failed: Failed) -> Finding:
    return Finding("fault", "library" if "cannot be loaded" in failed.message else "device", failed.message)


def of_device(name: str, back: Readback) -> Finding:
    text = f"{name} is a {back['model']}, serial {back['serial']}, firmware {back['firmware']}; its settings read back."
    return Finding("ok", "device", text)


def of_profiles(lab: Lab) -> Iterator[Finding]:
    for name, profile in lab.profiles.items():
        if profile.untested:
            model = lab.file.radios[name].profile
            text = (
                f"{name}'s profile, {model}, is untested: it follows the source of its library, and has met no device."
            )
            yield Finding("ok", "untested", text)
        if not lab.driver(name).can_transmit:
            text = f"{name} can only receive, so only the links to it are measured. In a run, reports go over the wire."
            yield Finding("ok", "receive only", text)


def of_listening(name: str, heard: Listened) -> Iterator[Finding]:
    floor_dbfs = max(heard.noise.floor_dbfs)
    if heard.readback.get("left_transmitting"):
        text = f"{name} is sending a tone that another program left on; --transmit stops it, and so does unplugging it."
        yield Finding("warning", "device", text)
    usable_db = 3 - HEADROOM_DB - floor_dbfs
    yield judge(
        "dynamic range",
        usable_db >= CEILING_DB and not heard.faults.get("clipped_received"),
        f"{name} has its noise at {floor_dbfs:.0f} dBFS, which leaves room for SNRs up to {usable_db:.0f} dB",
        "lower its rx_gain_db",
        "warning",
    )
    for band, (low, high) in enumerate(zip(heard.noise.floor_dbfs, heard.noise.peak_dbfs, strict=True)):
        if high - low > 6:
            text = f"{name} hears someone else on band {band}, {high - low:.0f} dB over the noise; move air.carrier_hz."
            yield Finding("warning", "interference", text)


def advice(found: Sequence[Finding]) -> Iterator[Finding]:
    """The last line. Findings come in the order in which one fault causes another, so it repeats the first."""
    faults, warnings = ([one for one in found if one.level == level] for level in ("fault", "warning"))
    if troubles := faults or warnings:
        more = " What else is wrong may follow from it." * (len(faults) + len(warnings) > 1)
        yield Finding("warning", "advice", f"Mend this first: {troubles[0].text.removesuffix('.')}.{more}")


def of_links(
    lab: Lab, scenario: Scenario, backs: Mapping[str, Readback], links: Sequence[LinkReading], echoes: Collection[str]
) -> Iterator[Finding]:
    """``echoes``: the radios that hear their own transmitter."""
    yield from _of_loops(lab, scenario, [link for link in links if link.tx == link.rx])
    if between := [link for link in links if link.tx != link.rx]:
        yield from _of_pairs(lab, scenario, backs, between, echoes)


def _of_loops(lab: Lab, scenario: Scenario, links: Sequence[LinkReading]) -> Iterator[Finding]:
    """Roles that share a radio hear each other only through its own link."""
    for own in (link for link in links if link.band == scenario.network.primaries):
        name = own.tx
        if any(link.clipped for link in links if link.tx == name):
            text = f"{name} clips on its own bursts; lower its rx_gain_db or add attenuation. "
            yield Finding("fault", "clipping", text + f"It takes {lab.profiles[name].max_input_dbm:g} dBm at most.")
            continue
        how = "does not hear itself" if own.snr_db is None else f"hears itself at {own.uncapped_snr_db:.0f} dB"
        air, cable = lab.driver(name).stepped_by, "join its TX port to its RX port through 30 dB of attenuation"
        yield judge(
            "own link",
            own.snr_db is not None and own.snr_db >= _CONTROL_DB,
            f"{name}, whose roles hear each other through it, {how}",
            f"give the {air} a stronger path from its tx to its rx" if air else f"{cable}, or raise its gains",
        )


def _of_pairs(
    lab: Lab, scenario: Scenario, backs: Mapping[str, Readback], links: Sequence[LinkReading], echoes: Collection[str]
) -> Iterator[Finding]:
    senders, heard = list(dict.fromkeys(link.tx for link in links)), [link for link in links if link.snr_db is not None]
    radios = list(dict.fromkeys([*senders, *(link.rx for link in links)]))
    if not heard:
        yield Finding("fault", "links", "No radio hears another; check the cables or antennas, and raise the gains.")
        return
    control = {(link.tx, link.rx): link.snr_db for link in links if link.band == scenario.network.primaries}
    strongest = {
        end: {
            name: max((link.uncapped_snr_db or 0 for link in heard if getattr(link, end) == name), default=-99)
            for name in radios
        }
        for end in ("tx", "rx")
    }
    # A lone sender has nobody to hear. A radio that cannot send is held against the best of the others.
    hearers, best_db = {link.rx for link in links}, max(strongest["rx"].values())
    due_db = {name: strongest["tx"][name] if name in senders else best_db for name in radios if name in hearers}
    deaf = [name for name in due_db if strongest["rx"][name] < min(_CONTROL_DB, due_db[name] - 20)]
    faint = [name for name in senders if strongest["tx"][name] < min(_CONTROL_DB, strongest["rx"][name] - 20)]
    if len(radios) == 2 and len(suspects := {*deaf, *faint}.difference(echoes)) == 1:
        # One dead direction makes a deaf radio and a faint one. That which hears itself is not at fault.
        deaf, faint = ([name for name in names if name in suspects] for names in (deaf, faint))
    for name in radios:
        back = backs[name]
        if name in deaf:
            antennas = back.get("rx_antennas")
            ports = [port for port in antennas if port != back["rx_antenna"]] if isinstance(antennas, list) else []
            mend = f'it listens on the antenna {back["rx_antenna"]}; try rx_antenna = "{ports[0]}"' if ports else ""
            fact = "is heard by others, but hardly hears them" if name in senders else "hardly hears what others do"
            text = f"{name} {fact}: {mend or 'check its receive cable'}"
            yield Finding("fault", "antenna", text + ", or raise rx_gain_db.")
        if name in faint:
            text = f"{name} hears others, but is hardly heard: raise its tx_gain_db from {back['tx_gain_db']:g}, "
            yield Finding("fault", "gain", text + "or look for an attenuator too many on its transmit port.")
        if clipped := sorted({link.tx for link in links if link.rx == name and link.clipped}):
            text = f"{name} clips on {', '.join(clipped)}; lower its rx_gain_db or add attenuation. "
            yield Finding("fault", "clipping", text + f"It takes {lab.profiles[name].max_input_dbm:g} dBm at most.")
    yield from _of_offsets(lab, scenario, radios, heard)
    weak = [f"{tx} to {rx}" for (tx, rx), snr_db in control.items() if snr_db is None or snr_db < _CONTROL_DB]
    yield judge(
        "links",
        not weak,
        f"{len(control) - len(weak)} of {len(control)} links have {_CONTROL_DB:g} dB or more on the control band",
        f"negotiation may suffer on {', '.join(weak[:8])}",
        "warning",
    )


def _of_offsets(lab: Lab, scenario: Scenario, radios: list[str], heard: Sequence[LinkReading]) -> Iterator[Finding]:
    """Each radio's oscillator against the median one of those that transmit."""
    ppm, senders = {}, {name for name in radios if lab.driver(name).can_transmit}
    for name in radios:
        against = {link.rx: link.offset_hz or 0 for link in heard if link.tx == name}
        against |= {link.tx: -(link.offset_hz or 0) for link in heard if link.rx == name}
        if against:
            offsets_hz = [hz for other, hz in (against | {name: 0.0}).items() if other in senders]
            ppm[name] = 1e6 * median(offsets_hz) / scenario.air.carrier_hz
    spread, allowed = max(ppm.values()) - min(ppm.values()), 2 * scenario.channel.oscillator_ppm
    worst = max(ppm, key=lambda name: abs(ppm[name]))
    yield judge(
        "offset",
        spread <= allowed + 0.5,
        f"The oscillators span {spread:.1f} ppm of the {allowed:g} allowed for; {worst} is furthest out, "
        f"at {ppm[worst]:+.1f} ppm",
        "check its clock source" + lab.driver(worst).offset_mend,
    )


def role_links(lab: Lab, scenario: Scenario) -> dict[tuple[str, str, int], tuple[str, str]]:
    """The links that a market uses, as (tx, rx, band) of roles, each with its two radios."""
    home, network = {role: name for name, radio in lab.file.radios.items() for role in radio.roles}, scenario.network
    links = [(link.tx, link.rx, link.primary) for link in market_links(network.primaries, network.secondaries)]
    return {link: (home[link[0]], home[link[1]]) for link in links if link[0] in home and link[1] in home}


def of_market(lab: Lab, scenario: Scenario, links: Sequence[LinkReading]) -> Iterator[Finding]:
    measured = {(link.tx, link.rx, link.band): link.snr_db for link in links}
    snr_db = {link: measured.get((*radios, link[2])) for link, radios in role_links(lab, scenario).items()}
    if not snr_db:
        return
    emulated = lab.file.emulation.source != "off"
    if emulated:
        weakest = min(-99.0 if value is None else value for value in snr_db.values())
        fact = f"Emulation can only weaken a link, and the weakest of the market's has {weakest:.0f} dB"
        yield judge("emulation", weakest >= 30, fact, "level the gains with --level", "warning")
    if traits_of(scenario.market.algorithm).pins_leases:
        yield Finding("ok", "leases", "The leases of market.leases hold whatever the links.")
        return
    plan, leasing = Plan(scenario), 0
    everyones = market_links(plan.primaries, plan.secondaries)
    for p, s in ((p, s) for p in range(plan.primaries) for s in range(plan.secondaries)):
        pt, st = f"PT{p}", f"ST{s}"
        pair = {link.kind: link for link in everyones if link.primary == p and link.secondary in (None, s)}
        snrs = link_snrs(1, 1, lambda link, pair=pair, p=p: snr_db[pair[link.kind].tx, pair[link.kind].rx, p])
        snrs = replace(snrs, second_hop_mean=snrs.second_hop)
        minimums = {
            key: value[index] if isinstance(value := getattr(plan.market.terms, key), tuple) else value
            for key, index in (("primary_min_rate", p), ("secondary_min_rate", s))
        }
        reasons = why_no_lease(
            Market.from_snr(snrs, plan.market.terms.model_copy(update=minimums | {"leases": None}), plan.market.rates)
        )
        leasing += not reasons
        why = "".join(reasons).replace("Primary 0", pt).replace("secondary 0", st)
        text = f"{'Without emulation,' if emulated else 'On the real links'} {pt} and {st} " + (
            f"cannot lease: {why}" if reasons else "can lease."
        )
        yield Finding("warning" if reasons and not emulated else "ok", "leases", text)
    if plan.secondaries and not leasing and not emulated:
        text = 'No pair can lease. Weaken the direct links, or set source = "scenario" under [emulation].'
        yield Finding("warning", "leases", text)
