"""Whose power is what: the unit in which a run counts energy, and the power of its baseline at equal energy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..channels.geometry import timekeeper_node
from ..estimation.snr import to_db
from ..scenario.keys import Scenario, link_ends
from ..scenario.network import TIMEKEEPER, market_links, powers_by_side

RelayPower = float | str
"""By how many dB an ST sends stronger than a PT, or why that is not known."""

NO_RELAYS = "there is no relay whose power could be matched"


def scenarios_power(scenario: Scenario) -> RelayPower:
    """A sender's power shows only in the links that follow from it."""
    network = scenario.network
    if not network.secondaries:
        return NO_RELAYS
    stated, links = set(map(link_ends, network.links)), market_links(network.primaries, network.secondaries)
    if hidden := {link.tx for link in links} - {link.tx for link in links if (link.tx, link.rx) not in stated}:
        return f"network.links states all of {min(hidden)}'s links, so its power is not known"
    return network.secondary_snr_db - network.primary_snr_db


class EqualEnergy:
    """How much stronger a PT is that spends, alone, the mean power of a frame that is wholly relayed.

    Never weaker: without a lease it sends at its own power, which would read as a gain.
    """

    def __init__(self, scenario: Scenario, relay_power_db: float) -> None:
        network, taus = scenario.network, set(scenario.relay.options.values())
        primary_db, secondary_db = powers_by_side(network.power_db, network.primaries, network.secondaries)
        self._primary, self._secondary = 10 ** (primary_db / 10), 10 ** ((secondary_db + relay_power_db) / 10)
        self._relayed = self._alone = 0.0
        alike = len(taus) == 1 and None not in taus and not np.ptp(primary_db) and not np.ptp(secondary_db)
        self.is_fixed = bool(alike or self._secondary.max() <= self._primary.min())
        """Whether it is the same for any leases. If not, it is the mean over those that are added."""
        if self.is_fixed:
            self.add(0, 0, taus.pop() or 0.5)

    def add(self, primary: ArrayLike, secondary: ArrayLike, tau: ArrayLike) -> None:
        """One lease, or arrays of them."""
        own, tau = self._primary[np.asarray(primary)], np.asarray(tau)
        self._relayed += float(np.sum(tau * own + (1 - tau) * self._secondary[np.asarray(secondary)]))
        self._alone += float(np.sum(own))

    @property
    def gain_db(self) -> float | str:
        """Or why there is none."""
        if not self._alone:
            return "its power is the mean over the run's leases, and nothing was leased"
        return max(round(to_db(self._relayed / self._alone), 12), 0.0)


class EnergyScale(NamedTuple):
    """Energy counts in seconds of a PT's usual power. These are an ST's power, and the control band's, in that unit.

    Without ``control``, a node sends as strongly there as on the licensed bands.
    """

    timekeeper: str = "PT0"
    secondary: float = 1.0
    control: float | None = None

    @classmethod
    def of(cls, scenario: Scenario, power: RelayPower, has_scenarios_air: bool) -> "EnergyScale":
        """Where the senders' powers are not known, each node counts in its own."""
        known = has_scenarios_air and (power == NO_RELAYS or not isinstance(power, str))
        control = 10 ** ((scenario.control.snr_db - scenario.network.primary_snr_db) / 10) if known else None
        return cls(timekeeper_node(scenario), 1.0 if isinstance(power, str) else 10 ** (power / 10), control)

    def node_of(self, role: str) -> str:
        return self.timekeeper if role == TIMEKEEPER else role

    def power(self, role: str, licensed: bool) -> float:
        own = self.secondary if self.node_of(role).startswith("ST") else 1.0
        return own if licensed or self.control is None else self.control
