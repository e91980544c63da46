"""``doctor``: checks a lab from its libraries to its links, and can level its gains."""

import math
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import tomli_w

from ...common.errors import InputError
from ...common.folders import move_over, replace_file
from ...common.logs import Progress
from ...scenario.consent import load_as_data
from ...scenario.keys import Scenario
from ...scenario.loading import ScenarioSource, Settings
from ..files.lab import Lab
from ..messages.commands import HearItself, HearNoise
from ..messages.reports import Noise, OwnEcho
from ..virtual import check_transmit, is_harmless, is_virtual, open_lab
from . import findings, levelling
from . import pace_findings as pace
from .findings import Finding, Listened
from .survey import LinkReading, Survey


@dataclass(frozen=True)
class Checkup:
    """``radios`` has what each device read back. ``calibration`` is the file that levelling wrote.

    ``proposal`` has the highest ``sample_rate`` and the least ``turnaround_ms`` that the hosts can keep.
    """

    findings: tuple[Finding, ...]
    links: tuple[LinkReading, ...]
    radios: dict[str, dict[str, Any]]
    calibration: Path | None = None
    proposal: dict[str, float] | None = None

    @property
    def ok(self) -> bool:
        """Whether no finding is a fault."""
        return all(finding.level != "fault" for finding in self.findings)

    def to_json(self) -> dict[str, Any]:
        """What ``relaylab doctor --json`` prints."""
        return {"ok": self.ok, **asdict(self), "calibration": self.calibration and str(self.calibration)}


def _examine(lab: Lab, scenario: Scenario, transmit: bool, progress: Progress | None) -> Checkup:
    """The findings come in the order in which one fault causes another."""
    links: list[LinkReading] = []
    echoes: dict[str, OwnEcho] = {}
    with Survey(lab, scenario, transmit, tolerant=True, try_links=True) as survey:
        backs, radios = survey.readbacks, survey.radios
        noises = survey.ask(radios, HearNoise(), Noise)
        listened = dict(survey.latest)
        for name in survey.senders if transmit else ():
            echoes |= survey.ask([name], HearItself(), OwnEcho)
        if transmit and (len(radios) > 1 or set(radios) & set(survey.looping)):
            links = survey.links(range(scenario.network.primaries + 1), progress, own=True)
    found = [Finding("fault", "silence", f"{text}.") for text in survey.unsilenced]
    for name in lab.file.radios:
        found.append(
            findings.of_device(name, backs[name]) if name in backs else findings.of_failure(survey.failed[name])
        )
    found += findings.of_profiles(lab)
    heard = {
        name: Listened(backs[name], noises[name], listened[name].faults, listened[name].figures) for name in radios
    }
    for name, one in heard.items():
        found += [*pace.of_link(name, one), pace.of_streaming(name, one), *findings.of_listening(name, one)]
    proposal, air = pace.propose(lab, heard), scenario.air
    # Radios that only receive have no deadlines to keep.
    if survey.senders:
        found.append(pace.of_proposal(proposal, max(one.sample_rate for one in heard.values()), air.turnaround_ms))
    for name, echo in echoes.items():
        found.append(pace.of_timing(name, backs[name], survey.latest[name], air.turnaround_ms))
        found += [pace.of_delay(name, echo, air.symbol_rate)] if lab.driver(name).timestamps else []
    if links:
        hear_themselves = [name for name, echo in echoes.items() if echo.error_us is not None]
        found += findings.of_links(lab, scenario, backs, links, hear_themselves)
        # What could lease cannot be told from links that a fault has spoilt.
        if all(finding.level != "fault" for finding in found):
            found += findings.of_market(lab, scenario, links)
    elif radios and not any(lab.driver(name).can_transmit for name in lab.file.radios):
        found.append(Finding("ok", "links", "No radio of this lab can transmit, so there are no links to check."))
    elif not transmit:
        text = "The radios only listened. --transmit checks slack, delays, offsets and links."
        found.append(Finding("ok", "links", text))
    return Checkup(tuple(found), tuple(links), backs, None, proposal)


def _advised(checkup: Checkup, *more: Finding) -> Checkup:
    found = (*checkup.findings, *more)
    return replace(checkup, findings=(*found, *findings.advice(found)))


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
    chosen = load_as_data(scenario, settings)
    if want_db is not None and not (level and -10 <= want_db <= 60):
        raise InputError("--want-db goes with --level, and lies from -10 to 60")
    if level and is_virtual(lab):
        raise InputError("--level writes beside a lab file; make one with `relaylab virtual-lab`")
    with open_lab(lab, chosen, calibrated=not level) as setup:
        if level:
            check_transmit(lab, transmit)
        chosen, transmit = setup.fit(chosen), transmit or is_harmless(lab)
        checkup = _examine(setup, chosen, transmit, progress)
        if not level:
            return _advised(checkup)
        if len(checkup.radios) < len(setup.file.radios) or not any(link.snr_db is not None for link in checkup.links):
            refusal = Finding("fault", "levelling", "The gains were not levelled: first mend the faults above.")
            return _advised(checkup, refusal)
        wanted = levelling.wanted_snrs(setup, chosen, want_db)
        calibration = levelling.level(setup, chosen, wanted, checkup.links)
        after = _examine(replace(setup, calibration=calibration), chosen, True, progress)
    path = setup.calibration_path
    if path.exists():
        move_over(path, path.with_name(path.name + ".previous"))
    replace_file(path, tomli_w.dumps(calibration.model_dump()))
    before_db, after_db = (
        math.sqrt(fmean([error**2 for error in levelling.errors_db(wanted, one.links)] or [math.nan]))
        for one in (checkup, after)
    )
    text = f"The links lay {before_db:.1f} dB RMS from the wanted SNRs, and now {after_db:.1f}. Runs will use {path}."
    if not after_db <= 3:
        text += " A gain moves all of a radio's links together, up to its cap; the rest needs attenuators or emulation."
    outcome = Finding("ok" if after_db <= 3 else "warning", "levelling", text)
    return _advised(replace(after, calibration=path), outcome)
