"""Reads markets from JSON Lines, such as a run's epochs.jsonl."""

import difflib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from pydantic import BaseModel

from ...common.errors import InputError
from ...common.stored import check_format
from ...common.toml import check_nesting, too_deep, validate
from ...matching import LinkSnrs, MarketError, MarketTerms, RelayTerms

MAX_BYTES = 256 << 20
# Of one market. The largest, of 500 × 500, has a million numbers.
_MOST_LETTERS, _MOST_VALUES = 32 << 20, 2_000_000
FORMAT = 1

_BETWEEN = re.compile(r"[\s,]*")
_EXAMPLE = '{"snr_db": {"direct": [-10], "first_hop": [[5]], "second_hop": [[20]], "own": [[25]]}}'


class _Terms(BaseModel):
    market: MarketTerms = MarketTerms()
    relay: RelayTerms = RelayTerms()


@dataclass(frozen=True)
class MarketLine:
    """``origin`` names the file and the line, for messages."""

    origin: str
    terms: MarketTerms
    relay: RelayTerms
    snrs: LinkSnrs
    seed: int | None
    epoch: int | None
    waited: Any
    modem: dict[str, Any] | None


def _unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(k for k in keys if keys.count(k) > 1)!r} is given twice; keep one")
    return result


def _check_size(text: str, origin: str) -> None:
    if len(text) > _MOST_LETTERS or text.count(",") + text.count("[") > _MOST_VALUES:
        limit = f"{_MOST_LETTERS >> 20} MiB or {_MOST_VALUES:,} values"
        raise InputError(f"{origin}: this market has over {limit}, the limit") from None


def records(pieces: Iterator[str], name: str) -> Iterator[tuple[str, Any]]:
    """Each JSON value and where it begins. One may span lines, and all may stand in one list."""
    decoder = json.JSONDecoder(object_pairs_hook=_unrepeated)
    text, at, line, count = next(pieces, ""), 0, 1, 0
    if listed := text.lstrip().startswith("["):
        text = text.replace("[", " ", 1)
    while True:
        start = _BETWEEN.match(text, at).end()  # pyright: ignore[reportOptionalMemberAccess]
        line += text.count("\n", at, start)
        origin = f"{name}, line {line}"
        if listed and text.startswith("]", start):
            listed, at = False, start + 1
            continue
        try:
            value, at = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            text, at, left = text[start:], 0, text[error.pos :].rstrip()
            cut = not left or (error.msg.startswith("Unterminated") and "\n" not in left)
            if cut or len(left) < 12:
                _check_size(text, origin)
                if more := "".join(islice(pieces, 1 + (len(text) >> 20))):
                    text += more
                    continue
            if not (text or listed):
                break
            where = f"line {line + text.count(chr(10), 0, error.pos - start)}, column {error.colno}"
            raise InputError(
                f"{origin}: the file ends inside this market; complete it or remove it"
                if cut
                else f"{origin}: not valid JSON ({error.msg}: {where}); a market looks like {_EXAMPLE}"
            ) from None
        except RecursionError:
            raise too_deep(origin) from None
        except ValueError as error:
            raise InputError(f"{origin}: {error}") from None
        _check_size(text[start:at], origin)
        line, count = line + text.count("\n", start, at), count + 1
        yield origin, value
    if not count:
        raise InputError(f"{name} holds no markets; give one JSON object a line")


def _check_keys(record: Mapping[str, Any], origin: str) -> None:
    """Other keys are a run's or the user's notes, but a misspelt or misplaced one of ours must not pass."""
    check_format(record, FORMAT, origin)
    absent = [key for key in ("market", "relay", "snr_db", "waited") if key not in record]
    # Leases beside a market are its outcome, as a run or `match` gives it.
    for key in (str(key) for key in record if key != "leases"):
        for near in difflib.get_close_matches(key.lower(), absent, 1, 0.8):
            raise InputError(f"{origin}: unknown key {key}; did you mean {near}?")
        for section, model in (("market", MarketTerms), ("relay", RelayTerms)):
            if key.removeprefix(f"{section}.") in model.model_fields and "finished" not in record:
                inner = key.removeprefix(f"{section}.")
                raise InputError(f'{origin}: {key} belongs inside {section}: "{section}": {{"{inner}": …}}')
    if "snr_db" not in record:
        raise InputError(f"{origin}: snr_db is missing; a market looks like {_EXAMPLE}")


def _optional(record: Mapping[str, Any], key: str, kind: type, what: str, origin: str) -> Any:
    value = record.get(key)
    if value is not None and (not isinstance(value, kind) or isinstance(value, bool)):
        raise InputError(f"{origin}: {key} should be {what}, not {value!r:.40}")
    return value


class LineParser:
    """``changes`` maps "market" and "relay" to keys that override every line's."""

    def __init__(self, changes: Mapping[str, Mapping[str, Any]]) -> None:
        self._changes = changes
        self._last: tuple[str, _Terms] | None = None

    def _terms(self, record: Mapping[str, Any], origin: str) -> _Terms:
        given = {}
        for section in ("market", "relay"):
            keys = _optional(record, section, Mapping, "an object of keys and values", origin) or {}
            given[section] = {str(k).lower(): v for k, v in keys.items()} | dict(self._changes.get(section, {}))
        # Lines mostly repeat their terms, and checking those takes longer than matching.
        if self._last is None or self._last[0] != repr(given):
            self._last = repr(given), validate(_Terms, given, origin)
        return self._last[1]

    def parse(self, origin: str, record: Any) -> MarketLine:
        if not isinstance(record, Mapping):
            raise InputError(f"{origin}: a market is an object such as {_EXAMPLE}")
        _check_keys(record, origin)
        check_nesting({key: record.get(key) for key in ("market", "relay", "snr_db", "waited", "modem")}, origin)
        terms = self._terms(record, origin)
        try:
            snrs = LinkSnrs.from_json(record["snr_db"])
        except MarketError as error:
            raise InputError(f"{origin}: {error}") from None
        return MarketLine(
            origin=origin,
            terms=terms.market,
            relay=terms.relay,
            snrs=snrs,
            seed=_optional(record, "seed", int, "a whole number", origin),
            epoch=_optional(record, "epoch", int, "a whole number", origin),
            waited=record.get("waited"),
            modem=_optional(record, "modem", dict, "an object", origin),
        )
