"""What a run's scorer knew of the true channel, and its recordings do not hold."""

from typing import cast

from ...results.record import EpochRecord, UserRecord


def _keep_cut_bursts(stored: EpochRecord, record: EpochRecord) -> None:
    """A journal holds what a role queued, and not that its radio went off before sending it."""
    away = {one["who"] for one in stored.get("events", []) if one["kind"] == "away"}
    for kind, side in (("PT", "primaries"), ("ST", "secondaries")):
        for n, (then, now) in enumerate(zip(stored[side], record[side], strict=True)):
            # A secondary without a lease has no sent_bits.
            if f"{kind}{n}" in away and "sent_bits" in then and "sent_bits" in now:
                now["packets_lost"] = max(now["packets_lost"] + then["packets_sent"] - now["packets_sent"], 0)
                now["packets_sent"], now["sent_bits"] = then["packets_sent"], then["sent_bits"]


def keep_hindsight(stored: EpochRecord, record: EpochRecord) -> None:
    """Gives a replayed epoch the run's own events and baselines, and its causes where both fell short."""
    if "events" in stored:
        record["events"] = stored["events"]
        _keep_cut_bursts(stored, record)
    if stored.get("gap_seconds") and "stray_soundings" in stored:
        # Only the air knew when these were sent: their senders' clocks had no timekeeper.
        record["stray_soundings"] = stored["stray_soundings"]
    record |= cast(EpochRecord, {key: stored[key] for key in ("alone_seconds", "equal_energy_db") if key in stored})
    for then, now in zip(stored["primaries"], record["primaries"], strict=True):
        now |= cast(UserRecord, {key: then[key] for key in ("alone_bits", "equal_energy_bits") if key in then})
    for side in ("primaries", "secondaries"):
        for then, now in zip(stored[side], record[side], strict=True):
            if "shortfall" in then and "shortfall" in now:
                now["shortfall"] = then["shortfall"]
