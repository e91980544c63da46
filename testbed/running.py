"""``run``: one experiment, from a scenario to a run folder."""

import os
from typing import TYPE_CHECKING, Literal

from ..common.errors import InputError
from ..common.logs import Progress
from ..results.summary import RunResult
from ..scenario.consent import Consent, check_consent, kept_code
from ..scenario.loading import ScenarioSource, Settings, given_keys, load_scenario, parse_settings
from .packets.world import PacketWorld
from .runner import conduct_and_report
from .simulation.world import SimulatedWorld

if TYPE_CHECKING:
    from ..report.live import LivePage


def run(
    scenario: ScenarioSource = None,
    settings: Settings = (),
    *,
    level: Literal["packet", "radio"] = "radio",
    seed: int | None = None,
    epochs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    lab: str | os.PathLike[str] | None = None,
    transmit: bool = False,
    record: bool = False,
    live: "LivePage | None" = None,
    progress: Progress | None = None,
    code: bool = False,
    files: bool = False,
    ports: bool = False,
) -> RunResult:
    """Runs an experiment, and keeps it in the folder ``out``, by default a new one in runs/.

    The first four arguments are those of ``load_scenario``. It is simulated unless ``lab`` names a lab file,
    which needs ``transmit``, or is "virtual" or "virtual-paced". ``record`` keeps what each node received.
    At the ``level`` "packet" no samples are made, and packets' fates are drawn.
    ``progress`` is called with the epochs done and in all. If ``scenario`` is a stored folder, it needs ``code`` to run
    a user's code, ``files`` to read any outside it, and ``ports`` to open ports or interfaces.
    """
    if level not in ("packet", "radio"):
        raise InputError(f"--level should be packet or radio, not {level}; `sweep` and `match` have the model level")
    if level == "packet" and (lab or record or live):
        raise InputError("--level packet makes no samples, so it goes with neither --lab, --record nor --live")
    settings = parse_settings(settings)
    source, scenario = scenario, load_scenario(scenario, settings, seed=seed, epochs=epochs)
    own = given_keys(settings)
    check_consent(source, [(scenario, own)], Consent(code, files, ports))
    scenario = load_scenario(scenario, kept_code(source, scenario, own))
    if lab is None:
        if transmit:
            raise InputError("--transmit needs --lab FILE; without a lab the run is simulated")
        try:
            simulation = PacketWorld(scenario) if level == "packet" else SimulatedWorld(scenario, record=record)
        except ValueError as error:
            if getattr(error, "exit_code", None) != 2 or not isinstance(source, str | os.PathLike):
                raise
            raise InputError(f"{source}: {error}") from None
        return conduct_and_report(simulation, out=out, progress=progress, live=live)

    from ..lab.virtual import check_transmit, open_lab
    from .on_radios import LabWorld

    with open_lab(lab, scenario) as setup:
        check_transmit(lab, transmit)
        # A lab file overrides the scenario, and ``settings`` override both.
        scenario = load_scenario(setup.fit(scenario), settings, seed=seed, epochs=epochs)
        world = LabWorld(scenario, setup, record=record, watched=live is not None)
        return conduct_and_report(world, out=out, progress=progress, live=live)
