"""The kinds of flow, by name."""

import inspect

from ...matching import MarketError
from ...matching.plugins import load_object
from ..errors import InputError
from .datagrams import UdpFlow
from .files import FileFlow
from .flow import Flow
from .generated import OnOffFlow, PoissonFlow
from .tun import TunFlow

FLOWS: dict[str, type[Flow]] = {
    "file": FileFlow,
    "udp": UdpFlow,
    "tun": TunFlow,
    "poisson": PoissonFlow,
    "on-off": OnOffFlow,
}


def flow_class(kind: str, sender: str) -> type[Flow]:
    """A built-in kind, or a user's as ``file.py:object`` or ``module:object``."""
    try:
        found = load_object(kind) if ":" in kind else FLOWS.get(kind.lower())
    except MarketError as error:
        raise InputError(f"traffic.{sender}.kind: {error}") from error
    if not (inspect.isclass(found) and issubclass(found, Flow)) or inspect.isabstract(found):
        raise InputError(
            f"traffic.{sender}.kind is {kind!r}; give {', '.join(FLOWS)}, or as file.py:object a subclass of Flow "
            "with packer, unpacker, intake and deliver"
        )
    return found
