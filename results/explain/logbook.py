"""Listeners that put a run into words for its log: what each node missed, and how each epoch went."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from importlib.metadata import version

from ...nodes.events import Began, Event, Missed, Negotiated, Rejected, Skipped, Synced
from ...nodes.plan import Plan
from ...scenario.network import TIMEKEEPER, node_names, peer_name
from ..epoch_events import EpochEvents
from ..events import FaultsCounted, Started
from ..record import EpochRecord, UserRecord

_LOG = logging.getLogger(__name__)
_MISHAPS = (Missed, Rejected, Skipped)
# Each has a line of its own as well.
_MOST_MISHAPS = 12


def _mishap(event: Missed | Rejected | Skipped) -> str:
    match event:
        case Rejected(slot):
            return f"rejected a packet with a bad tag in a {slot} slot"
        case Skipped(slot):
            return f"joined too late to send in its {slot} slot"
        case Missed(what, sender):
            return f"missed {sender}'s {what}" if sender else f"missed the {what}"


def _bits(user: UserRecord) -> str:
    if "sent_bits" not in user:
        return ""
    return f", carried {user['delivered_bits']:,} of {user['sent_bits']:,} bits"


def _primary(index: int, record: EpochRecord) -> str:
    user = record["primaries"][index]
    if lease := next((lease for lease in record["leases"] if lease["primary"] == index), None):
        relay, secondary = f"ST{lease['secondary']}", record["secondaries"][lease["secondary"]]
        terms = f"at price {lease['price']:.3g} and share {lease['share']:.3g}"
        theirs = _bits(secondary).removeprefix(", ") if secondary["served"] else "did not relay"
        return f"PT{index} leased to {relay} {terms}{_bits(user)}" + (theirs and f" ({relay} {theirs})")
    why = {"direct": " (no lease was agreed)", "unmatched": " (its ST did not hold the lease)"}
    return f"PT{index} {user['mode']}{why.get(user['mode'], '')}{_bits(user)}"


class Logbook:
    """Logs a line for each epoch, and one for each mishap that a role tells of."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._nodes = [*node_names(plan.primaries, plan.secondaries), TIMEKEEPER]
        self._epoch = 0
        self._events: defaultdict[int, EpochEvents] = defaultdict(EpochEvents)
        self._states: dict[str, str] = {}

    def hear(self, event: Event) -> None:
        epoch, text, plan = event.epoch, None, self._plan
        if (isinstance(event, Synced) and event.state == "searching") or (
            isinstance(event, Rejected) and event.slot == "search"
        ):
            # A node that searches has lost count of the epochs.
            epoch = max(epoch, self._epoch)
        match event:
            case Started(world):
                words = (
                    version("relaylab"),
                    world,
                    plan.primaries,
                    plan.secondaries,
                    plan.market.terms.algorithm,
                    plan.seed,
                )
                _LOG.info("relaylab %s, %s: %d × %d users, algorithm %s, seed %d", *words)
            case Synced():
                text = self._sync(event)
            case Began() | Negotiated():
                self._events[epoch].add(event)
            case Missed() | Rejected() | Skipped():
                # A busy neighbour causes the same mishap in every round.
                earlier = self._events[epoch].all(type(event), event.node)
                if (event.incarnation, _mishap(event)) not in ((one.incarnation, _mishap(one)) for one in earlier):
                    self._events[epoch].add(event)
                    text = _mishap(event)
        if text:
            _LOG.info("epoch %d: %s", epoch, text, extra={"source": event.node})

    def _sync(self, event: Synced) -> str | None:
        before, self._states[event.node] = self._states.get(event.node), event.state
        if event.state == "locked":
            return (
                None
                if before == "locked"
                else "locked to the beacon" + (f", at {event.snr_db:g} dB" if event.snr_db is not None else "")
            )
        return {"searching": "searches for the beacon", "coasting": "coasts on its own clock"}[event.state]

    def epoch(self, record: EpochRecord) -> None:
        epoch, events = record["epoch"], self._events[record["epoch"]]
        self._epoch = epoch + 1
        for closed in [number for number in self._events if number <= epoch]:
            del self._events[closed]
        events.drop_other_incarnations()
        primaries = (_primary(index, record) for index in range(len(record["primaries"])))
        _LOG.info("epoch %d: %s", epoch, "; ".join([*primaries, *self._troubles(record, events)]))
        if _LOG.isEnabledFor(logging.DEBUG):
            links = (f"{e['tx']}-{e['rx']} on band {e['band']} {e['snr_db']}" for e in record["estimates"])
            _LOG.debug("epoch %d: %s rounds; SNRs in dB: %s", epoch, record["rounds"] or 0, ", ".join(links))

    def _troubles(self, record: EpochRecord, events: EpochEvents) -> Iterator[str]:
        if not record["finished"]:
            rounds = record["rounds"]
            yield "negotiation unfinished" + (f" after {rounds} rounds" if rounds else ", with no end announced")
        for state in ("coasting", "lost"):
            if nodes := [node for node, its in record.get("sync", {}).items() if its == state]:
                yield f"{state}: {', '.join(nodes)}"
        mishaps = [
            f"{node} {_mishap(event)}" for kind in _MISHAPS for node in self._nodes for event in events.all(kind, node)
        ]
        for node in self._nodes:
            if (account := events.last(Negotiated, node)) and account.absent:
                mishaps.insert(0, f"{node} gave up on {', '.join(peer_name(peer) for peer in account.absent)}")
        yield from mishaps[:_MOST_MISHAPS]
        if len(mishaps) > _MOST_MISHAPS:
            yield f"{len(mishaps) - _MOST_MISHAPS} more mishaps"
        for key in ("lease_violations", "stray_soundings"):
            if record.get(key):
                yield f"{key.replace('_', ' ')}: {record[key]}"


class FaultLog:
    """Logs how each radio's counts have grown, for worlds whose radios log nothing."""

    def __init__(self) -> None:
        self._logged: dict[str, dict[str, int]] = {}

    def hear(self, event: Event) -> None:
        if isinstance(event, FaultsCounted):
            before, self._logged[event.node] = self._logged.get(event.node, {}), event.faults
            for fault, count in event.faults.items():
                if (growth := count - before.get(fault, 0)) > 0:
                    words = (event.epoch, fault.replace("_", " "), growth, count)
                    _LOG.info("epoch %d: %s +%d (%d in all)", *words, extra={"source": event.node})

    def epoch(self, record: EpochRecord) -> None:
        """Faults are told before their epoch closes."""
