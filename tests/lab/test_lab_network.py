"""A controller and a node on two network namespaces of this computer, joined by a cable that can be cut."""

import os
import shutil
import subprocess
import tomllib
from contextlib import ExitStack

import pytest
import tomli_w
from support.labs import FRAMES, RELAYLAB, THREE, bench, node, until
from support.namespaces import inside

from relaylab.testbed import load_run, make_keys

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("pluto_library")]
# A range that is set aside for tests of networks. It exists only inside the two namespaces.
NEAR, FAR = "198.18.0.1", "198.18.0.2"


def ip(*words):
    subprocess.run(["ip", *words], check=True)


@pytest.fixture
def spaces(need):
    near, far = (f"relaylab-{os.getpid()}-{end}" for end in ("near", "far"))
    need(shutil.which("ip") and os.geteuid() == 0, "iproute2 and root, to make network namespaces")
    with ExitStack() as stack:
        for name in (near, far):
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("-n", near, "link", "add", "cable", "type", "veth", "peer", "name", "cable", "netns", far)
        for name, address in ((near, NEAR), (far, FAR)):
            ip("-n", name, "address", "add", f"{address}/30", "dev", "cable")
            for link in ("lo", "cable"):
                ip("-n", name, "link", "set", link, "up")
        yield near, far


@pytest.mark.parametrize("paced", [False, pytest.param(True, marks=pytest.mark.realtime)], ids=["lock-step", "paced"])
def test_a_node_that_is_cut_off_falls_silent_within_two_seconds_of_air_and_rejoins(tmp_path, spaces, paced):
    (near, far), path, folder = spaces, tmp_path / "lab.toml", tmp_path / "run"
    options = ["--set", f"frame={FRAMES[paced]}", "--set", "market.algorithm=proxy", "--epochs", "1000"]
    command = ["ip", "netns", "exec", near, *RELAYLAB, "run", "--lab", path, "--transmit", *options, "--out", folder]

    def leases():
        exists = (folder / "epochs.jsonl").exists() and (folder / "run.json").exists()
        return [bool(record["leases"]) for record in load_run(folder).records()] if exists else []

    with inside(far), bench(path, hosts=dict.fromkeys(THREE, "away"), paced=paced) as lab:
        data = tomllib.loads(path.read_text(encoding="utf-8"))
        path.write_text(tomli_w.dumps(data | {"hosts": {"away": {"address": f"tcp://{FAR}:5600"}}}), encoding="utf-8")
        make_keys(path)
        with node(path, "away", "--transmit"), subprocess.Popen(command, stderr=subprocess.DEVNULL) as controller:
            try:
                until(lambda: any(leases()))
                assert not any(device.silent for device in lab.devices.values())
                ip("-n", near, "link", "set", "cable", "down")
                cut_s = lab.seconds
                until(lambda: all(device.silent for device in lab.devices.values()), 60)
                silent_s = lab.seconds - cut_s
                until(lambda: "its node stopped answering" in (folder / "run.log").read_text(encoding="utf-8"))
                assert all(device.silent for device in lab.devices.values())
                before = len(leases())
                ip("-n", near, "link", "set", "cable", "up")
                until(lambda: any(leases()[before + 1 :]))
            finally:
                controller.send_signal(2)
    result, log = load_run(folder), (folder / "run.log").read_text(encoding="utf-8")
    print(f"silent after {silent_s:.2f} s")
    assert silent_s < 2 and result.lease_violations == 0
    assert all(result.faults[name]["process_losses"] == 1 and f"{name} came back" in log for name in THREE)
    assert "away: The controller has gone" in log
