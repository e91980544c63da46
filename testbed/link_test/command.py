"""``link``: error rates against SNR, from a request to a folder."""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from ...common.blame import after_failure
from ...common.errors import InputError
from ...common.folders import new_folder, replace_file, software
from ...common.logs import STATUS, Progress
from ...lab.messages.link import Packets
from ...scenario.consent import keep_code, load_as_data
from ...scenario.keys import Scenario, blame_named_code
from ...scenario.loading import ScenarioSource, Settings, load_scenario, parse_settings
from . import request as request
from .bench import LinkBench, SimulatedBench
from .page import write_link_page
from .points import measure_point
from .request import link_remarks
from .results import LinkResult

USUAL_RATE = "qpsk-1/2"


def link(
    protocols: str | Iterable[str] = ("direct", "af", "df"),
    snr_db: str | float | Iterable[float] = (0, 5, 10, 15, 20),
    *,
    rate: str | None = None,
    packets: int | Iterable[int] = 1000,
    packet_bytes: int | None = None,
    offsets_db: Mapping[str, float] | None = None,
    scenario: ScenarioSource = None,
    settings: Settings = (),
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    lab: str | os.PathLike[str] | None = None,
    transmit: bool = False,
    progress: Progress | None = None,
) -> LinkResult:
    """Measures error rates over one source, relay and destination, at a fixed rate and with a new fade each packet.

    A protocol is "direct", or what ``relay.protocol`` takes. ``rate`` is by default ``modem.rate``, or "qpsk-1/2".
    ``packets`` is one count, or one for each SNR; each carries ``packet_bytes``, by default 64. ``offsets_db`` moves
    "direct", "first_hop" or "second_hop" from ``snr_db``. Of ``scenario`` and ``settings``, the channel, the air, the
    modem and ``relay.tau`` count. ``out``, ``lab`` and ``transmit`` are as in ``run``. However it ends, the folder
    keeps the points that were finished.
    """
    names, snrs = request.protocols_of(protocols), request.snrs_of(snr_db)
    counts, offsets = request.packets_of(packets, len(snrs)), request.offsets_of(offsets_db or {}, snrs)
    settings = parse_settings(settings)
    request.check_settings(settings)
    if transmit and lab is None:
        raise InputError("--transmit needs --lab FILE; without a lab the link is simulated")
    given = {name: _scenario_of(name, scenario, settings, seed) for name in names}
    scenarios = {name: request.link_scenario(one, name != request.DIRECT) for name, one in given.items()}
    widest = max(scenarios.values(), key=lambda one: one.network.secondaries)
    rate = (rate or (USUAL_RATE if widest.modem.rate == "auto" else widest.modem.rate)).strip().lower()
    sent = Packets(rate, packet_bytes)
    with blame_named_code(widest):
        notes = tuple(link_remarks(given[names[0]], widest, max(snrs) + max(offsets.values()), lab is None))

    with ExitStack() as stack:
        if lab is None:
            benches: dict[str, LinkBench] = {name: SimulatedBench(one, sent) for name, one in scenarios.items()}
        else:
            from ...lab.virtual import check_transmit, open_lab
            from .on_radios import LabBench

            setup = stack.enter_context(open_lab(lab, _as_a_bench(widest)))
            check_transmit(lab, transmit)
            # A lab file overrides the scenario, and ``settings`` override both.
            ours = {key: value for key, value in settings.items() if not key.lower().startswith("relay")}
            scenarios = {name: load_scenario(setup.fit(one), ours, seed=seed) for name, one in scenarios.items()}
            benches = {name: LabBench(one, sent, setup, name != request.DIRECT) for name, one in scenarios.items()}
        plan = benches[names[0]].link
        result = LinkResult(
            points=(),
            world=benches[names[0]].label,
            rate=plan.rate.name,
            packet_bytes=plan.packet_bytes,
            threshold_db=plan.threshold_db,
            offsets_db=offsets,
            fading=widest.channel.fading,
            channel=widest.channel.model_dump(mode="json", exclude_defaults=True, exclude={"fading"}),
            seed=widest.seed,
            code=widest.modem.code,
            code_rate=round(8 * plan.packet_bytes / plan.slot.code_bits(0), 4),
            finished=False,
            notes=notes,
            folder=new_folder(out, "link-{}"),
        )
        keeper = _Keeper(result, scenarios, len(names) * sum(counts), progress)
        try:
            for name, bench in benches.items():
                try:
                    with bench, blame_named_code(scenarios[name]):
                        for snr, count in zip(snrs, counts, strict=True):
                            keeper.measure(bench, name, snr, count)
                finally:
                    keeper.remark(*bench.remarks())
        except BaseException as error:
            why = "was stopped by Ctrl-C" if isinstance(error, KeyboardInterrupt) else f"failed ({error})"
            done = f"{len(keeper.result.points)} of {len(names) * len(snrs)} points"
            keeper.remark(f"The test {why}, with {done} done.")
            after_failure(keeper.close)
            STATUS.info("%s are kept in %s.", done, result.folder)
            raise
    keeper.result = replace(keeper.result, finished=True)
    keeper.close()
    return keeper.result


def _scenario_of(protocol: str, source: ScenarioSource, settings: dict[str, Any], seed: int | None) -> Scenario:
    if protocol == request.DIRECT:
        own = {key: value for key, value in settings.items() if not key.lower().startswith("relay")}
        return load_as_data(source, own | {"relay": Scenario().relay.model_dump()}, seed=seed)
    try:
        return load_as_data(source, settings | {"relay.protocol": protocol}, seed=seed)
    except InputError as error:
        if "relay.protocol" not in str(error):
            raise
        raise InputError(f"--protocol {protocol} (which may also be {request.DIRECT}): {error}") from None


def _as_a_bench(scenario: Scenario) -> Scenario:
    """For virtual radios: their air is strong and steady, because the receivers emulate the fading."""
    return load_scenario(scenario, {"channel.fading": "block"})


class _Keeper:
    """Has the result so far, and keeps the folder up with it."""

    def __init__(
        self, result: LinkResult, scenarios: dict[str, Scenario], total: int, progress: Progress | None
    ) -> None:
        self.result, self._scenarios = result, scenarios
        self._done, self._total, self._progress = 0, total, progress
        for one in scenarios.values():
            keep_code(one, result.folder)
        stored = {name: one.model_dump(mode="json", exclude_none=True) for name, one in scenarios.items()}
        text = json.dumps({"software": software(), "scenarios": stored}, indent=1)
        replace_file(result.folder / "settings.json", text + "\n")

    def remark(self, *notes: str) -> None:
        self.result = replace(self.result, notes=tuple(dict.fromkeys((*self.result.notes, *notes))))

    def measure(self, bench: LinkBench, protocol: str, snr_db: float, packets: int) -> None:
        self.result = replace(self.result, world=bench.label)
        self._advance(0)
        scenario = request.at_snr(self._scenarios[protocol], snr_db, self.result.offsets_db)

        def remark(text: str) -> None:
            self.remark(f"{protocol} at {snr_db:g} dB: {text}")

        point = measure_point(bench, scenario, protocol, snr_db, packets, self._advance, remark)
        self.result = replace(self.result, points=(*self.result.points, point))
        self._save()

    def close(self) -> None:
        self._save()
        write_link_page(self.result, self.result.folder / "report.html", self.result.folder / "figures")

    def _advance(self, packets: int) -> None:
        self._done += packets
        if self._progress:
            self._progress(self._done, self._total)

    def _save(self) -> None:
        data = self.result.to_json()
        replace_file(self.result.folder / "link.json", json.dumps(data, indent=1, allow_nan=False) + "\n")
        if rows := [dict(_cells(point)) for point in data["points"]]:
            writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
            replace_file(self.result.folder / "link.csv", text.getvalue())


def _cells(point: dict[str, Any]) -> Iterable[tuple[str, Any]]:
    for key, value in point.items():
        if key.endswith("interval"):
            yield from zip((key.replace("interval", end) for end in ("low", "high")), value or ("", ""), strict=True)
        else:
            # A spreadsheet would take a file's name that starts like this for a formula.
            yield key, f"'{value}" if isinstance(value, str) and value[0] in "=+-@" else value
