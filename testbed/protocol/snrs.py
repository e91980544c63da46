"""SNRs in dB, and the rate that one supports."""

import math

from ...modem import Code, Rate


def to_db(snr: float) -> float:
    return 10 * math.log10(snr) if snr > 0 else -math.inf


def working_rate(code: Code, snr_db: float, margin_db: float) -> Rate | None:
    """The fastest rate that has this margin, if any has."""
    rate = code.choose_rate(snr_db, margin_db)
    return rate if rate.threshold_db + margin_db <= snr_db else None
