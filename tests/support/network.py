"""Whole simulated networks, without their reports."""

import tempfile

from relaylab.modem import CODES, SlotFormat
from relaylab.nodes.schedules.frames import MIN_SLOT_SYMBOLS, Frames
from relaylab.results.record import way_of
from relaylab.testbed import load_scenario, match
from relaylab.testbed.runner import conduct
from relaylab.testbed.simulation.world import SimulatedWorld

PACKET_BITS = 2048
PAPER, CONTINUOUS = ({"control.schedule": name} for name in ("paper", "continuous"))
# Short frames, for tests of the control plane.
BRIEF = {"frame.symbols": 10_000, "frame.per_epoch": 1}
# The smallest market in which primaries compete and secondaries go without.
SMALL = BRIEF | {"network.secondaries": 3}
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


def simulate(
    folder, settings=(), scenario=None, *, prepare=None, record=False, observer=None, baselines=None, **options
):
    """`prepare` gets the simulator before it runs."""
    world = SimulatedWorld(load_scenario(scenario, settings, **options), record=record, baselines=baselines)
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


def _held_bits(record, user, symbols, slots):
    """What so many slots hold at the user's rate."""
    if not user["rate"] or symbols < MIN_SLOT_SYMBOLS:
        return 0
    rate = CODES[record["modem"]["code"]].rate_named(user["rate"])
    return 8 * slots * sum(SlotFormat(symbols, rate).packet_bytes)


def leased_users(result):
    """Each lease's two users, with their side and the bits that their slots hold, a primary's opening included."""
    frames = Frames.of(load_scenario(result.run_dir))
    for record in result.records():
        for lease in record["leases"]:
            primary, secondary = record["primaries"][lease["primary"]], record["secondaries"][lease["secondary"]]
            tau = way_of(record, lease)[1]
            split, lead = frames.split(lease["share"], tau), frames.split(primary.get("lead_share", 0), tau)
            count = primary.get("frames", frames.count)
            held = _held_bits(record, primary, split.source_symbols, count - frames.delay)
            held += _held_bits(record, primary, lead.source_symbols, frames.delay) + primary.get("opening_bits", 0)
            yield "primaries", primary, held
            yield "secondaries", secondary, _held_bits(record, secondary, split.own_symbols, count)


def direct_bits(result):
    """What whole frames hold, at the rates of the primaries that sent directly."""
    frames = Frames.of(load_scenario(result.run_dir))
    users = ((record, user) for record in result.records() for user in record["primaries"] if user["mode"] == "direct")
    return sum(
        _held_bits(record, user, frames.symbols, user.get("frames", frames.count)) + user.get("opening_bits", 0)
        for record, user in users
    )


def assert_slots_were_filled(result, lost=0):
    """Each side was delivered what its leased slots hold, less at most the share `lost`.

    The noise in a lab depends on when its processes start, so there one packet more may be lost.
    """
    chance = PACKET_BITS * ("radios" in result.details)
    users = list(leased_users(result))
    for side in ("primaries", "secondaries"):
        held = sum(bits for its_side, _, bits in users if its_side == side)
        delivered = sum(user["delivered_bits"] for its_side, user, _ in users if its_side == side)
        assert held and max((1 - lost) * held - chance, 1) <= delivered <= held, (side, delivered, held)


def assert_sound(result, leased=1, lost=0):
    """`leased` is the least share of the primaries' epochs."""
    assert result.status == "complete" and result.lease_violations == 0 and result.leased_share >= leased
    assert_slots_were_filled(result, lost)


def assert_refused(done, *causes):
    """A command that met bad input."""
    assert done.returncode == 2, done.stderr
    assert "Traceback" not in done.stderr and done.stdout == ""
    assert len([line for line in done.stderr.splitlines() if line.startswith("relaylab:")]) == 1
    assert all(cause in done.stderr for cause in causes), done.stderr
