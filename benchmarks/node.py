"""A radio's process against its sample rate, beside pyadi-iio alone moving the same samples. On virtual Plutos."""

import tempfile
import tomllib
from pathlib import Path

from _common import FULL, QUICK, in_own_process, row

from relaylab.testbed import run, virtual_lab

BARE = """
import time, adi, numpy
sdr, silence = adi.Pluto({address!r}), numpy.zeros(16640, numpy.complex64)
sdr.sample_rate, sdr.rx_buffer_size = 1_280_000, len(silence)
sdr.rx(), sdr.tx(silence)
began = time.process_time()
for _ in range(120):
    sdr.rx(), sdr.tx(silence)
print((time.process_time() - began) / (120 * len(silence) / 1.28e6))
sdr.rx_destroy_buffer(), sdr.tx_destroy_buffer()
"""


def main() -> None:
    # Block fading is emulated, which is the most work that a receiver has.
    settings = {"channel.fading": "block", "frame.symbols": 2000 if QUICK else 20_000, "frame.per_epoch": 12}
    with tempfile.TemporaryDirectory() as folder, virtual_lab("small", settings, out=Path(folder, "lab.toml")) as lab:
        address = tomllib.loads(lab.read_text())["radios"]["PT0"]["address"]
        bare = float(in_own_process(BARE.format(address=address))[0])
        result = run(
            "small", settings, epochs=1 if QUICK else 8 if FULL else 3, lab=lab, transmit=True, out=Path(folder, "run")
        )
    row("Share of one core at 1.28 MS/s, both directions", "relaylab", "pyadi-iio alone", "target")
    for radio in result.details["radios"].values():
        row(" and ".join(radio["roles"]), f"{radio['cpu_share']:.2f}", f"{bare:.2f}", 0.5)


if __name__ == "__main__":
    main()
