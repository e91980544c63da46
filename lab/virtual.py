"""Virtual Plutos for the nodes of a scenario, and the lab file for them."""

import json
import logging
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import product
from pathlib import Path

import tomli_w

from ..channels.geometry import nodes_of
from ..channels.models import make_channel
from ..common.errors import InputError, RunError
from ..common.folders import replace_file
from ..common.logs import STATUS
from ..common.processes import start_python
from ..estimation.snr import to_db
from ..nodes.host.host import band_plan, impairments
from ..scenario.consent import load_as_data
from ..scenario.keys import Air, Scenario
from ..scenario.loading import ScenarioSource, Settings
from ..sdr import Channel
from ..sdr.virtual import VirtualLab, Warts
from .files.lab import Lab, load_lab, make_lab
from .files.schema import LAB_FORMAT, LabFile
from .threads import spawn

_BENCH_SNR_DB = 40.0

_log = logging.getLogger(f"{__package__}.air")


def lay_out(scenario: Scenario, radios: int | None) -> dict[str, list[str]]:
    """Each radio's roles. Of two, the second has the STs; by default each node has its own."""
    nodes = nodes_of(scenario)
    if radios is None:
        return {name: [name] for name in nodes}
    relays = [name for name in nodes if name.startswith("ST")] * (radios == 2)
    if radios != 1 and not relays:
        raise InputError("--radios is 1, or 2 in a network with secondaries; leave it out for a radio for each node")
    return {"one": [name for name in nodes if name not in relays]} | ({"two": relays} if relays else {})


def is_emulated(scenario: Scenario, radios: int | None) -> bool:
    """The air knows nothing of epochs or roles. Where those set the links it is a bench, and the receivers emulate."""
    channel = scenario.channel
    by_epoch = channel.fading in ("block", "rician") or ":" in channel.fading
    return (
        by_epoch
        or bool(channel.shadowing_db and channel.shadowing_epochs)
        or radios is not None
        or bool(scenario.events)
    )


def air_channel(scenario: Scenario, radios: int | None) -> Channel:
    if not is_emulated(scenario, radios):
        return make_channel(scenario)
    names, bands = list(lay_out(scenario, radios)), band_plan(scenario).bands
    return Channel(names, bands, 10 ** (_BENCH_SNR_DB / 10), "none", seed=scenario.seed)


@contextmanager
def serve_here(
    scenario: Scenario, sample_rate: float, radios: int | None, paced: bool = False
) -> Iterator[dict[str, str]]:
    """Yields each radio's address."""
    plan, flaws, channel = band_plan(scenario), impairments(scenario), air_channel(scenario, radios)
    with VirtualLab(plan, channel, flaws, scenario.seed, sample_rate, paced=paced) as lab:
        for name in channel.radios:
            lab.add_pluto(name, Warts(own_snr_db=_BENCH_SNR_DB) if radios else None)
        yield lab.addresses


@contextmanager
def serve_paced(scenario: Scenario, sample_rate: float, radios: int | None) -> Iterator[dict[str, str]]:
    """The process serves until its input ends, so it cannot outlive this one."""
    STATUS.info("Starting the paced virtual radios.")
    with start_python(__name__) as child:
        assert child.stdin and child.stdout and child.stderr
        complaints = child.stderr

        def pass_on_complaints() -> None:
            for line in complaints:
                _log.warning("%s", line.decode(errors="replace").rstrip())

        listener = spawn("hears the virtual air", pass_on_complaints, _log.error)
        try:
            child.stdin.write(json.dumps([scenario.model_dump(mode="json"), sample_rate, radios]).encode() + b"\n")
            child.stdin.flush()
            if not (answer := child.stdout.readline()):
                listener.join()
                raise RunError("the paced virtual radios did not start")
            yield json.loads(answer)
        finally:
            child.kill()
            listener.join()


def main() -> None:
    scenario, sample_rate, radios = json.loads(sys.stdin.readline())
    with serve_here(Scenario.model_validate(scenario), sample_rate, radios, paced=True) as addresses:
        print(json.dumps(addresses), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main()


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
