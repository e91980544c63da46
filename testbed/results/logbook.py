"""Observers that put a run into words for its log: what each node missed, and how each epoch went."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from ..config.names import TIMEKEEPER, node_names
from ..protocol.plan import Plan
from .negotiation import peer_name
from .notes import EpochNotes
from .scorer import Record

_LOG = logging.getLogger(__name__)
_MISHAPS = ("missed", "rejected", "skipped")
# Each has a line of its own as well.
_MOST_MISHAPS = 12


def _mishap(event: dict[str, Any]) -> str:
    match event:
        case {"kind": "rejected"}:
            return f"rejected a packet with a bad tag in a {event['slot']} slot"
        case {"kind": "skipped"}:
            return f"joined too late to send in its {event['slot']} slot"
        case {"sender": sender}:
            return f"missed {sender}'s {event['what']}"
    return f"missed the {event['what']}"


def _bits(user: Record) -> str:
    if "sent_bits" not in user:
        return ""
    return f", delivered {user['delivered_bits']:,} of {user['sent_bits']:,} bits"


def _primary(index: int, record: Record) -> str:
    user = record["primaries"][index]
    if lease := next((lease for lease in record["leases"] if lease["primary"] == index), None):
        relay, secondary = f"ST{lease['secondary']}", record["secondaries"][lease["secondary"]]
        terms = f"at price {lease['price']:.3g} and share {lease['share']:.3g}"
        theirs = _bits(secondary).removeprefix(", ") if secondary["served"] else "did not relay"
        return f"PT{index} leased to {relay} {terms}{_bits(user)}" + (theirs and f" ({relay} {theirs})")
    why = {"direct": " (no lease was agreed)", "unmatched": " (its ST did not hold the lease)"}
    return f"PT{index} {user['mode']}{why.get(user['mode'], '')}{_bits(user)}"


class Logbook:
    """Logs a line for each epoch, and one for each mishap that a role notes."""

    def __init__(self, plan: Plan) -> None:
        self._nodes = [*node_names(plan.primaries, plan.secondaries), TIMEKEEPER]
        self._epoch = 0
        self._notes: defaultdict[int, EpochNotes] = defaultdict(EpochNotes)
        self._states: dict[str, str] = {}

    def note(self, event: dict[str, Any]) -> None:
        kind, node, epoch, text = event["kind"], event["node"], event["epoch"], None
        if event.get("state") == "searching" or event.get("slot") == "search":
            # A node that searches has lost count of the epochs.
            epoch = max(epoch, self._epoch)
        if kind == "sync":
            text = self._sync(event)
        elif kind in ("begin", "negotiated"):
            self._notes[epoch].add(event)
        elif kind in _MISHAPS:
            # A busy neighbour causes the same mishap in every round.
            earlier = self._notes[epoch].all(kind, node)
            if (event["incarnation"], _mishap(event)) not in ((one["incarnation"], _mishap(one)) for one in earlier):
                self._notes[epoch].add(event)
                text = _mishap(event)
        if text:
            _LOG.info("epoch %d: %s", epoch, text, extra={"source": node})

    def _sync(self, event: dict[str, Any]) -> str | None:
        before, self._states[event["node"]] = self._states.get(event["node"]), event["state"]
        if event["state"] == "locked":
            return None if before == "locked" else f"locked to the beacon, at {event['snr_db']:g} dB"
        return {"searching": "searches for the beacon", "coasting": "coasts on its own clock"}[event["state"]]

    def epoch(self, record: Record) -> None:
        epoch, notes = record["epoch"], self._notes[record["epoch"]]
        self._epoch = epoch + 1
        for closed in [number for number in self._notes if number <= epoch]:
            del self._notes[closed]
        notes.drop_other_incarnations()
        primaries = (_primary(index, record) for index in range(len(record["primaries"])))
        _LOG.info("epoch %d: %s", epoch, "; ".join([*primaries, *self._troubles(record, notes)]))
        if _LOG.isEnabledFor(logging.DEBUG):
            links = (f"{e['tx']}-{e['rx']} on band {e['band']} {e['snr_db']}" for e in record["estimates"])
            _LOG.debug("epoch %d: %s rounds; SNRs in dB: %s", epoch, record["rounds"] or 0, ", ".join(links))

    def _troubles(self, record: Record, notes: EpochNotes) -> Iterator[str]:
        if not record["finished"]:
            rounds = record["rounds"]
            yield "negotiation unfinished" + (f" after {rounds} rounds" if rounds else ", with no end announced")
        for state in ("coasting", "lost"):
            if nodes := [node for node, its in record.get("sync", {}).items() if its == state]:
                yield f"{state}: {', '.join(nodes)}"
        mishaps = [
            f"{node} {_mishap(event)}" for kind in _MISHAPS for node in self._nodes for event in notes.all(kind, node)
        ]
        for node in self._nodes:
            if absent := notes.last("negotiated", node).get("absent"):
                mishaps.insert(0, f"{node} gave up on {', '.join(peer_name(*peer) for peer in absent)}")
        yield from mishaps[:_MOST_MISHAPS]
        if len(mishaps) > _MOST_MISHAPS:
            yield f"{len(mishaps) - _MOST_MISHAPS} more mishaps"
        for key in ("lease_violations", "stray_soundings"):
            if record.get(key):
                yield f"{key.replace('_', ' ')}: {record[key]}"


class FaultLog:
    """Logs how each radio's counts in ``faults`` have grown in an epoch, for worlds whose radios log nothing."""

    def __init__(self, faults: Mapping[str, Mapping[str, int]]) -> None:
        self._faults = faults
        self._logged: dict[str, dict[str, int]] = {}

    def note(self, event: dict[str, Any]) -> None:
        """Faults are counted when an epoch closes."""

    def epoch(self, record: Record) -> None:
        for radio, counts in self._faults.items():
            before, self._logged[radio] = self._logged.get(radio, {}), dict(counts)
            for fault, count in counts.items():
                if (growth := count - before.get(fault, 0)) > 0:
                    words = (record["epoch"], fault.replace("_", " "), growth, count)
                    _LOG.info("epoch %d: %s +%d (%d in all)", *words, extra={"source": radio})
