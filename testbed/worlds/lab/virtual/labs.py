"""Virtual Plutos for the nodes of a scenario, and the lab file for them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path

import tomli_w

from ....config.loading import ScenarioSource, Settings
from ....config.scenario import Air, Scenario
from ....config.stored import load_as_data
from ....errors import InputError
from ....folders import replace_file
from ....frontend.bands import band_plan
from ....protocol.snrs import to_db
from ..files.lab import Lab, load_lab, make_lab
from ..files.schema import LAB_FORMAT, LabFile
from .air import air_channel, is_emulated, lay_out, serve_here, serve_paced

VIRTUAL, PACED = "virtual", "virtual-paced"
MAX_VIRTUAL_RADIOS = 32
# What a Pluto's USB link carries, for a scenario that leaves its bands at the defaults.
_PLUTO_AIR = {"carrier_hz": 915e6, "symbol_rate": 125e3, "band_spacing_hz": 250e3}
# The shipped bench's.
_PACED_TURNAROUND_MS = 100.0
_HEAD = "# Virtual Plutos. These addresses hold while the `relaylab virtual-lab` that wrote them runs.\n"


def is_virtual(source: str | os.PathLike[str]) -> bool:
    return source in (VIRTUAL, PACED)


@contextmanager
def serve_virtual(
    scenario: Scenario, path: Path | None = None, paced: bool = False, count: int | None = None
) -> Iterator[Lab]:
    roles = lay_out(scenario, count)
    names = list(roles)
    if len(names) > MAX_VIRTUAL_RADIOS:
        raise InputError(f"a virtual lab has at most {MAX_VIRTUAL_RADIOS} radios, and this scenario needs {len(names)}")
    if path and path.exists() and not path.read_bytes().startswith(_HEAD.encode()):
        raise InputError(f"{path} exists, and is not a virtual lab's file; give --out another name")
    air = scenario.air.model_dump(include=set(_PLUTO_AIR))
    air = _PLUTO_AIR if air == Air().model_dump(include=set(_PLUTO_AIR)) else air
    radios = {
        name: {"profile": "pluto", "address": f"ip:127.0.0.1:{n}", "roles": roles[name]} for n, name in enumerate(names)
    }
    data = {
        "format": LAB_FORMAT,
        "air": air | ({"turnaround_ms": max(_PACED_TURNAROUND_MS, scenario.air.turnaround_ms)} if paced else {}),
        "transmit": {"allowed_hz": [[325e6, 3800e6]], "max_gain_db": {"pluto": 0.0}},
        "emulation": {"source": "scenario" if is_emulated(scenario, count) else "off"},
        **({} if paced else {"lockstep": {"algorithm_ms": 0}}),
        "radios": radios,
    }
    draft = make_lab(Path(PACED if paced else VIRTUAL), LabFile.model_validate(data))
    scenario = draft.fit(scenario)
    plan = band_plan(scenario)
    rate = draft.prepare(names[0], draft.tuning(names[0], plan, scenario.air.turnaround_ms), True)[0].sample_rate
    channel = air_channel(scenario, count)
    links = product(names, names, range(plan.bands)) if not channel.moves else ()
    true_db = {(tx, rx, band): to_db(channel.snr(band, tx, rx, 0.0)) for tx, rx, band in links}
    serve = serve_paced if paced else serve_here
    with serve(scenario, rate, count) as addresses, tempfile.TemporaryDirectory() as folder:
        for name in names:
            radios[name]["address"] = addresses[name]
        path = path or Path(folder, f"{draft.path}.toml")
        replace_file(path, _HEAD + tomli_w.dumps(data))
        yield replace(load_lab(path, calibrated=False), true_snr_db=true_db, has_scenarios_air=True)


@contextmanager
def virtual_lab(
    scenario: ScenarioSource = None,
    settings: Settings = (),
    *,
    seed: int | None = None,
    out: str | os.PathLike[str],
    paced: bool = False,
    radios: int | None = None,
) -> Iterator[Path]:
    """Serves a virtual Pluto on loopback for each node of a scenario, and yields the lab file that it wrote.

    They wait for their hosts. If ``paced``, they follow the wall clock, behind links as slow as a real Pluto's.
    With ``radios`` of 1 all nodes share one Pluto, and with 2 the STs have the second.
    """
    with serve_virtual(load_as_data(scenario, settings, seed=seed), Path(out), paced, radios) as lab:
        yield lab.path


@contextmanager
def open_lab(source: str | os.PathLike[str], scenario: Scenario, calibrated: bool = True) -> Iterator[Lab]:
    """A lab file's lab, or for "virtual" and "virtual-paced" one that is served meanwhile."""
    if is_virtual(source):
        with serve_virtual(scenario, paced=source == PACED) as lab:
            yield lab
    else:
        yield load_lab(source, calibrated)


def is_harmless(source: str | os.PathLike[str]) -> bool:
    """Whether nothing that its radios send can leave the computer."""
    return is_virtual(source) or not load_lab(source, calibrated=False).radiates


def check_transmit(source: str | os.PathLike[str], transmit: bool) -> None:
    if not transmit and not is_harmless(source):
        raise InputError(f"this makes the radios of {source} transmit; add --transmit if they may, where they are")
