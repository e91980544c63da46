"""The address of a ZeroMQ radio: two TCP endpoints, both on this computer's loopback."""

import re
from ipaddress import ip_address
from typing import NamedTuple

from .errors import SettingsError

_EXAMPLE = '"tx=tcp://127.0.0.1:2000,rx=tcp://127.0.0.1:2001"'
_ENDPOINT = re.compile(r"tcp://(\[.*\]|[^:]*):([0-9]{1,5})")


class Endpoints(NamedTuple):
    tx: str
    """Where the radio listens, and the flowgraph fetches what it sends."""
    rx: str
    """Where the flowgraph listens, and the radio fetches what it receives."""


def _endpoint(side: str, text: str) -> str:
    found = _ENDPOINT.fullmatch(text)
    try:
        # No name is looked up: it could lead anywhere.
        host = ip_address("127.0.0.1" if found[1] == "localhost" else found[1].strip("[]")) if found else None
    except ValueError:
        host = None
    if not (found and host and host.is_loopback):
        raise SettingsError(f": {side}={text} is not a TCP port on loopback, and no other is allowed; write {_EXAMPLE}")
    if not 0 < int(found[2]) < 2**16:
        raise SettingsError(f": {side}={text} needs a port from 1 to 65535")
    return f"tcp://{host if host.version == 4 else f'[{host}]'}:{int(found[2])}"


def parse_address(address: str) -> Endpoints:
    """The text of a SettingsError from here follows the radio's name.

    >>> parse_address("RX = tcp://localhost:2001; tx=tcp://[::1]:2000")
    Endpoints(tx='tcp://[::1]:2000', rx='tcp://127.0.0.1:2001')
    """
    parts = re.findall(r"[^\s,;]+", re.sub(r"\s*=\s*", "=", address.lower()))
    if not parts:
        raise SettingsError(f" needs an address, such as {_EXAMPLE}; relaylab never searches for radios")
    pairs = [part.partition("=")[::2] for part in parts]
    if sorted(side for side, _ in pairs) != ["rx", "tx"]:
        raise SettingsError(f": its address {address!r} should give tx and rx once each, as {_EXAMPLE}")
    return Endpoints(**{side: _endpoint(side, text) for side, text in pairs})
