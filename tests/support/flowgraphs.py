"""Flowgraphs for ZeroMQ radios: a stand-in that can misbehave, and GNU Radio's."""

import os
import struct
import subprocess
import threading
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import numpy as np
import zmq

from relaylab.sdr import BandPlan, RadioSettings

from .ports import free_ports

ROOT = Path(__file__).parents[2]
GNURADIO = Path(os.environ.get("RELAYLAB_GNURADIO") or ROOT / ".gnuradio") / "bin"


def address_at(port):
    return f"tx=tcp://127.0.0.1:{port},rx=tcp://127.0.0.1:{port + 1}"


def zmq_settings(port, rate=2e6, **changes):
    plan = BandPlan(2, 125e3, 250e3, 915e6)
    usual = {"name": "a", "address": address_at(port), "turnaround_s": 0.05, "rx_gain_db": 0, "tx_gain_db": 0}
    return RadioSettings(driver="zmq", plan=plan, sample_rate=rate, **usual | changes)


class Echo:
    """Gives one radio back what it sends, in noise. Set `reply` to send other frames, or `stalled` to send none."""

    def __init__(self, request=5000, lengths=(3000,), held_back=0, noise=1e-3):
        self.port, self.reply, self.stalled, self.fetched = free_ports(2), None, False, []
        self._request = struct.pack("=I", request) if isinstance(request, int) else request
        self._lengths, self._held_back, self._noise = cycle(lengths), held_back, noise
        self._stopped, self._thread = threading.Event(), threading.Thread(target=self._serve)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopped.set()
        self._thread.join()

    def _serve(self):
        rng, waiting, asked = np.random.default_rng(0), np.empty(0, np.complex64), False
        with zmq.Context() as context, context.socket(zmq.REQ) as source, context.socket(zmq.REP) as sink:
            source.linger = sink.linger = 0
            sink.bind(f"tcp://127.0.0.1:{self.port + 1}")
            source.connect(f"tcp://127.0.0.1:{self.port}")
            if self._request is not None:
                source.send(self._request)
            while not self._stopped.is_set():
                ready = dict(zmq.zmq_poll([(source, zmq.POLLIN), (sink, zmq.POLLIN)], 10))
                if source in ready:
                    samples = np.frombuffer(source.recv(), np.complex64)
                    self.fetched.append(len(samples))
                    waiting = np.concatenate([waiting, samples])
                    source.send(self._request)
                if sink in ready:
                    asked = bool(sink.recv())
                if asked and self.reply:
                    asked = bool(sink.send_multipart(self.reply))
                elif asked and not self.stalled and len(waiting) > self._held_back:
                    samples, waiting = np.split(waiting, [min(next(self._lengths), len(waiting) - self._held_back)])
                    noise = self._noise * rng.standard_normal(2 * len(samples), np.float32).view(np.complex64)
                    asked = bool(sink.send((samples + noise).tobytes()))


@contextmanager
def gnuradio(script, *options, stdout=None):
    with subprocess.Popen([GNURADIO / "python", "-I", script, *map(str, options)], stdout=stdout) as child:
        try:
            yield child
        finally:
            child.kill()
