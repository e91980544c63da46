"""What the primaries would carry without secondaries: as they are, and with the relays' energy.

A simulation runs both. On radios they cannot be run beside the leases, so there a model stands in.
"""

from collections import Counter
from collections.abc import Callable

from ..estimation import CEILING_DB
from ..nodes.events import Event
from ..nodes.ladder import pinned_rate
from ..nodes.plan import Plan
from ..nodes.schedules.schedule import Needs
from ..scenario.keys import Scenario
from .details import BaselineDetails
from .energy import NO_RELAYS, EqualEnergy, RelayPower
from .record import EpochRecord, UserRecord, way_of

Gain = float | str
"""By how many dB the PTs of the baseline at equal energy are stronger, or why there is none."""


class Baselines:
    """A run's first listener, which adds them to each record. This one adds none."""

    spent_s = 0.0
    """Wall time that the run has lost to them."""

    @property
    def details(self) -> BaselineDetails | None:
        return None

    def hear(self, event: Event) -> None:
        """Only their records matter to most."""

    def epoch(self, record: EpochRecord) -> None:
        """There is nothing to add."""

    def amendment(self) -> Callable[[EpochRecord], None] | None:
        """After the last epoch: what adds to each record, in order, what could not be known before."""
        return None

    def close(self) -> None:
        """Nothing was started."""


class _AtTheMean(Baselines):
    """Where the power at equal energy follows from the leases, that baseline has to wait for the last."""

    def __init__(self, energy: EqualEnergy, make: Callable[..., Baselines]) -> None:
        self._energy, self._make = energy, make
        self._lacking: BaselineDetails = {}
        self._first, self._second = (
            make("its power is the mean over a whole run's leases, and this one was cut short"),
            None,
        )

    @property
    def spent_s(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._first.spent_s + (self._second.spent_s if self._second else 0.0)

    @property
    def details(self) -> BaselineDetails:
        details = (self._first.details or {}).copy()
        if self._second:
            details.pop("no_equal_energy", None)
            details |= self._second.details or {}
        return details | self._lacking | {"mean_over_leases": True}

    def hear(self, event: Event) -> None:
        self._first.hear(event)

    def epoch(self, record: EpochRecord) -> None:
        self._first.epoch(record)
        for lease in record["leases"]:
            self._energy.add(lease["primary"], lease["secondary"], way_of(record, lease)[1])

    def amendment(self) -> Callable[[EpochRecord], None] | None:
        if isinstance(gain := self._energy.gain_db, str):
            self._lacking = {"no_equal_energy": gain}
            return None
        self._second = self._make(gain, again=True)
        return self._second.epoch

    def close(self) -> None:
        for one in filter(None, (self._first, self._second)):
            one.close()


def make_baselines(scenario: Scenario, power: RelayPower, make: Callable[..., Baselines]) -> Baselines:
    """``make`` takes a ``Gain``. With ``again``, the records that it is given already have the plain baseline."""
    if isinstance(power, str):
        return make(power)
    energy = EqualEnergy(scenario, power)
    return make(energy.gain_db) if energy.is_fixed else _AtTheMean(energy, make)


class OwnBaseline(Baselines):
    """Of a run that has no secondaries."""

    @property
    def details(self) -> BaselineDetails:
        return {"method": "this run", "no_equal_energy": NO_RELAYS}

    def epoch(self, record: EpochRecord) -> None:
        record["alone_seconds"] = record["air_seconds"]
        for user in record["primaries"]:
            user["alone_bits"] = user["delivered_bits"]


# The model is withheld once this share of its bits is in doubt. With the estimates' own errors, that makes 10%.
_MOST_DOUBTED = 0.05
# More than the error of a sounding and a slot together, on a link that carries much.
_STEADY_DB = 1.5
_LEAST_PILOTS, _LEAST_MARGIN_DB, _MOST_EXTRA_LOSS = 512, 0.5, 0.2
_KINDS = ("no_alone", "no_equal_energy")


def _direct_slots_db(user: UserRecord) -> float | None:
    return user.get("direct_slot_snr_db" if user["mode"] == "leased" else "slot_snr_db")


class ModelledBaselines(Baselines):
    """What whole frames carry at each direct link's estimate, by the modem's measured waterfalls.

    That leaves out lost control packets, extra margins, and whatever changes within an epoch. So it is given only if
    the run itself shows none of those to matter.
    """

    def __init__(self, scenario: Scenario, plan: Plan, gain: Gain, again: bool = False) -> None:
        alone = scenario.model_copy(update={"network": scenario.network.model_copy(update={"secondaries": 0})})
        schedule = type(plan.schedule)(alone, Needs(len(plan.phy.pilot("PT0").samples)))
        self._seconds, self._frames = schedule.end(0) / plan.band_rate, schedule.frame_count(0)
        self._plan, self._gain, self._gain_db = plan, gain, None if isinstance(gain, str) else gain
        self._bits, self._doubts = Counter[str](), {kind: Counter[str]() for kind in _KINDS}
        adapts = not pinned_rate(plan.phy.code)
        unfit = {
            f"it needs {_LEAST_PILOTS} estimation.pilots or more": scenario.estimation.pilots < _LEAST_PILOTS,
            f"it needs a modem.margin_db of {_LEAST_MARGIN_DB} or more": adapts
            and plan.phy.margin_db < _LEAST_MARGIN_DB,
            "it leaves out control.extra_loss": plan.control.extra_loss > _MOST_EXTRA_LOSS,
        }
        self._unfit = next((why for why, applies in unfit.items() if applies), None)

    @property
    def details(self) -> BaselineDetails:
        details: BaselineDetails = {"method": "modelled"}
        for kind, doubts in self._doubts.items():
            why = self._unfit or (None if self._bits else "it was not checked against the run")
            if not why and doubts.total() > _MOST_DOUBTED * self._bits[kind]:
                why = doubts.most_common(1)[0][0]
            if why:
                details[kind] = f"on radios it is a model, which may be over 10% off here: {why}"
        if isinstance(self._gain, str):
            details["no_equal_energy"] = self._gain
        return details

    def epoch(self, record: EpochRecord) -> None:
        record["alone_seconds"] = self._seconds
        if self._gain_db is not None:
            record["equal_energy_db"] = round(self._gain_db, 2)
        for p, user in enumerate(record["primaries"]):
            self._add(record, p, user)

    def _add(self, record: EpochRecord, p: int, user: UserRecord) -> None:
        heard = [e for e in record["estimates"] if e["rx"] == f"PR{p}"]
        direct = next((e for e in heard if e["tx"] == f"PT{p}"), None)
        snr_db = direct and direct.get("effective_snr_db")
        governed_bits = user["direct_bits"] - user.get("opening_bits", 0)
        user["alone_bits"] = round(governed_bits * self._frames / user.get("frames", self._frames))
        doubt = boosted_doubt = self._doubt(user, snr_db)
        bits = {"no_alone": user["alone_bits"], "no_equal_energy": 0}
        if self._gain_db is not None:
            if direct and snr_db is not None:
                boosted_db = min(snr_db + self._gain_db, CEILING_DB)
                best_db = max(e.get("effective_snr_db", -CEILING_DB) for e in heard)
                if direct["bound"] == "floor" and direct["true_db"] is not None:
                    boosted_db = direct["true_db"] + self._gain_db
                elif direct["bound"] == "floor" or snr_db < (direct["snr_db"] or 0) - _STEADY_DB:
                    boosted_doubt = "the direct links were too weak or too distorted to tell what more power would give"
                if min(boosted_db, self._plan.phy.code.rates[-1].threshold_db) > best_db + _STEADY_DB:
                    boosted_doubt = "no link showed that the receivers reach such SNRs"
                bits["no_equal_energy"] = self._plan.phy.modem.direct_bits(boosted_db, self._frames)
            user["equal_energy_bits"] = bits["no_equal_energy"]
        for kind, why in zip(_KINDS, (doubt, boosted_doubt), strict=True):
            self._bits[kind] += bits[kind]
            if why:
                # An epoch without a reading may have carried as much as a usual one.
                usual = self._bits[kind] / (1 + record["epoch"]) / len(record["primaries"])
                # A pulse in the sounding makes a link read far weaker than its slots show it to be.
                shown = self._plan.phy.modem.direct_bits(_direct_slots_db(user), self._frames)
                self._doubts[kind][why] += max(bits[kind], shown) if snr_db is not None else max(round(usual), 1)

    def _doubt(self, user: UserRecord, snr_db: float | None) -> str | None:
        if snr_db is None or user["mode"] not in ("leased", "direct"):
            return "primaries lost the control channel"
        if (slots_db := _direct_slots_db(user)) is None or abs(slots_db - snr_db) > _STEADY_DB:
            return "the direct links' data slots did not bear their soundings out"
        return None
