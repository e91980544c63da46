"""Time and memory on a 10 GiB recording, beside plainly reading it. The file is sparse, so the disk plays no part."""

import tempfile
from pathlib import Path

import numpy as np
from _common import QUICK, in_own_process, noise, row


def main() -> None:
    size, rng = (8 << 20) if QUICK else (10 << 30), np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        huge, pilot = Path(folder, "huge.cf32"), Path(folder, "pilot.cf32")
        noise(rng, 1024).tofile(pilot)
        with huge.open("wb") as file:
            file.seek(size - 8 * 21_024)
            file.write(noise(rng, 10_000, 0.01).tobytes() + pilot.read_bytes() + noise(rng, 10_000, 0.01).tobytes())
        start = f"from relaylab.testbed import estimate, inspect\nhuge, pilot = {str(huge)!r}, {str(pilot)!r}\n"
        ways = {
            "Reading it in blocks": "f = open(huge, 'rb')\nprint(sum(map(len, iter(lambda: f.read(1 << 21), b''))))",
            "inspect": "print(inspect(huge).samples)",
            "estimate": "print([found.sample for found in estimate(huge, pilot).detections])",
        }
        row(f"{size / 2**30:g} GiB of cf32, with one pilot near its end", "seconds", "peak MiB", "result")
        for label, code in ways.items():
            printed, seconds, mib = in_own_process(start + code)
            row(label, f"{seconds:.0f}", f"{mib:.0f}", printed)


if __name__ == "__main__":
    main()
