"""Runs a simulation's baselines, in step with it: the same scenario without secondaries, at two powers.

As a program it is the process that runs them beside a long simulation.
"""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...channels.models import make_channel
from ...channels.paths import CastPaths
from ...channels.scenario_events import course_of
from ...common.errors import InputError, RunError
from ...common.logs import STATUS
from ...common.processes import start_python, usable_cores
from ...nodes.events import Event
from ...nodes.host.gateway import Gateway
from ...nodes.plan import Plan
from ...results.baselines import Baselines, Gain
from ...results.details import BaselineDetails
from ...results.events import Started
from ...results.experiment import Experiment
from ...results.record import EpochRecord
from ...results.scoring.scorer import Scorer
from ...scenario.keys import Scenario, named_code
from ...scenario.loading import load_scenario
from ...sdr import Channel, SettingsError
from ...sdr.air.wrapped import Wrapped
from .simulator import Simulator

# Another process takes seconds to load, which is as long as it takes to simulate this many symbols.
_WORTH_A_PROCESS = 6e6

Captured = NDArray[np.float64] | CastPaths | None


class Epoch(NamedTuple):
    """``bits`` are by baseline and primary."""

    seconds: float
    bits: list[list[int]]


Epochs = Generator[Epoch, None, None]


def alone(scenario: Scenario) -> Scenario:
    """Without secondaries, and with nothing left that only matters to them. It sends the test pattern."""
    kept = {"seed", "epochs", "network", "channel", "control", "air", "frame", "estimation", "modem", "events"}
    bare = Scenario.model_validate(scenario.model_dump(include=kept))
    return load_scenario(bare, {"network.secondaries": 0, "network.secondary_snr_db": 0})


class _Stronger(Wrapped):
    """On the licensed bands."""

    def __init__(self, inner: Channel, gain_db: float) -> None:
        super().__init__(inner)
        self._factor = np.array([10 ** (gain_db / 20)] * (self.bands - 1) + [1.0])[:, None, None]

    def block_gains(self, seconds: float) -> NDArray[np.complex128]:
        return self._factor * self.inner.block_gains(seconds)


class _Latest(Baselines):
    record: EpochRecord

    def epoch(self, record: EpochRecord) -> None:
        self.record = record


def _simulated(scenario: Scenario, gains_db: list[float], captured: Captured) -> Epochs:
    plan, latest = Plan(scenario), [_Latest() for _ in gains_db]
    with ExitStack() as stack:
        runs = []
        for gain_db, listener in zip(gains_db, latest, strict=True):
            channel, course = make_channel(scenario, captured), course_of(scenario)
            simulator = Simulator(scenario, plan, _Stronger(channel, gain_db) if gain_db else channel, course)
            experiment = Experiment(plan, Path(), Scorer(plan, None), Gateway(scenario), [listener])
            runs.append(stack.enter_context(closing(simulator.epochs(experiment))))
        for _ in zip(*runs, strict=False):
            bits = [[user["delivered_bits"] for user in one.record["primaries"]] for one in latest]
            yield Epoch(latest[0].record["air_seconds"], bits)


class SimulatedBaselines(Baselines):
    """``beside``: another core may be used. ``paced``: the run keeps to the wall clock, so it has no time to lend."""

    def __init__(
        self,
        scenario: Scenario,
        captured: Captured,
        gain: Gain,
        again: bool = False,
        *,
        beside: bool = False,
        paced: bool = False,
        simulate: Callable[..., Epochs] | None = None,
    ) -> None:
        self._details: BaselineDetails = {"method": "simulated"}
        self._simulate = simulate or _simulated
        self._stack, self._gain_db = ExitStack(), None if isinstance(gain, str) else gain
        if isinstance(gain, str):
            self._details["no_equal_energy"] = gain
        gains_db: list[float] = [self._gain_db or 0.0] if again else [0.0, self._gain_db] if self._gain_db else [0.0]
        if again and beside:
            STATUS.info("Running the baseline at equal energy, now that the leases are known.")
        try:
            job = (scenario := alone(scenario)), gains_db, captured
        except InputError:
            self._give_up("without the secondaries no node could keep time")
            self._epochs = iter(())
            return
        frame = scenario.frame
        symbols = len(gains_db) * scenario.network.primaries * scenario.epochs * frame.per_epoch * frame.symbols
        # A user's channel may be one that only this process can find.
        if (
            beside
            and not again
            and (paced or symbols > _WORTH_A_PROCESS)
            and usable_cores() > 1
            and not named_code(scenario)
        ):
            self._epochs = self._in_a_process(pickle.dumps(job))
        else:
            self._epochs = self._stack.enter_context(closing(self._in_this_process(*job)))

    def _in_this_process(self, scenario: Scenario, gains_db: list[float], captured: Captured) -> Epochs:
        try:
            yield from self._simulate(scenario, gains_db, captured)
        except (RunError, InputError, SettingsError) as error:
            # A user's channel may be written for its own network alone.
            self._give_up(f"the run without secondaries failed ({error})")

    def _in_a_process(self, job: bytes) -> Epochs:
        """It works ahead until its pipe is full. Ctrl-C does not reach it, and it ends when its input does."""
        process = start_python(__name__, stderr=None)
        self._stack.enter_context(suppress(BrokenPipeError))
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        assert process.stdin
        with suppress(OSError):
            process.stdin.write(job)
            process.stdin.flush()

        def answers() -> Epochs:
            assert process.stdout
            try:
                while True:
                    yield Epoch(*pickle.load(process.stdout))
            except (OSError, EOFError, pickle.UnpicklingError):
                self._give_up(f"the process that ran it ended early, with code {process.wait()}")

        return answers()

    def _give_up(self, why: str) -> None:
        self._details |= {"no_alone": why, "no_equal_energy": why}

    @property
    def details(self) -> BaselineDetails:
        return self._details

    def hear(self, event: Event) -> None:
        if isinstance(event, Started):
            # Their start-up is waited for here, before any clock runs.
            self._epochs = chain(list(islice(self._epochs, 1)), self._epochs)

    def epoch(self, record: EpochRecord) -> None:
        began_s = time.perf_counter()
        epoch = next(self._epochs, None)
        self.spent_s += time.perf_counter() - began_s
        if epoch is None:
            return
        record.setdefault("alone_seconds", epoch.seconds)
        for p, user in enumerate(record["primaries"]):
            user.setdefault("alone_bits", epoch.bits[0][p])
            if self._gain_db is not None:
                record["equal_energy_db"], user["equal_energy_bits"] = round(self._gain_db, 2), epoch.bits[-1][p]

    def close(self) -> None:
        self._stack.close()


def _serve() -> None:
    def end_with_the_parent() -> None:
        os.read(0, 1)
        os._exit(0)

    job = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_the_parent, daemon=True).start()
    with suppress(BrokenPipeError):
        for epoch in _simulated(*job):
            pickle.dump(tuple(epoch), sys.stdout.buffer)
            sys.stdout.buffer.flush()
    os._exit(0)


if __name__ == "__main__":
    with suppress(EOFError):
        _serve()
