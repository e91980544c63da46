"""One epoch as tables and sentences, for the report's scripts and the live page's to show."""

from collections.abc import Iterator
from typing import NamedTuple, TypedDict

from ...matching.algorithms import traits_of
from ...matching.offers import NEXT_TO_NOTHING, Message
from ...scenario.network import market_links
from ..record import EpochRecord, EstimateRecord, UserRecord, way_of
from .reasons import Reason
from .wording import number

MODE_MEANINGS = {
    "lone": "Lone: it missed the beacon, its receiver's report or the end of the negotiation, and sent short packets "
    "at the slowest rate.",
    "silent": "Silent: it sent no data.",
    "unmatched": "Unmatched: it committed to a lease that its ST did not hold.",
}
FRAME_PARTS = ("PT to relay", "ST relays", "ST withholds", "ST's own data", "direct", "lone", "unmatched")
FRAME_COLOURS = ("#0072B2", "#56B4E9", "#F0E442", "#D55E00", "#b8bec8", "#CC79A7", "#E69F00")
_LINKS = {"first_hop": "PT to ST", "second_hop": "ST to PR", "own": "ST to SR"}


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]


class EpochView(TypedDict):
    epoch: int
    summary: str
    users: Table
    remarks: list[str]
    without: list[tuple[str, list[str]]]
    links: list[Table]
    about_offers: str
    offers: list[tuple[int, str, str | None, str, float | None, float | None, str]]
    leases: list[tuple[int, int, float, float]]


def frame_parts(record: EpochRecord) -> list[list[float]]:
    """For each band, how much of its frame was each of ``FRAME_PARTS``."""
    bands = [[float(user.get("mode") == part) for part in FRAME_PARTS] for user in record["primaries"]]
    for lease in record["leases"]:
        share, tau, did = (
            lease["share"],
            way_of(record, lease)[1],
            record["secondaries"][lease["secondary"]].get("behaviour"),
        )
        withheld = share * (1 - tau) * min(did["withheld_frames"] / did["frames"], 1) if did and did["frames"] else 0.0
        bands[lease["primary"]][:4] = share * tau, share * (1 - tau) - withheld, withheld, 1 - share
    return bands


def _reading(estimate: EstimateRecord | None, truth: bool) -> str:
    if estimate is None:
        return "?"
    if estimate["snr_db"] is None or estimate["bound"] == "floor":
        text = "–"
    else:
        text = f"{'≥' * (estimate['bound'] == 'ceiling')}{estimate['snr_db']:z.1f}"
    return f"{text} ({estimate['true_db']:z.1f})" if truth and estimate["true_db"] is not None else text


def link_tables(record: EpochRecord, truth: bool) -> list[Table]:
    """The estimated SNRs: a table for each kind of link, with a column for each band."""
    made = {(one["tx"], one["rx"], one["band"]): one for one in record["estimates"]}
    primaries, rows = len(record["primaries"]), dict[tuple[str, str], list[str]]()
    for link in market_links(primaries, len(record["secondaries"])):
        name = "direct" if link.secondary is None else f"ST{link.secondary}"
        rows.setdefault((link.kind, name), [name]).append(_reading(made.get((link.tx, link.rx, link.primary)), truth))
    bands = [f"band {p}" for p in range(primaries)]
    tables = (
        Table([title, *bands], [row for (its, _), row in rows.items() if its == kind])
        for kind, title in ({"direct": "PT to PR"} | _LINKS).items()
    )
    return [table for table in tables if table.rows]


def _kbit(bits: int | None) -> str:
    return number(None if bits is None else bits / 1e3, ",.1f")


def user_lines(record: EpochRecord) -> Table:
    """Each primary, followed by the secondary that holds its lease."""
    leases, on_air = {lease["primary"]: lease for lease in record["leases"]}, "trace" in record
    has_packets = "packets_sent" in record["primaries"][0]

    def line(name: str, did: str, terms: list[str], user: UserRecord) -> list[str]:
        cells = [name, did, *terms, number(user.get("promised_rate"))]
        sent = [number(user.get("delivered_rate")), user.get("rate") or "–"]
        packets = [number(user.get(key), ",") for key in ("packets_sent", "packets_lost")]
        cells += [*sent, _kbit(user.get("sent_bits")), _kbit(user.get("delivered_bits"))] * on_air
        return cells + [*packets, number(user.get("evm_db"), "z.1f")] * has_packets

    rows = []
    for p, user in enumerate(record["primaries"]):
        if (lease := leases.get(p)) is None:
            rows.append(line(f"PT{p}", user.get("mode", "–"), ["–", "–"], user))
            continue
        s, price, share = lease["secondary"], f"{lease['price']:.3g}", lease["share"]
        way = f" by {lease['protocol']}, τ = {lease['tau']:.3g}" if "tau" in lease else ""
        rows.append(line(f"PT{p}", f"leased to ST{s}{way}", [price, f"{share:.3g}"], user))
        did = f"leased from PT{p}" if record["secondaries"][s].get("served") else "missed the commit"
        rows.append(line(f"ST{s}", did, [price, f"{1 - share:.3g}"], record["secondaries"][s]))
    headings = ["user", "mode", "price", "share of frame", "promised rate"]
    headings += ["carried rate", "modulation", "sent kbit", "carried kbit"] * on_air
    return Table(headings + ["packets sent", "packets lost", "EVM dB"] * has_packets, rows)


def _cheating(name: str, user: UserRecord) -> Iterator[str]:
    if (did := user.get("behaviour")) is None:
        return
    if bias_db := did["report_bias_db"]:
        yield f"{name} reported its first hops {abs(bias_db):g} dB too {'high' if bias_db > 0 else 'low'}."
    if did["withheld_frames"]:
        yield f"{name} withheld {did['withheld_frames']:,} of the {did['frames']:,} frames of PT{user['primary']}."
    if unpaid := user.get("unpaid"):
        yield f"{name} paid only {user['payment']:.2f} of {user['payment'] + unpaid:.2f} to PT{user['primary']}."


def remarks(record: EpochRecord) -> list[str]:
    modes = {user.get("mode") for user in record["primaries"]}
    lines = [event["text"] for event in record.get("events", [])]
    lines += [text for s, user in enumerate(record["secondaries"]) for text in _cheating(f"ST{s}", user)]
    lines += [meaning for mode, meaning in MODE_MEANINGS.items() if mode in modes]
    for prefix, users in (("PT", record["primaries"]), ("ST", record["secondaries"])):
        lines += [f"{prefix}{n}: {text}" for n, user in enumerate(users) if (text := user.get("shortfall"))]
        asked = {f"{prefix}{n}": user["asked_rate"] for n, user in enumerate(users) if "asked_rate" in user}
        if raised := [f"{name} to {rate:.3g}" for name, rate in asked.items() if rate >= NEXT_TO_NOTHING]:
            lines.append(f"So that a slot would hold a packet, minimum rates were raised: {', '.join(raised)}.")
        if wary := [name for name, rate in asked.items() if rate < NEXT_TO_NOTHING]:
            lines.append(f"{', '.join(wary)} would sign no lease that carried nothing.")
    for state, words in (("coasting", "Missed the beacon, and went by their own clocks"), ("lost", "Out of sync")):
        if names := [name for name, its in record.get("sync", {}).items() if its == state]:
            lines.append(f"{words}: {', '.join(names)}.")
    if gap := record.get("gap_seconds"):
        lines.append(f"This epoch includes {gap:.3g} s without a timekeeper.")
    return lines


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _about_offers(record: EpochRecord, offers: list[Message]) -> str:
    traits = traits_of(record["market"]["algorithm"])
    if "trace" not in record and not traits.pins_leases:
        return "At model level the offers are not kept. To work them out again, run: relaylab match FOLDER --explain"
    return traits.about_offers if offers or traits.pins_leases or traits.is_optimum else "No offer was made."


def epoch_view(record: EpochRecord, offers: list[Message], without: dict[int, list[Reason]]) -> EpochView:
    summary = f"Epoch {record['epoch']:,}, at {record['time_s']:,.2f} s: {counted(len(record['leases']), 'lease')}"
    summary += f" after {counted(record['rounds'], 'round')}." if record["rounds"] else "."
    return {
        "epoch": record["epoch"],
        "summary": summary + ("" if record["finished"] else " The negotiation did not finish."),
        "users": user_lines(record),
        "remarks": remarks(record),
        "without": [(f"ST{s}", [reason.text for reason in reasons]) for s, reasons in without.items()],
        "links": link_tables(record, truth=True),
        "about_offers": _about_offers(record, offers),
        "offers": [(m.round, m.sender, m.to, m.kind, m.price, m.share, m.outcome) for m in offers],
        "leases": [
            (lease["primary"], lease["secondary"], lease["price"], lease["share"]) for lease in record["leases"]
        ],
    }
