"""The public names from lower folders that load the radios' libraries. See ``_below``."""

# ruff: noqa: F401
from ..lab.doctor.checkup import Checkup, doctor
from ..lab.doctor.sounding import sound
from ..lab.files.keys import make_keys
from ..lab.node.server import serve_node
from ..lab.virtual import virtual_lab
from ..report.live import LivePage
