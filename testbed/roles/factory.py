"""Makes a role from its name."""

from ..config.names import TIMEKEEPER, kind_and_index
from ..protocol.plan import Plan
from .primary_rx import PrimaryReceiver
from .primary_tx import PrimaryTransmitter
from .role import Role
from .secondary_rx import SecondaryReceiver
from .secondary_tx import SecondaryTransmitter
from .timekeeper import Timekeeper

_KINDS = {
    "PT": PrimaryTransmitter,
    "PR": PrimaryReceiver,
    "ST": SecondaryTransmitter,
    "SR": SecondaryReceiver,
}


def make_role(name: str, plan: Plan, first_epoch: int = 0) -> Role:
    """A role that is restarted in mid-run needs a ``first_epoch`` that the timekeeper has not yet begun."""
    if name == TIMEKEEPER:
        return Timekeeper(plan, first_epoch)
    return _KINDS[kind_and_index(name)[0]](name, plan, first_epoch)
