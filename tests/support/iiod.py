"""A Pluto of plain files behind Debian's real `iiod`. It has no chip: an attribute keeps what was written.

`iiod` binds every address, so it runs in a network namespace with nothing but loopback, and with a tree of its own in
place of /sys, /dev, /run and /etc. As a program, this file is the cable from the transmit port to the receive port.
"""

import fcntl
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

ADDRESS = "ip:127.0.0.1"
PHY, DAC, ADC = "iio:device0", "iio:device1", "iio:device2"
_CHIP = {
    "name": "ad9361-phy",
    "calib_mode": "auto",
    "ensm_mode": "fdd",
    "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
    "tx_path_rates": "BBPLL:983040004 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000",
    "in_out_voltage_filter_fir_en": "0",
    "in_voltage0_gain_control_mode": "slow_attack",
    "in_voltage0_hardwaregain": "71.000000 dB",
    "in_voltage_rf_bandwidth": "18000000",
    "in_voltage_sampling_frequency": "30720000",
    **{f"in_voltage_{what}_tracking_en": "1" for what in ("quadrature", "rf_dc_offset", "bb_dc_offset")},
    "out_voltage0_hardwaregain": "-10.000000 dB",
    "out_voltage1_hardwaregain": "-10.000000 dB",
    "out_voltage_rf_bandwidth": "18000000",
    "out_altvoltage0_RX_LO_frequency": "2400000000",
    "out_altvoltage0_RX_LO_powerdown": "0",
    "out_altvoltage1_TX_LO_frequency": "2450000000",
    "out_altvoltage1_TX_LO_powerdown": "0",
}


def _streams(name, side, form):
    files = {"name": name, f"{side}_voltage_sampling_frequency": "30720000"}
    files |= {f"buffer/{key}": "0" for key in ("enable", "length", "watermark")}
    for number in "01":
        element = f"scan_elements/{side}_voltage{number}"
        files |= {f"{element}_en": "0", f"{element}_index": number, f"{element}_type": form}
    return files


_TONES = {
    f"out_altvoltage{n}_TX{1 + n // 4}_{'IIQQ'[n % 4]}_F{1 + n % 2}_{name}": "0.000000"
    for n in range(8)
    for name in ("scale", "frequency", "raw")
}
_DEVICES = {
    PHY: _CHIP,
    DAC: _streams("cf-ad9361-dds-core-lpc", "out", "le:S16/16>>0") | _TONES,
    ADC: _streams("cf-ad9361-lpc", "in", "le:S12/16>>0"),
}


def unpack_iiod(folder):
    """Installing the package would start a service."""
    subprocess.run(["apt-get", "download", "-qq", "iiod"], cwd=folder, check=True, capture_output=True)
    subprocess.run(["dpkg", "-x", *folder.glob("iiod_*.deb"), folder], check=True)
    return folder / "usr/sbin/iiod"


class FilePluto:
    def __init__(self, root):
        self.root, self.daemon = root, None
        for device, files in _DEVICES.items():
            for name, value in files.items():
                self.put(name, value, device)
            (debug := root / "sys/kernel/debug/iio" / device).mkdir(parents=True)
            (debug / ("loopback" if device == PHY else "direct_reg_access")).write_text("0\n")
        for name in ("dev", "run", "etc"):
            (root / name).mkdir()
        for device in (DAC, ADC):
            os.mkfifo(root / "dev" / device)
        (root / "etc/libiio.ini").write_text("[Context Attributes]\nhw_model=Pluto of files\nhw_serial=f11e5\n")

    def _path(self, name, device):
        if name == "loopback":
            return self.root / "sys/kernel/debug/iio" / device / name
        return self.root / "sys/bus/iio/devices" / device / name

    def put(self, name, value, device=PHY):
        self._path(name, device).parent.mkdir(parents=True, exist_ok=True)
        self._path(name, device).write_text(f"{value}\n")

    def get(self, name, device=PHY):
        """A plain file is empty for a moment while iiod writes it, which an attribute never is."""
        while not (words := self._path(name, device).read_text().replace("\0", " ").split()):
            time.sleep(0.01)
        return words[0]

    def settings(self):
        names = [(name, device) for device, files in _DEVICES.items() for name in files if "/" not in name]
        return {name: self.get(name, device) for name, device in [*names, ("loopback", PHY)] if "_config" not in name}

    @contextmanager
    def stalled(self):
        self.daemon.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.daemon.send_signal(signal.SIGCONT)


@contextmanager
def serve(iiod, root, rate):
    """The caller's thread must be in a network namespace of its own."""
    assert [line.split(":")[0].strip() for line in Path("/proc/thread-self/net/dev").read_text().splitlines()[2:]] == [
        "lo"
    ]
    pluto = FilePluto(root)
    mounts = "".join(f'mount --bind "$1/{name}" /{name} && ' for name in ("sys", "run", "dev", "etc"))
    command = ["unshare", "--mount", "sh", "-c", mounts + 'exec "$0"', iiod, root]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with (
        subprocess.Popen([sys.executable, __file__, root, str(rate)]) as cable,
        subprocess.Popen(command, **quiet) as daemon,
    ):
        pluto.daemon = daemon
        try:
            while ":76DF " not in "".join(
                Path(f"/proc/thread-self/net/{kind}").read_text() for kind in ("tcp", "tcp6")
            ):
                assert daemon.poll() is None, "iiod has ended"
                time.sleep(0.02)
            yield pluto
        finally:
            cable.kill()
            daemon.kill()


def _cable(root, rate):
    """Converts by the wall clock. What finds no room is lost, and where there is nothing to send it sends zeros."""
    sent, heard = (os.open(root / "dev" / device, os.O_RDWR | os.O_NONBLOCK) for device in (DAC, ADC))
    for pipe in (sent, heard):
        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)
    noise, step, done = np.random.default_rng(0).normal(0, 2, 1 << 18), 1024, 0
    began, enabled = time.monotonic(), root / "sys/bus/iio/devices" / ADC / "buffer/enable"
    while True:
        time.sleep(0.002)
        listening = enabled.read_bytes().startswith(b"1")
        while done + step < (time.monotonic() - began) * rate:
            words, done = np.zeros(2 * step), done + step
            with suppress(BlockingIOError):
                data = np.frombuffer(os.read(sent, 4 * step), "<i2")
                words[: len(data)] = data / 32
            with suppress(BlockingIOError):
                if listening:
                    os.write(heard, np.rint(words + noise[2 * done % len(noise) :][: 2 * step]).astype("<i2").tobytes())
                else:
                    os.read(heard, 1 << 20)


if __name__ == "__main__":
    _cable(Path(sys.argv[1]), float(sys.argv[2]))
