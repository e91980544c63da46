"""The kinds of flow, by name."""

from ..common.errors import InputError
from ..common.plugins import load_class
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
    if ":" in kind:
        return load_class(f"traffic.{sender}.kind", kind, Flow)
    if kind.lower() not in FLOWS:
        raise InputError(
            f"traffic.{sender}.kind is {kind!r}; give {', '.join(FLOWS)}, or as file.py:object a subclass of Flow"
        )
    return FLOWS[kind.lower()]
