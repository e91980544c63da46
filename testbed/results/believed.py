"""The market that an epoch's nodes believed in, rebuilt from its record without running any user's code."""

import json
import math
from functools import lru_cache

from ...matching import Lease, LinkSnrs, Market, MarketTerms, RateModel, RelayTerms
from ...matching.terms import RELAY_PROTOCOLS
from ..protocol.pricing import resolve_rates
from .record import EpochRecord


@lru_cache(maxsize=16)
def _terms_and_rates(settings: str) -> tuple[MarketTerms, RateModel] | None:
    market, relay, modem = json.loads(settings)
    if market["rates"] not in ("shannon", "modem") or relay["protocol"] not in RELAY_PROTOCOLS:
        return None
    terms = MarketTerms.model_validate(market)
    return terms, resolve_rates(terms, RelayTerms.model_validate(relay), modem)


def believed_market(record: EpochRecord) -> Market | None:
    """None if its rates came from a user's code, or if today's rates are not those that the record holds."""
    try:
        found = _terms_and_rates(json.dumps([record["market"], record["relay"], record.get("modem")]))
        market = found and Market.from_snr(LinkSnrs.from_json(record["snr_db"]), *found, record["waited"])
    except ValueError:
        return None
    if market is None:
        return None
    pairs = [
        (user.get("asked_rate", user.get("minimum_rate")), least)
        for user, least in zip(record["primaries"], market.primary_min_rate, strict=True)
    ]
    for lease in map(Lease.from_json, record["leases"]):
        promise = market.promise(lease)
        pairs.append((record["primaries"][lease.primary].get("promised_rate"), promise.primary_rate))
        pairs.append((record["secondaries"][lease.secondary].get("promised_rate"), promise.secondary_rate))
    same = (math.isclose(then, now, rel_tol=1e-6, abs_tol=1e-6) for then, now in pairs if then and now == now)
    return market if all(same) else None


def apart(one: float, other: float) -> tuple[str, str]:
    """Two numbers, with digits enough to show that they differ.

    >>> apart(0.09996, 0.1), apart(12.345, 3.0)
    (('0.09996', '0.1'), ('12.3', '3'))
    """
    for form in (".3g", ".4g", ".6g", ".9g"):
        if (first := format(one, form)) != (second := format(other, form)):
            return first, second
    return f"{one:.3g}", f"{other:.3g}"
