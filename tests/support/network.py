"""Whole simulated networks, without their reports."""

import tempfile

from relaylab.testbed import load_scenario, match
from relaylab.testbed.experiment.conducting import conduct
from relaylab.testbed.worlds.simulation.world import SimulatedWorld

# Short frames, for tests of the control plane.
BRIEF = {"frame.symbols": 10_000, "frame.per_epoch": 1}
# One primary that can lease to either of two secondaries, and likes ST0 better.
TWO_RELAYS = BRIEF | {
    "channel.fading": "none",
    "network": {
        "primaries": 1,
        "secondaries": 2,
        "links": {"PT0-PR0": -5, "PT0-ST0": 20, "PT0-ST1": 10, "ST0-PR0": 20, "ST1-PR0": 20}
        | {"ST0-SR0": 20, "ST1-SR1": 20},
    },
}


def simulate(folder, settings=(), scenario=None, *, prepare=None, record=False, observer=None, **options):
    """`prepare` gets the simulator before it runs."""
    world = SimulatedWorld(load_scenario(scenario, settings, **options), record=record)
    if prepare:
        prepare(world.simulator)
    if observer:
        run = world.run
        world.run = lambda experiment: (experiment.listeners.append(observer(world.simulator)), run(experiment))
    return conduct(world, out=tempfile.mkdtemp(dir=folder))


def assert_leases_are_the_in_memory_ones(result, **options):
    records = list(result.records())
    assert any(record["finished"] and record["leases"] for record in records)
    for record, again in zip(records, match(result.run_dir, **options), strict=True):
        if record["finished"]:
            assert record["leases"] == again.to_json()["leases"], record["epoch"]


def assert_sound(result):
    assert result.status == "complete" and result.lease_violations == 0
    assert result.leased_share > 0 and result.primary_bits > 0 and result.secondary_bits > 0


def assert_refused(done, *causes):
    """A command that met bad input."""
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr and done.stdout == ""
    assert len([line for line in done.stderr.splitlines() if line.startswith("relaylab:")]) == 1
    assert all(cause in done.stderr for cause in causes), done.stderr
