"""The simulator against the air time that it makes, and against itself with more epochs and with more frames."""

import json
import tempfile

from _common import FULL, QUICK, in_own_process, row


def measure(epochs: int, *settings: str) -> tuple[float, float, float, float]:
    settings += ("network.secondaries=1",) * QUICK
    with tempfile.TemporaryDirectory() as folder:
        code = f"from relaylab.testbed import run\nr = run(None, {settings!r}, epochs={epochs}, out={folder!r})\n"
        printed, seconds, mib = in_own_process(code + "print([r.air_seconds, r.wall_seconds])")
    air_seconds, wall_seconds = json.loads(printed)
    return air_seconds, wall_seconds, seconds, mib


def long_epoch() -> None:
    counts, symbols = ((1, 2), 20_000) if QUICK else ((10, 1000 if FULL else 100), 200_000)
    few, many = (measure(1, f"frame.symbols={symbols}", f"frame.per_epoch={count}")[-1] for count in counts)
    row(f"One epoch, frames of {symbols:,} symbols", *(f"{count} frames" for count in counts), "ratio")
    row("Peak memory, MiB", f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}")


def main() -> None:
    lengths = (1, 2) if QUICK else (20, 200 if FULL else 40)
    if not QUICK:
        measure(1)
    short, long = map(measure, lengths)
    row("Default scenario, simulated", *(f"{epochs} epochs" for epochs in lengths), "ratio")
    labels = ("air_seconds", "wall_seconds", "Whole command, with start-up and report, s", "Peak memory, MiB")
    for label, one, other in zip(labels, short, long, strict=True):
        row(label, f"{one:.1f}", f"{other:.1f}", f"{other / one:.2f}")
    long_epoch()


if __name__ == "__main__":
    main()
