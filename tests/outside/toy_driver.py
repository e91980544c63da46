"""A driver as another package would write it, with public names only. It speaks the virtual USRP's line protocol.

Its package offers it with `toy = outside.toy_driver:ToyRadio` in the entry-point group `relaylab.drivers`.
"""

import re
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from filelock import FileLock

from relaylab.sdr import RadioError, SettingsError, TimedDriver

LOOPBACK = "127.0.0.1"
NEEDS = f' needs an address, "{LOOPBACK}:PORT"; relaylab never searches for radios'
END_BURST, HAS_TIME = 2, 4
TIMEOUT, OVERFLOW, LATE, UNDERFLOW, REFUSED = -1, -4, -6, -7, -100
TIMEOUT_US = 100_000


def port_of(address):
    found = re.fullmatch(rf"{re.escape(LOOPBACK)}:(\d{{1,5}})", address)
    return found and int(found[1])


class Line:
    """One connection. A request is a line of words, and its answer a code and some text."""

    def __init__(self, port, stack):
        self.socket = stack.enter_context(socket.create_connection((LOOPBACK, port)))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.answers = stack.enter_context(self.socket.makefile("rb"))

    def ask(self, request, samples=b""):
        self.socket.sendall(f"{request}\n".encode() + samples)
        if not (answer := self.answers.readline()):
            raise ConnectionError("it hung up")
        code, _, text = answer.decode().strip().partition(" ")
        if int(code) == REFUSED:
            raise RadioError(f"the toy refuses {request!r}: {text}")
        return int(code), text


class ToyRadio(TimedDriver):
    @classmethod
    def address_of(cls, address, serial, arguments, shared_reference):
        if not port_of(address.strip()):
            raise SettingsError(NEEDS)
        return super().address_of(address, serial, arguments, shared_reference)

    @classmethod
    def check_address(cls, settings):
        if not port_of(settings.address):
            raise SettingsError(settings.name + NEEDS)

    def __init__(self, settings, permit):
        super().__init__(settings, permit)
        self.listening = False
        with ExitStack() as stack:
            try:
                # One connection holds the device, and each stream's thread has another.
                self.control, self.rx, self.tx = (Line(port_of(settings.address), stack) for _ in range(3))
            except OSError as error:
                raise RadioError(f"{settings.name}: no toy answers at {settings.address} ({error})") from None
            self.rx.ask("stream")
            self.tx.ask("stream")
            # Opening one claims all that are free for a moment, so that another's opening would fail.
            with FileLock(Path(tempfile.gettempdir(), "toy-radios.lock"), mode=0o666):
                self.control.ask("open 128 128")
            self.connections = stack.pop_all()

    def get(self, setting):
        return self.control.ask(f"get {setting}")[1]

    def set(self, setting, value):
        self.control.ask(f"set {setting} {value}")
        return float(self.get(setting))

    def configure(self):
        settings, carrier_hz = self.settings, self.settings.plan.carrier_hz
        self.readback |= {"model": "toy", "serial": self.get("device serial"), "firmware": self.get("device firmware")}
        self.accept_rate(self.set("rx rate", settings.sample_rate))
        # It calibrates its DC offset rightly only when it is tuned while it streams.
        self.control.ask("start rx")
        self.expect("rx_frequency_hz", carrier_hz, self.set("rx frequency", carrier_hz), 1)
        self.control.ask("stop rx")
        self.expect("rx_gain_db", settings.rx_gain_db, self.set("rx gain", settings.rx_gain_db), 1)
        if self.transmits:
            self.expect("tx_sample_rate", self.sample_rate, self.set("tx rate", self.sample_rate), 1e-3)
            self.expect("tx_frequency_hz", carrier_hz, self.set("tx frequency", carrier_hz), 1)
            self.expect_tx_gain(self.set("tx gain", settings.tx_gain_db))
        self.control.ask("time 0")

    def receive(self, count):
        if not self.listening:
            self.rx.ask("start rx")
            self.listening = True
        code, text = self.rx.ask(f"read {count} {TIMEOUT_US}")
        if code < 0:
            self.report_gap("overflows" if code == OVERFLOW else "timeouts")
        if code <= 0:
            return None
        return np.frombuffer(bytearray(self.rx.answers.read(8 * code)), np.complex64), int(text.split()[1])

    def transmit(self, samples, time_ns, ends_burst):
        flags = HAS_TIME | END_BURST * ends_burst
        return self.tx.ask(f"write {len(samples)} {flags} {time_ns} {TIMEOUT_US}", samples.tobytes())[0]

    def check_sent(self):
        codes = set(iter(lambda: self.tx.ask("status")[0], TIMEOUT))
        self.count_fault("late_bursts", LATE in codes)
        self.count_fault("underflows", UNDERFLOW in codes)

    def mute(self):
        self.set("tx gain", 0)

    def release(self):
        with self.connections:
            self.control.ask("stop rx")
