"""The SNR after relaying beside its prediction, what each protocol delivers, and processor times, all simulated."""

import itertools

import numpy as np
from _common import QUICK, cpu_seconds, noise, payloads_for, row, through

from relaylab.matching import RelayTerms
from relaylab.modem import CODES, AmplifyForward, Code, PacketFormat, SlotFormat, SlotReception
from relaylab.nodes.ladder import working_rate
from relaylab.nodes.relays.scheme import load_scheme
from relaylab.testbed import RelayScheme

CONVOLUTIONAL = CODES["convolutional"]
SYMBOLS = 10_000
MARGIN_DB = 1.0
TAUS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)

Links = tuple[float, float, float]


def combining_errors(rng: np.random.Generator, links_db: tuple[float, float, float]) -> np.ndarray:
    """Measured less predicted SNR in dB, for 20 slots; each link has its own carrier and clock error."""
    direct, first, second = 10 ** (np.array(links_db) / 10)
    formula_db = 10 * np.log10(direct + first * second / (first + second + 1))
    relay = AmplifyForward(SlotFormat(SYMBOLS, CONVOLUTIONAL.choose_rate(formula_db, 1)))

    def link(burst: np.ndarray | None, index: int) -> np.ndarray:
        return through(rng, burst, links_db[index], ppm=rng.uniform(-4, 4))

    measured = []
    for _ in range(2 if QUICK else 20):
        burst = relay.source.modulate(payloads_for(rng, relay.source))
        forwarded = relay.forward(link(burst, 1)).samples
        measured.append(relay.combine(link(burst, 0), link(forwarded, 2)).snr_db)
    return np.array(measured) - formula_db


def slot_costs(rng: np.random.Generator, name: str) -> list[float]:
    relay = AmplifyForward(SlotFormat(SYMBOLS, CONVOLUTIONAL.rate_named(name)))
    sent, snr_db = payloads_for(rng, relay.source), relay.source.rate.threshold_db + 6
    burst = relay.source.modulate(sent)
    heard, direct = through(rng, burst, snr_db), through(rng, burst, -7)
    relayed = through(rng, relay.forward(heard).samples, snr_db)
    steps = (
        lambda: relay.source.modulate(sent),
        lambda: relay.forward(heard),
        lambda: relay.combine(direct, relayed),
    )
    return [cpu_seconds(step, 20) / SYMBOLS for step in steps]


def schemes_of(code: Code, protocol: str) -> list[RelayScheme]:
    return [load_scheme(RelayTerms(protocol=protocol, tau=tau), code) for tau in ((0.5,) if protocol == "af" else TAUS)]


def speed(scheme: RelayScheme, links_db: Links) -> float:
    """The chosen rate, in bits a symbol of both hops."""
    choice = scheme.choose(*links_db, MARGIN_DB)
    return scheme.terms.tau * choice[0].bits_per_symbol if choice else 0.0


def capacity(scheme: RelayScheme, links_db: Links) -> float:
    return float(scheme.rate(*(10 ** (snr_db / 10) for snr_db in links_db)))


def carry(rng: np.random.Generator, scheme: RelayScheme, links_db: Links, frames: int) -> list[SlotReception]:
    """Frames of twice SYMBOLS at the scheme's own choice."""
    if (choice := scheme.choose(*links_db, MARGIN_DB)) is None:
        return []
    source = SlotFormat(round(2 * SYMBOLS * scheme.terms.tau), choice[0])
    relay, got = scheme.relay(source, 2 * SYMBOLS - source.symbols, choice[1]), []
    for _ in range(frames):
        burst = source.modulate(payloads_for(rng, source))
        forwarded = relay.forward(through(rng, burst, links_db[1])).samples
        relayed = noise(rng, relay.samples + 64) if forwarded is None else through(rng, forwarded, links_db[2])
        got.append(relay.combine(through(rng, burst, links_db[0]), relayed))
    return got


def compression_errors(rng: np.random.Generator) -> None:
    row("SNR after compress-and-forward less its prediction, dB", "mean", "worst mean", "worst slot", "lost")
    hops = [(-7, first, second) for first in (0, 10, 25) for second in (3, 12, 28)]
    links = [(-7, 10, 28)] if QUICK else [*hops, (0, 0, 28), (10, 10, 10), (20, 20, 28)]
    for (name, code), tau in itertools.product(CODES.items(), (0.5,) if QUICK else (0.3, 0.5, 0.8)):
        scheme, errors, payloads = load_scheme(RelayTerms(protocol="cf", tau=tau), code), [], []
        for links_db in links:
            got = carry(rng, scheme, links_db, 1 if QUICK else 10)
            errors.append(np.array([one.snr_db for one in got]) - scheme.expected_snr_db(*links_db))
            payloads += [payload for one in got for payload in one.payloads]
        cells = (np.mean(errors), max(np.mean(errors, axis=1), key=abs), max(np.ravel(errors), key=abs))
        row(f"{name}, τ = {tau}", *(f"{cell:+.2f}" for cell in cells), f"{payloads.count(None)} of {len(payloads)}")


def contest(rng: np.random.Generator, name: str) -> None:
    """Each protocol at its best τ, in bits a symbol of both hops."""
    protocols = {protocol: schemes_of(CODES[name], protocol) for protocol in ("af", "df", "cf")}
    frames = 1 if QUICK else 4

    def cell(schemes: list[RelayScheme], links_db: Links) -> str:
        got = carry(rng, max(schemes, key=lambda scheme: speed(scheme, links_db)), links_db, frames)
        bits = 8 * sum(len(payload) for one in got for payload in one.payloads if payload)
        return f"{max(capacity(scheme, links_db) for scheme in schemes):.2f}, {bits / (2 * SYMBOLS * frames):.2f}"

    row(f"Shannon's rate, and payload delivered with {name}", *protocols)
    links = [(0, 0, 28), (-5, -5, 25), (5, 5, 28), (-7, 5, 25), (0, 20, 10), (-7, 25, 25)]
    for links_db in links[: 1 if QUICK else None]:
        row(str(links_db), *(cell(schemes, links_db) for schemes in protocols.values()))

    grid = list(itertools.product(range(-10, 31, 20 if QUICK else 4), repeat=3))
    capacities = np.log2(1 + 10 ** (np.array(grid)[:, 0] / 10))
    rates = [working_rate(CODES[name], direct_db, MARGIN_DB) for direct_db, _, _ in grid]
    speeds = np.array([rate.bits_per_symbol if rate else 0.0 for rate in rates])
    row(f"Of {len(grid):,} sets of links", "a relay helps", "there, cf > af", "cf > df", "cf > both")
    for label, worth, alone in (
        ("By Shannon's formulas", capacity, capacities),
        ("By the rates chosen", speed, speeds),
    ):
        best = np.array([[max(worth(one, db) for one in some) for db in grid] for some in protocols.values()])
        af, df, cf = best[:, best.max(axis=0) > alone + 1e-9]
        row(label, len(cf), *(f"{np.mean(cf > rival + 1e-9):.0%}" for rival in (af, df, np.maximum(af, df))))


def compression_costs(rng: np.random.Generator, name: str) -> list[float]:
    scheme = load_scheme(RelayTerms(protocol="cf"), CODES[name])
    rate, setting = scheme.choose(-7, 10, 25, MARGIN_DB) or (scheme.code.rates[0], 0)
    source = SlotFormat(SYMBOLS, rate)
    relay, sent = scheme.relay(source, SYMBOLS, setting), payloads_for(rng, source)
    heard, direct = (through(rng, source.modulate(sent), snr_db) for snr_db in (10, -7))
    relayed = through(rng, relay.forward(heard).samples, 25)
    steps = (lambda: source.modulate(sent), lambda: relay.forward(heard), lambda: relay.combine(direct, relayed))
    return [cpu_seconds(step, 1 if QUICK else 10) / SYMBOLS for step in steps]


def main() -> None:
    rng = np.random.default_rng(1)
    row("Combined SNR less the formula, dB (direct, first, second)", "mean", "deviation", "worst slot")
    hops = [(first, second) for first in (0, 10, 25) for second in (0, 10, 25)]
    for links_db in [(-7, *pair) for pair in hops] + [(0, 0, 0), (10, 10, 10), (25, 25, 25)]:
        errors = combining_errors(rng, links_db)
        row(str(links_db), f"{errors.mean():+.2f}", f"{errors.std():.2f}", f"{max(errors, key=abs):+.2f}")

    print()
    compression_errors(rng)
    for name in CODES:
        print()
        contest(rng, name)

    print()
    row("Processor time, ns a symbol", "modulate", "forward", "combine")
    for name in ("bpsk-1/2x4", "qpsk-1/2", "16qam-1/2", "64qam-5/6"):
        row(name, *(f"{1e9 * cost:.0f}" for cost in slot_costs(rng, name)))
    for name in CODES:
        row(f"cf with {name}, on (-7, 10, 25)", *(f"{1e9 * cost:.0f}" for cost in compression_costs(rng, name)))

    packet, payload = PacketFormat(CONVOLUTIONAL.rate_named("qpsk-1/2"), 30), rng.bytes(30)
    window = through(rng, packet.modulate(payload), 15)
    empty = noise(rng, len(window))
    steps = (lambda: packet.modulate(payload), lambda: packet.receive(window), lambda: packet.receive(empty))
    print()
    row("Processor time, µs a packet", "modulate", "receive", "empty window")
    row("30 bytes, qpsk-1/2", *(f"{1e6 * cpu_seconds(step, 500):.0f}" for step in steps))


if __name__ == "__main__":
    main()
