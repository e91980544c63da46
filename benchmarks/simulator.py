"""The simulator against the air time that it makes, and against itself at ten times the length."""

import json
import tempfile

from _common import QUICK, in_own_process, row


def measure(epochs: int) -> tuple[float, float, float, float]:
    with tempfile.TemporaryDirectory() as folder:
        code = f"from relaylab.testbed import run\nr = run(epochs={epochs}, out={folder!r})\n"
        printed, seconds, mib = in_own_process(code + "print([r.air_seconds, r.wall_seconds])")
    air_seconds, wall_seconds = json.loads(printed)
    return air_seconds, wall_seconds, seconds, mib


def main() -> None:
    lengths = (1, 2) if QUICK else (20, 200)
    if not QUICK:
        measure(1)
    short, long = map(measure, lengths)
    row("Default scenario, simulated", *(f"{epochs} epochs" for epochs in lengths), "ratio")
    labels = ("air_seconds", "wall_seconds", "Whole command, with start-up and report, s", "Peak memory, MiB")
    for label, one, other in zip(labels, short, long, strict=True):
        row(label, f"{one:.1f}", f"{other:.1f}", f"{other / one:.2f}")


if __name__ == "__main__":
    main()
