"""Lab files for virtual devices, and the processes that serve them."""

import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import tomli_w

from relaylab.sdr import BandPlan, Channel, Impairments
from relaylab.sdr.virtual import VirtualLab, Warts

from .air_judge import tap
from .ports import free_ports
from .radios import add_device

RELAYLAB = [sys.executable, "-P", "-m", "relaylab.testbed.cli"]
THREE = {"one": ["PT0"], "two": ["ST0"], "three": ["PR0", "SR0"]}
LEASING = {("one", "three"): 2, ("one", "two"): 18, ("two", "three"): 22}
AIR = {"carrier_hz": 915e6, "symbol_rate": 125e3, "band_spacing_hz": 250e3}
# The shortest frames of which a relay is at most two late, in lock-step and paced.
FRAMES = {False: "{symbols=4000, per_epoch=8}", True: "{symbols=10000, per_epoch=8}"}
BRIEF = {"market.algorithm": "proxy", "market.secondary_min_rate": 8.0, "frame": {"symbols": 4000, "per_epoch": 8}}


def build_soapy_module(folder):
    """Builds the virtual USRP's module, and points SoapySDR at it, in this process and its children."""
    source = Path(__file__).with_name("virtual_soapy.cpp")
    subprocess.run(
        ["g++", "-std=c++17", "-shared", "-fPIC", source, "-o", folder / "virtual.so", "-lSoapySDR"], check=True
    )
    os.environ["SOAPY_SDR_PLUGIN_PATH"] = str(folder)


def until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


@contextmanager
def bench(
    path,
    roles=THREE,
    links=LEASING,
    *,
    usrps=(),
    models=None,
    warts=None,
    hosts=None,
    other_db=30,
    radio=None,
    paced=False,
    **sections,
):
    """Virtual devices with these roles and SNRs, and their lab file. `hosts` maps radios to host names.

    `models` maps radios to profiles other than the Pluto's and the B210's.
    """
    names, hosts, models = list(roles), hosts or {}, models or {}
    bands = 1 + max(sum(role.startswith("PT") for held in roles.values() for role in held), 1)
    snr_db = np.full((bands, len(names), len(names)), float(other_db))
    for (tx, rx), value in links.items():
        snr_db[:-1, names.index(tx), names.index(rx)] = value
    channel = Channel(names, bands, 10 ** (snr_db / 10), "none")
    flaws = {"oscillator_ppm": 25, "dc_offset_dbfs": -50, "iq_imbalance_db": 0.05, "iq_phase_deg": 0.5}
    air = AIR | ({"turnaround_ms": 100} if paced else {})
    impairments = Impairments(**flaws, turnaround_s=air.get("turnaround_ms", 50) / 1e3)
    plan = BandPlan(bands, air["symbol_rate"], air["band_spacing_hz"], air["carrier_hz"])
    rate = np.ceil(plan.min_span_rate / 1e4) * 1e4
    with VirtualLab(plan, channel, impairments, 0, rate, paced=paced) as lab:
        radios = {}
        for number, name in enumerate(names):
            # The two ends of each device's tolerance.
            faults = {"ppm": (-1) ** number * (2 if name in usrps or name in models else 25)}
            profile = models.get(name, "b210" if name in usrps else "pluto")
            tap(add_device(lab, profile, name, Warts(**faults | (warts or {}).get(name, {}))))
            entry = {
                "profile": profile,
                "address": lab.addresses[name],
                "roles": roles[name],
            }
            radios[name] = entry | ({"host": hosts[name]} if name in hosts else {}) | (radio or {}).get(name, {})
        data = {
            "air": air,
            "transmit": {"allowed_hz": [[902e6, 928e6]], "max_gain_db": {"pluto": -10, "b210": 60}},
            "hosts": {host: {"address": f"tcp://127.0.0.1:{free_ports(1)}"} for host in hosts.values()},
            "radios": radios,
        }
        path.write_text(tomli_w.dumps(data | sections), encoding="utf-8")
        yield lab


@contextmanager
def air_held(lab):
    """A lock-step air stands still, as for a slow host. Radios can open, but cannot get ready."""
    barrier, slow_host = lab._barrier, SimpleNamespace(streaming=True)
    with barrier.lock:
        barrier.devices.append(slow_host)
    try:
        yield
    finally:
        with barrier.lock:
            barrier.devices.remove(slow_host)
            barrier.wake()


@contextmanager
def process(*arguments, cwd=None, stdout=None):
    command = [*RELAYLAB, *map(str, arguments)]
    with subprocess.Popen(command, cwd=cwd, stdout=stdout, stderr=subprocess.PIPE, text=True) as child:
        try:
            yield child
        finally:
            child.kill()


def heard(child, enough=None, seconds=300):
    """What a process writes to stderr until that is enough, or else until it ends."""
    said, timer = "", threading.Timer(seconds, child.kill)
    timer.start()
    try:
        while not (enough and enough(said)) and (line := child.stderr.readline()):
            said += line
    finally:
        timer.cancel()
    assert not enough or enough(said), said
    return said


def runs(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def node(lab_file, host, *options):
    with process("node", lab_file, "--host", host, *options, cwd=lab_file.parent) as child:
        assert "Serving" in (line := child.stderr.readline()), line
        yield child


def estimation_errors_db(result, lab, roles):
    """Against the virtual air's own links, for those between 0 and 25 dB."""
    home = {role: name for name, held in roles.items() for role in held}
    pairs = [
        (e["snr_db"], 10 * np.log10(lab.channel.snr(e["band"], home[e["tx"]], home[e["rx"]], 0.0)))
        for record in result.records()
        for e in record["estimates"]
    ]
    return [abs(estimate - truth) for estimate, truth in pairs if 0 <= truth <= 25]


def assert_no_losses(result):
    assert result.unfinished_negotiations == 0 and not any(result.faults.values())
