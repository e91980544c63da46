"""The market that an epoch's nodes believed in, rebuilt from its record without running any user's code."""

import json
import math
from functools import lru_cache

from ...matching import Lease, LinkSnrs, Market, MarketTerms, RateModel, RelayTerms
from ...matching.algorithms import traits_of
from ...matching.offers import Message, Transcript
from ...nodes.pricing import resolve_rates
from ...scenario import migrations
from ..record import EpochRecord


@lru_cache(maxsize=16)
def _terms_and_rates(settings: str) -> tuple[MarketTerms, RateModel] | None:
    market, relay, modem = json.loads(settings)
    if market["rates"] not in ("shannon", "modem") or ":" in relay["protocol"]:
        return None
    terms = MarketTerms.model_validate(market)
    return terms, resolve_rates(terms, RelayTerms.model_validate(relay), modem)


def believed_market(record: EpochRecord) -> Market | None:
    """None if its rates came from a user's code, or if today's rates are not those that the record holds."""
    if migrations.has_former_prices(record):
        return None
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


def offers_of(record: EpochRecord, market: Market | None) -> list[Message]:
    """The messages that its algorithm shows, each with what became of it. ``market`` is the believed one."""
    messages, leases = [Message(*row) for row in record.get("trace", ())], [*map(Lease.from_json, record["leases"])]
    told = Transcript(messages, LinkSnrs.from_json(record["snr_db"]), market, leases, record["finished"])
    return traits_of(record["market"]["algorithm"]).explain(told)
