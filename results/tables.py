"""A run's records as tidy tables for pandas, which is imported only when one is asked for."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..scenario.network import market_links
from .record import EpochRecord, way_of

if TYPE_CHECKING:
    from pandas import DataFrame

Row = Mapping[str, Any]
Columns = dict[str, str]
"""Each column's name and pandas type. All four types can hold a missing value."""

WHOLE, REAL, TEXT, TRUTH = "Int64", "float64", "string", "boolean"

_WHEN = {"epoch": WHOLE, "time_s": REAL}
EPOCH_COLUMNS = {
    **_WHEN,
    **dict.fromkeys(("user", "side", "mode", "partner", "modulation"), TEXT),
    **dict.fromkeys(("price", "share", "payment", "unpaid"), REAL),
    **dict.fromkeys(("minimum_rate", "promised_rate", "delivered_rate", "direct_rate", "goodput_bps"), REAL),
    **dict.fromkeys(("sent_bits", "delivered_bits", "direct_bits", "alone_bits", "equal_energy_bits"), WHOLE),
    **dict.fromkeys(("packets_sent", "packets_delivered", "packets_lost", "packets_under_way"), WHOLE),
    **dict.fromkeys(("retries", "packets_rescued"), WHOLE),
    **dict.fromkeys(("evm_db", "slot_snr_db"), REAL),
    **dict.fromkeys(("tau", "data_energy", "relaying_energy", "control_energy"), REAL),
    **dict.fromkeys(("protocol", "shortfall"), TEXT),
    "finished": TRUTH,
    **dict.fromkeys(("rounds", "offers", "blocking_pairs", "lease_violations"), WHOLE),
    **dict.fromkeys(("air_seconds", "control_seconds"), REAL),
}
_OF_A_SIDE = (
    *("modulation", "minimum_rate", "promised_rate", "delivered_rate"),
    *("delivered_bits", "packets_sent", "packets_lost", "evm_db"),
)
LEASE_COLUMNS = {
    **_WHEN,
    **dict.fromkeys(("primary", "secondary"), WHOLE),
    **dict.fromkeys(("price", "share", "payment", "unpaid"), REAL),
    "served": TRUTH,
    "protocol": TEXT,
    "tau": REAL,
    **{f"{side}_{name}": EPOCH_COLUMNS[name] for side in ("primary", "secondary") for name in _OF_A_SIDE},
}
LINK_COLUMNS = {
    **_WHEN,
    **dict.fromkeys(("tx", "rx"), TEXT),
    "band": WHOLE,
    "kind": TEXT,
    **dict.fromkeys(("snr_db", "std_db", "mean_snr_db", "true_db"), REAL),
    "bound": TEXT,
    "effective_snr_db": REAL,
}


def data_frame(columns: Columns, rows: Iterable[Row]) -> "DataFrame":
    """These columns of the rows. What a row lacks is missing."""
    try:
        import pandas
    except ModuleNotFoundError as error:
        if error.name != "pandas":
            raise
        message = "tables need pandas, which is not installed; run: pip install pandas"
        raise ModuleNotFoundError(message, name="pandas") from None
    cells: dict[str, list[Any]] = {name: [] for name in columns}
    for row in rows:
        for name, column in cells.items():
            column.append(row.get(name))
    return pandas.DataFrame({name: pandas.Series(cells.pop(name), dtype=kind) for name, kind in columns.items()})


def _user_rows(record: EpochRecord) -> Iterator[Row]:
    sides = (
        ("primary", "PT", record["primaries"], "secondary", "ST"),
        ("secondary", "ST", record["secondaries"], "primary", "PT"),
    )
    for side, prefix, users, other, its_prefix in sides:
        leases = {lease[side]: lease for lease in record["leases"]}
        for index, user in enumerate(users):
            row = {**record, **user, "user": f"{prefix}{index}", "side": side, "modulation": user.get("rate")}
            row |= {
                f"{use}_energy": spent for use, spent in record.get("energy", {}).get(f"{prefix}{index}", {}).items()
            }
            if lease := leases.get(index):
                row["protocol"], row["tau"] = way_of(record, lease)
                row |= {"partner": f"{its_prefix}{lease[other]}", "price": lease["price"], "share": lease["share"]}
            if "delivered_bits" in user and record["air_seconds"]:
                # A secondary without a lease is stored without these.
                row = {"sent_bits": 0, "delivered_rate": 0.0} | row
                row["goodput_bps"] = user["delivered_bits"] / record["air_seconds"]
            yield row


def _lease_rows(record: EpochRecord) -> Iterator[Row]:
    for lease in record["leases"]:
        primary, secondary = record["primaries"][lease["primary"]], record["secondaries"][lease["secondary"]]
        row = {**record, **record["relay"], **lease} | {
            name: secondary.get(name) for name in ("payment", "unpaid", "served")
        }
        for side, user in (("primary", primary), ("secondary", secondary)):
            row |= {f"{side}_{name}": user.get("rate" if name == "modulation" else name) for name in _OF_A_SIDE}
        yield row


def _link_rows(record: EpochRecord) -> Iterator[Row]:
    links = market_links(len(record["primaries"]), len(record["secondaries"]))
    kinds = {(link.tx, link.rx): link.kind for link in links}
    for estimate in record["estimates"]:
        kind = kinds.get((estimate["tx"], estimate["rx"]))
        yield {"epoch": record["epoch"], "time_s": record["time_s"], "kind": kind, **estimate}


def epochs_table(records: Iterable[EpochRecord]) -> "DataFrame":
    return data_frame(EPOCH_COLUMNS, (row for record in records for row in _user_rows(record)))


def leases_table(records: Iterable[EpochRecord]) -> "DataFrame":
    return data_frame(LEASE_COLUMNS, (row for record in records for row in _lease_rows(record)))


def links_table(records: Iterable[EpochRecord]) -> "DataFrame":
    return data_frame(LINK_COLUMNS, (row for record in records for row in _link_rows(record)))
