"""Time and memory that a command takes to refuse input beyond its limit, beside reading a small table."""

import gzip
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from itertools import chain, repeat
from pathlib import Path

HEADER = "time,tx,rx,band,snr_db\n"
SIGMF = '{"global": {"core:datatype": "cf32_le"}, "annotations": ['
CASES: dict[str, tuple[str, str, Iterable[str]]] = {
    "a table of one row": ("inspect", "x.csv", [HEADER, "0,a,b,0,5\n"]),
    "4 million nodes": ("inspect", "x.csv", chain([HEADER], (f"0,a{n},b{n},0,5\n" for n in range(2_000_000)))),
    "an endless row": ("inspect", "x.csv", chain([HEADER], repeat("0,1,2,0,5," * 100_000, 200))),
    "a gzipped table of 1 GB": ("inspect", "x.csv.gz", chain([HEADER], repeat("0,a,b,0,5\n" * 100_000, 1000))),
    "a market of 100 MB": ("match", "x.jsonl", chain(['{"direct_db": ['], repeat("1.5," * 250_000, 100))),
    "6 million annotations": (
        "inspect",
        "x.sigmf-meta",
        chain([SIGMF], repeat('{"core:sample_start":1},' * 10**5, 60)),
    ),
    "a scenario of 100 MB": ("run", "x.toml", repeat("# remark\n" * 111_111, 100)),
}

for case, (command, name, pieces) in CASES.items():
    with tempfile.TemporaryDirectory() as folder:
        with (gzip.open if name.endswith(".gz") else open)(Path(folder, name), "wt") as file:
            file.writelines(pieces)
        began, call = time.perf_counter(), [sys.executable, "-P", "-m", "relaylab.testbed.cli", command, name]
        with subprocess.Popen(call, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as child:
            said = " ".join(child.stderr.read().split())
            usage = os.wait4(child.pid, 0)[2]
        print(f"{case}: {time.perf_counter() - began:.1f} s, {usage.ru_maxrss / 1024:.0f} MiB. {said}")
