"""A virtual Pluto for each node of a scenario, and the lab file for them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path

import tomli_w

from ...sdr import Channel
from ...sdr.virtual import VirtualLab
from ..config.loading import ScenarioSource, Settings, load_scenario
from ..config.scenario import Air, Scenario
from ..errors import InputError
from ..protocol.rates import to_db
from ..simulation import world
from .files import LAB_FORMAT, LabFile
from .setup import Lab, load_lab, make_lab

VIRTUAL = "virtual"
MAX_VIRTUAL_RADIOS = 32
# What a Pluto's USB link carries, for a scenario that leaves its bands at the defaults.
_PLUTO_AIR = {"carrier_hz": 915e6, "symbol_rate": 125e3, "band_spacing_hz": 250e3}
_BENCH_SNR_DB = 40.0
_HEAD = "# Virtual Plutos. These addresses hold while the `relaylab virtual-lab` that wrote them runs.\n"


@contextmanager
def serve_virtual(scenario: Scenario, path: Path | None = None) -> Iterator[Lab]:
    """The air knows nothing of epochs. So with block fading it is a static bench, and the receivers emulate."""
    names, emulated = world.names(scenario), scenario.channel.fading == "block"
    if len(names) > MAX_VIRTUAL_RADIOS:
        raise InputError(f"a virtual lab has at most {MAX_VIRTUAL_RADIOS} radios, and this scenario needs {len(names)}")
    air = scenario.air.model_dump(include=set(_PLUTO_AIR))
    air = _PLUTO_AIR if air == Air().model_dump(include=set(_PLUTO_AIR)) else air
    radios = {
        name: {"profile": "pluto", "address": f"ip:127.0.0.1:{n}", "roles": [name]} for n, name in enumerate(names)
    }
    data = {
        "format": LAB_FORMAT,
        "air": air,
        "transmit": {"allowed_hz": [[325e6, 3800e6]], "max_gain_db": {"pluto": 0.0}},
        "emulation": {"source": "scenario" if emulated else "off"},
        "radios": radios,
    }
    draft = make_lab(Path(VIRTUAL), LabFile.model_validate(data))
    scenario = draft.fit(scenario)
    plan = world.band_plan(scenario)
    rate = draft.prepare(names[0], draft.tuning(names[0], plan, scenario.air.turnaround_ms), True)[0].sample_rate
    bench = Channel(names, plan.bands, 10 ** (_BENCH_SNR_DB / 10), "none", seed=scenario.seed)
    channel = bench if emulated else world.make_channel(scenario)
    with VirtualLab(plan, channel, world.impairments(scenario), scenario.seed, rate) as devices:
        for name in names:
            devices.add_pluto(name)
            radios[name]["address"] = devices.addresses[name]
        links = product(names, names, range(plan.bands)) if channel.fading != "doppler" else ()
        true_db = {(tx, rx, band): to_db(channel.snr(band, tx, rx, 0.0)) for tx, rx, band in links}
        with tempfile.TemporaryDirectory() as folder:
            path = path or Path(folder, "virtual.toml")
            if path.exists() and not path.read_bytes().startswith(_HEAD.encode()):
                raise InputError(f"{path} exists, and is not a virtual lab's file; give --out another name")
            path.write_bytes((_HEAD + tomli_w.dumps(data)).encode())
            yield replace(load_lab(path, calibrated=False), true_snr_db=true_db)


@contextmanager
def virtual_lab(
    scenario: ScenarioSource = None, settings: Settings = (), *, seed: int | None = None, out: str | os.PathLike[str]
) -> Iterator[Path]:
    """Serves a virtual Pluto on loopback for each node of a scenario, and yields the lab file that it wrote."""
    with serve_virtual(load_scenario(scenario, settings, seed=seed), Path(out)) as lab:
        yield lab.path


@contextmanager
def open_lab(source: str | os.PathLike[str], scenario: Scenario, calibrated: bool = True) -> Iterator[Lab]:
    """A lab file's lab, or for "virtual" one that this process serves."""
    if source == VIRTUAL:
        with serve_virtual(scenario) as lab:
            yield lab
    else:
        yield load_lab(source, calibrated)


def check_transmit(source: str | os.PathLike[str], transmit: bool) -> None:
    if not transmit and source != VIRTUAL:
        raise InputError(f"this makes the radios of {source} transmit; add --transmit if they may, where they are")
