"""What a run's scorer knew of the true channel, and its recordings do not hold."""

from ...results.record import EpochRecord


def keep_hindsight(stored: EpochRecord, record: EpochRecord) -> None:
    """Gives a replayed epoch the run's own events and baselines, and its causes where both fell short."""
    if "events" in stored:
        record["events"] = stored["events"]
    if "alone_seconds" in stored:
        record["alone_seconds"], record["equal_energy_db"] = stored["alone_seconds"], stored["equal_energy_db"]
        for then, now in zip(stored["primaries"], record["primaries"], strict=True):
            now["alone_bits"], now["equal_energy_bits"] = then["alone_bits"], then["equal_energy_bits"]
    for side in ("primaries", "secondaries"):
        for then, now in zip(stored[side], record[side], strict=True):
            if "shortfall" in then and "shortfall" in now:
                now["shortfall"] = then["shortfall"]
