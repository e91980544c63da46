"""``doctor``: checks a lab from its libraries to its links, and can level its gains."""

import math
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import tomli_w

from ..config.loading import ScenarioSource, Settings, load_scenario
from ..config.scenario import Scenario
from ..errors import InputError
from ..results.experiment import Progress
from ..results.store import replace_file
from . import findings, levelling
from .findings import Finding
from .setup import Lab
from .survey import LinkReading, Survey
from .virtual import VIRTUAL, check_transmit, open_lab


@dataclass(frozen=True)
class Checkup:
    """``radios`` has what each device read back. ``calibration`` is the file that levelling wrote."""

    findings: tuple[Finding, ...]
    links: tuple[LinkReading, ...]
    radios: dict[str, dict[str, Any]]
    calibration: Path | None = None

    @property
    def ok(self) -> bool:
        return all(finding.level != "fault" for finding in self.findings)

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self), "calibration": self.calibration and str(self.calibration)}


def _examine(lab: Lab, scenario: Scenario, transmit: bool, progress: Progress | None) -> Checkup:
    links: list[LinkReading] = []
    with Survey(lab, scenario, transmit, tolerant=True) as survey:
        states = survey.states
        found = [findings.of_device(name, states[name]) for name in lab.file.radios]
        for name, heard in survey.ask(survey.radios, "listen").items():
            found += findings.of_listening(name, states[name], heard, survey.faults[name])
        if transmit and len(survey.radios) > 1:
            links = survey.links(range(scenario.network.primaries + 1), progress)
            budget_ms = scenario.air.turnaround_ms
            found += [findings.of_timing(name, states[name], survey.faults[name], budget_ms) for name in survey.radios]
    if links:
        found += [*findings.of_links(lab, scenario, states, links), *findings.of_market(lab, scenario, links)]
    elif not transmit:
        found.append(
            Finding("ok", "links", "The radios only listened. --transmit checks turnaround, offsets and links.")
        )
    return Checkup(tuple(found), tuple(links), {name: states[name]["readback"] for name in survey.radios})


def doctor(
    lab: str | os.PathLike[str],
    scenario: ScenarioSource = None,
    settings: Settings = (),
    *,
    transmit: bool = False,
    level: bool = False,
    want_db: float | None = None,
    progress: Progress | None = None,
) -> Checkup:
    """Without ``transmit`` the radios only listen. The scenario gives the market's terms and the wanted SNRs.

    ``level`` sets gains for those SNRs, or for ``want_db`` on every link, checks again, and writes the lab's
    calibration file. An earlier one is kept beside it.
    """
    chosen = load_scenario(scenario, settings)
    if want_db is not None and not (level and -10 <= want_db <= 60):
        raise InputError("--want-db goes with --level, and lies from -10 to 60")
    if level and lab == VIRTUAL:
        raise InputError("--level writes beside a lab file; make one with `relaylab virtual-lab`")
    with open_lab(lab, chosen, calibrated=not level) as setup:
        if level:
            check_transmit(lab, transmit)
        chosen, transmit = setup.fit(chosen), transmit or lab == VIRTUAL
        checkup = _examine(setup, chosen, transmit, progress)
        if not level:
            return checkup
        if len(checkup.radios) < len(setup.file.radios) or not any(link.snr_db is not None for link in checkup.links):
            refusal = Finding("fault", "levelling", "The gains were not levelled: first mend the faults above.")
            return replace(checkup, findings=(*checkup.findings, refusal))
        wanted = levelling.wanted_snrs(setup, chosen, want_db)
        calibration = levelling.level(setup, chosen, wanted, checkup.links)
        after = _examine(replace(setup, calibration=calibration), chosen, True, progress)
    path = setup.calibration_path
    if path.exists():
        path.replace(path.with_name(path.name + ".previous"))
    replace_file(path, tomli_w.dumps(calibration.model_dump()))
    before_db, after_db = (
        math.sqrt(fmean([error**2 for error in levelling.errors_db(wanted, one.links)] or [math.nan]))
        for one in (checkup, after)
    )
    text = f"The links lay {before_db:.1f} dB RMS from the wanted SNRs, and now {after_db:.1f}. Runs will use {path}."
    if not after_db <= 3:
        text += " A gain moves all of a radio's links together, up to its cap; the rest needs attenuators or emulation."
    outcome = Finding("ok" if after_db <= 3 else "warning", "levelling", text)
    return replace(after, findings=(*after.findings, outcome), calibration=path)
