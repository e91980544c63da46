"""Whole networks under seeded storms of faults keep their promises. `make soak` runs 16,000 epochs."""

from collections import Counter, deque

import numpy as np
import pytest
from support.air_log import AirLog
from support.network import simulate

from relaylab.nodes.events import Began
from relaylab.testbed import match


class Storm:
    """Each epoch may bring jamming, old packets again, or a radio that is switched off for a while."""

    def __init__(self, simulator, rng):
        self.simulator, self.rng = simulator, rng
        self.overheard, self.off_until, self.off_in, self.brought = deque(maxlen=200), {}, set(), Counter()
        self.band = simulator.plan.control_band
        for name in simulator.air.channel.radios:
            self.tap(simulator.air.port(name))

    def tap(self, port):
        write = port.write

        def tapped(band, start, step, samples, cfo_hz, label=""):
            if band == self.band:
                self.overheard.append(samples)
                if self.rng.random() < 0.01:
                    # The same packet again: on top of itself, in a later slot, or whole rounds late.
                    self.brought["duplicates"] += 1
                    late = self.rng.choice([3, len(samples) + 64, self.simulator.plan.schedule.negotiation(1).length])
                    at_s = self.simulator.air.clock(port.name).seconds(start + late)
                    self.simulator.air.inject(band, at_s, samples, self.rng.uniform(10, 50))
            return write(band, start, step, samples, cfo_hz, label)

        port.write = tapped

    def hear(self, event):
        simulator, rng = self.simulator, self.rng
        if not isinstance(event, Began):
            return
        self.off_in |= {(name, event.epoch - 1) for name, until in self.off_until.items() if until > self.began_s}
        self.began_s = simulator.seconds(event.epoch, 0)
        # On the continuous schedule the slots are spread over the whole epoch.
        schedule = simulator.plan.schedule
        at_s = self.began_s + rng.uniform(0, schedule.end(8) / schedule.band_rate if schedule.lag else 0.15)
        fault = rng.choice(["calm", "jamming", "delay", "restart", "timekeeper"], p=[0.55, 0.1, 0.15, 0.15, 0.05])
        self.brought[str(fault)] += 1
        if fault == "jamming":
            noise = rng.standard_normal(2 * rng.integers(1000, 200_000), np.float32).view(np.complex64)
            simulator.air.inject(self.band, at_s, noise, rng.uniform(20, 55))
        elif fault == "delay":
            for old in rng.choice(len(self.overheard), 10) if self.overheard else ():
                simulator.air.inject(
                    self.band, self.began_s + rng.uniform(0, 0.1), self.overheard[old], rng.uniform(10, 50)
                )
        elif fault != "calm":
            name = simulator.timekeeper if fault == "timekeeper" else str(rng.choice(simulator.air.channel.radios))
            if self.off_until.get(name, 0) < self.began_s:
                duration_s = rng.uniform(0.001, 0.5)
                simulator.outage(name, at_s, duration_s)
                self.off_until[name] = at_s + duration_s

    def epoch(self, record):
        pass


@pytest.mark.long
@pytest.mark.parametrize("seed", range(16))
def test_the_promises_hold_in_a_storm(tmp_path, size, seed):
    rng, storms, air, continuous = np.random.default_rng(seed), [], AirLog(), seed >= 10
    settings = {
        "network.secondaries": 3,
        "market.algorithm": ["paper", "proxy", "central", "proxy", "random"][seed % 5],
        "control.extra_loss": [0.0, 0.1, 0.3][seed % 3],
        "relay.protocol": ["af", "df"][seed % 2],
        "market.rates": ["modem", "shannon"][seed // 5 % 2],
        "control.schedule": "continuous" if continuous else "paper",
        "air.turnaround_ms": [1, 10][continuous and seed % 3 > 0],
        "frame": size({"symbols": 4000, "per_epoch": 4}, {"symbols": 10_000, "per_epoch": 4}),
        # Coarser steps shorten the haggling, which takes most of the time.
        "market.price_step": size(0.25, 0.05),
    }

    def storm(simulator):
        storms.append(Storm(simulator, rng))
        return storms[0]

    result = simulate(tmp_path, settings, seed=seed, epochs=size(20, 1000), observer=storm, prepare=air.watch)
    records, off_in = list(result.records()), storms[0].off_in
    print(f"\nleased {result.leased_share:.0%}, unfinished {result.unfinished_negotiations}; {dict(storms[0].brought)}")
    assert result.status == "complete" and result.leased_share > 0.2
    assert result.lease_violations == 0
    air.assert_secondaries_keep_apart()
    for record, again in zip(records, match(result.run_dir), strict=True):
        assert not record["finished"] or record["leases"] == again.to_json()["leases"], record["epoch"]
        assert len({lease["secondary"] for lease in record["leases"]}) == len(record["leases"])
    for p in range(2):
        # A primary whose negotiation fails sends directly from the next epoch at the latest.
        off = {
            epoch + shift for name, epoch in off_in if name == f"PT{p}" for shift in ((-1, 0) if continuous else (0,))
        }
        # Its slots may be full of retries, which `sent_bits` leaves out.
        sent = [r["primaries"][p]["sent_bits"] + r["primaries"][p].get("retries", 0) for r in records[:-1]]
        idle = [not count and epoch not in off for epoch, count in enumerate(sent)]
        # When it joins again, its opening frames count in the record after that of their time. They end its gap.
        # Only the long storms come to that.
        gaps_s = [r["primaries"][p]["longest_gap_s"] for r in records]
        rejoins = size(False, continuous)
        opened = [rejoins and gaps_s[n + 1] - gaps_s[n] < r["air_seconds"] / 2 for n, r in enumerate(records[1:])]
        assert not [epoch for epoch in range(len(idle) - 1) if idle[epoch] and idle[epoch + 1] and not opened[epoch]]
