"""A GNU Radio flowgraph as the air of `relaylab init flowgraph`. Run it with a Python that has GNU Radio.

Radio n, counted from 1, sends on port BASE + 2(n - 1) and receives on the next. Every radio hears every other:

    REQ Source -> its carrier offset -> each link's gain and fading -> sum -> Channel Model -> REP Sink

The streams of a run must begin together, so the flowgraph is built afresh whenever all the radios have left.
Each run gets the next seed, or all the runs of a campaign would meet the same fading.
"""

import argparse
import math
import re
import signal
import socket
import time
from collections import Counter
from itertools import combinations

from gnuradio import analog, blocks, channels, gr, zeromq

# A radio's bands share this RMS level equally.
NOMINAL_LEVEL = 0.3
# Fading is slow, so it is drawn once for this many samples.
FADING_HOLD = 64


def link(text: str) -> tuple[tuple[int, ...], float]:
    if not (found := re.fullmatch(r"(\d+)-(\d+)=(.+)", text.replace(" ", ""))):
        raise argparse.ArgumentTypeError(f"write {text!r} as RADIO-RADIO=DB, such as 1-3=8")
    return tuple(sorted((int(found[1]), int(found[2])))), number(found[3])


def number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise argparse.ArgumentTypeError(f"{text} is not a finite number")
    return value


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--radios", type=int, default=3, help="how many, from 2 to 16 (3)")
    add("--base-port", type=int, default=2000, help="the first radio's tx port (2000)")
    add("--snr-db", type=number, default=30.0, help="Es/N0 of the links that --link does not set (30)")
    add("--link", type=link, action="append", default=[], metavar="A-B=DB", help="both ways (1-LAST=8); A-A loops back")
    add("--noise", type=number, default=0.01, help="RMS at each receiver; signals follow it, to keep the SNRs (0.01)")
    add("--offset-hz", type=number, default=5000.0, help="carriers are spread evenly over ± this (5000)")
    add("--doppler-hz", type=number, default=0.0, help="fades every link; 0 leaves them static (0)")
    add("--rician-k", type=number, default=10.0, help="direct over scattered power; 0 is Rayleigh (10)")
    add("--seed", type=int, default=1, help="of the first run's noise and fading (1)")
    add("--sample-rate", type=number, default=1.28e6, help="the lab's air.sample_rate (1.28e6)")
    add("--symbol-rate", type=number, default=125e3, help="the lab's air.symbol_rate (125e3)")
    add("--bands", type=int, default=2, help="one more than the primaries (2)")
    options = parser.parse_args()
    if not 2 <= options.radios <= 16:
        parser.error("--radios should be from 2 to 16")
    if not 0 < options.base_port <= 2**16 - 2 * options.radios:
        parser.error("--base-port should leave two ports for each radio, from 1 to 65535")
    for name in ("noise", "sample_rate", "symbol_rate", "bands", "seed"):
        if getattr(options, name) <= 0:
            parser.error(f"--{name.replace('_', '-')} should be above 0")
    if min(options.doppler_hz, options.rician_k) < 0:
        parser.error("--doppler-hz and --rician-k should be 0 or more")
    options.links = dict.fromkeys(combinations(range(1, options.radios + 1), 2), options.snr_db)
    for pair, snr_db in [((1, options.radios), 8.0), *options.link]:
        if not 1 <= pair[0] <= pair[1] <= options.radios:
            parser.error(f"--link {pair[0]}-{pair[1]}: name radios from 1 to {options.radios}")
        options.links[pair] = snr_db
    return options


def amplitude(snr_db: float, options: argparse.Namespace) -> float:
    """The gain that gives a link this Es/N0. Only the noise within one symbol rate counts."""
    noise = options.noise * math.sqrt(options.symbol_rate / options.sample_rate)
    return 10 ** (snr_db / 20) * noise / (NOMINAL_LEVEL / options.bands)


def build(options: argparse.Namespace) -> gr.top_block:
    graph, size = gr.top_block("relaylab's air"), gr.sizeof_gr_complex
    sent, sums, inputs = {}, {}, Counter()
    for radio in range(1, options.radios + 1):
        port = options.base_port + 2 * (radio - 1)
        cycles = options.offset_hz * (2 * (radio - 1) / (options.radios - 1) - 1) / options.sample_rate
        sent[radio], sums[radio] = blocks.rotator_cc(2 * math.pi * cycles), blocks.add_cc()
        receiver = channels.channel_model(options.noise, -cycles, 1.0, [1.0], 100 * options.seed + radio)
        graph.connect(zeromq.req_source(size, 1, f"tcp://127.0.0.1:{port}", 100, False), sent[radio])
        graph.connect(sums[radio], receiver, zeromq.rep_sink(size, 1, f"tcp://127.0.0.1:{port + 1}", 100, False))
    for index, (pair, snr_db) in enumerate(options.links.items()):
        gain, fading = amplitude(snr_db, options), None
        if options.doppler_hz:
            doppler, k = options.doppler_hz * FADING_HOLD / options.sample_rate, options.rician_k
            fading = blocks.repeat(size, FADING_HOLD)
            steady = analog.sig_source_c(1, analog.GR_CONST_WAVE, 0, 0, gain)
            graph.connect(steady, channels.fading_model(8, doppler, k > 0, k, 1000 * options.seed + index), fading)
        for tx, rx in dict.fromkeys((pair, pair[::-1])):
            path = blocks.multiply_cc() if fading else blocks.multiply_const_cc(gain)
            if fading:
                graph.connect(fading, (path, 1))
            graph.connect(sent[tx], path, (sums[rx], inputs[rx]))
            inputs[rx] += 1
    return graph


def any_radio(options: argparse.Namespace) -> bool:
    for radio in range(options.radios):
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", options.base_port + 2 * radio)) == 0:
                return True
    return False


def serve_one_run(options: argparse.Namespace) -> None:
    try:
        graph = build(options)
    except RuntimeError as error:
        raise SystemExit(f"Cannot use the ports from {options.base_port} ({error}); try --base-port.") from None
    graph.start()
    try:
        print(
            f"Waiting for {options.radios} radios on ports from {options.base_port}; seed {options.seed}.", flush=True
        )
        while not any_radio(options):
            time.sleep(0.1)
        print(f"A run has begun with seed {options.seed}; serving until its radios leave.", flush=True)
        while any_radio(options):
            time.sleep(0.1)
    finally:
        graph.stop()
        graph.wait()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    chosen = read_options()
    while True:
        serve_one_run(chosen)
        chosen.seed += 1
