"""Sends a picture from PT0 to PR0 through whichever secondary relays for it."""

from pathlib import Path

import numpy as np
from matplotlib.image import imsave

from relaylab.testbed import run

x, y = np.mgrid[-6:6:96j, -6:6:96j]
imsave("rings.png", np.sin(x**2 + y**2))

result = run("small", {"traffic.PT0.file": "rings.png"})
print(*result.notes, sep="\n")
copy = result.run_dir / result.details["traffic"]["PT0"]["path"]
print("Identical:", copy.read_bytes() == Path("rings.png").read_bytes())
