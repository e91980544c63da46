"""Virtual time, for code that follows the wall clock."""

from importlib import import_module


class VirtualClock:
    """Stands in for `time` in these modules of relaylab. Only sleeping moves it, and `woken` is called after that."""

    def __init__(self, monkeypatch, *modules):
        self.now, self.woken = 0.0, lambda: None
        for module in modules:
            monkeypatch.setattr(import_module(f"relaylab.{module}"), "time", self)

    def monotonic(self):
        return self.now

    perf_counter = thread_time = monotonic

    def sleep(self, seconds):
        self.now += seconds
        self.woken()
