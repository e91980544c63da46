"""The shipped labs on virtual radios that follow the wall clock, behind 20.4 MiB/s and 0.5 ms. Leave the machine idle.

    paced.py [bench] [shared] [largest] [turnaround] [mixed]

With no part named, a short trial of the bench and of one radio. All parts together take 40 minutes.
Violations are judged from what left the devices' ports. The virtual air shares the cores with the radios' processes.
"""

import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import tomli_w
from _common import QUICK, row
from support.air_judge import judge, tap  # pyright: ignore[reportMissingImports]
from support.labs import RELAYLAB, build_soapy_module  # pyright: ignore[reportMissingImports]

from relaylab.scenario.loading import shipped
from relaylab.sdr import BandPlan, Channel, Impairments
from relaylab.sdr.virtual import VirtualLab, Warts
from relaylab.testbed import load_run

COLUMNS = ("leased", "violations", "least slack", "typical", "worst stall", "underflows", "link", "cores + air")


def trial(
    label: str, name: str, epochs: int, profile: str | None = None, *settings: str, roles: str = "", **changes: float
) -> bool:
    """Prints a row for a shipped lab, its radios all of one profile if given. Whether it leased 98%, unviolated.

    ``roles`` replaces those of the radio "one".
    """
    data = tomllib.loads(shipped("labs")[name].read_text(encoding="utf-8"))
    radios, air = data["radios"], data["air"]
    air |= changes
    if roles:
        radios["one"]["roles"] = roles.split()
    bands = 1 + sum(role.startswith("PT") for radio in radios.values() for role in radio["roles"])
    plan = BandPlan(bands, air["symbol_rate"], air["band_spacing_hz"], air["carrier_hz"])
    channel, rate = (
        Channel(list(radios), bands, 1e4, "none"),
        air.get("sample_rate", -(-plan.min_span_rate // 1e4) * 1e4),
    )
    with tempfile.TemporaryDirectory() as folder, VirtualLab(plan, channel, Impairments(), 0, rate, paced=True) as lab:
        for number, (radio, entry) in enumerate(radios.items()):
            pluto = (profile or entry["profile"]) == "pluto"
            # In narrower bands a Pluto's oscillator must have been corrected, or it reaches into the next.
            ppm = 25 * min(air["symbol_rate"] / 125e3, 1) if pluto else 2
            warts = Warts(ppm=(-1) ** number * ppm, own_snr_db=40, link_mib_s=20.4, round_trip_ms=0.5)
            tap((lab.add_pluto if pluto else lab.add_usrp)(radio, warts))
            radios[radio] = {"profile": "pluto" if pluto else "b200", "roles": entry["roles"], "link_mib_s": 20.4}
            radios[radio]["address"] = lab.addresses[radio]
        data["transmit"]["max_gain_db"]["b200"] = 60
        Path(folder, "lab.toml").write_text(tomli_w.dumps(data), encoding="utf-8")
        options = ["--lab", "lab.toml", "--transmit", "--epochs", str(epochs), "--out", "run"]
        options += [word for setting in settings for word in ("--set", setting)]
        began, cpu_s = time.perf_counter(), time.process_time()
        done = subprocess.run([*RELAYLAB, "run", "small", *options], cwd=folder, capture_output=True, text=True)
        air_share = (time.process_time() - cpu_s) / (time.perf_counter() - began)
        if done.returncode:
            print(f"{label}: {done.stderr.strip().splitlines()[-1]}", flush=True)
            return False
        result = load_run(Path(folder, "run"))
        verdict = judge(result, lab)
        spills_s = [seconds for found in verdict.data.values() for seconds in found]

    def of(key: str) -> list[float]:
        return [radio[key] for radio in result.details["radios"].values() if radio[key] is not None] or [float("nan")]

    row(
        label,
        f"{result.leased_share:.1%}",
        len(spills_s),
        *(f"{value:.1f} ms" for value in (min(of("least_slack_ms")), min(of("typical_slack_ms")))),
        f"{max(of('worst_stall_ms')):.1f} ms",
        sum(faults.get("underflows", 0) for faults in result.faults.values()),
        f"{max(of('link_load')):.0%}",
        f"{sum(of('cpu_share')):.2f} + {air_share:.2f}",
    )
    if spills_s or verdict.soundings or verdict.unplaced:
        in_ms = {radio: [round(1e3 * one, 1) for one in found] for radio, found in verdict.data.items() if found}
        print(
            f"    ms outside a lease: {in_ms}; stray pilots: {verdict.soundings}; unjudged epochs: {verdict.unplaced}"
        )
    return result.leased_share >= 0.98 and not spills_s


def bench() -> None:
    for profile in ("pluto", "b200"):
        trial(f"bench.toml on three {profile}s, 200 epochs", "bench", 200, profile)


def shared() -> None:
    for name in ("one-radio", "two-radios"):
        trial(f"{name}.toml, 20 epochs", name, 20)


def largest() -> None:
    """More secondaries until one Pluto falls behind. Its link carries the bands of two primaries and no more."""
    for primaries in (1, 2):
        for secondaries in (4, 8, 16, 32):
            sizes = {"P": primaries, "S": secondaries}
            roles = " ".join(f"{side}{end}{n}" for side, size in sizes.items() for end in "TR" for n in range(size))
            # Each primary has a relay of its own, so that an epoch without a lease means a missed deadline.
            own = (("PT{0}-PR{0}", -3), ("PT{0}-ST{0}", 16), ("ST{0}-PR{0}", 20), ("ST{0}-SR{0}", 18))
            settings = [f"network.links.{link.format(n)}={db}" for n in range(primaries) for link, db in own]
            settings += [f"network.primaries={primaries}", f"network.secondaries={secondaries}"]
            label = f"one Pluto, {primaries} × {secondaries}, 6 epochs"
            if not trial(label, "one-radio", 6, None, *settings, roles=roles):
                break


def turnaround() -> None:
    for profile in ("pluto", "b200"):
        for ms in (70, 60, 50, 40, 30, 20):
            if not trial(f"{profile}, {ms} ms, 30 epochs", "bench", 30, profile, f"air.turnaround_ms={ms}"):
                break


def mixed() -> None:
    size = ("network.primaries=2", "network.secondaries=2")
    hops = "PT0-ST1=14, PT1-ST0=15, PT1-ST1=17, ST1-PR0=19, ST0-PR1=19, ST1-PR1=20, ST1-SR1=18"
    links = f"network.links={{PT1-PR1=-3, {hops}}}"
    # Rates that the virtual USRP has too, so that the air need not resample.
    for symbol_rate, sample_rate in ((125e3, 2e6), (62.5e3, 1.28e6)):
        air = {"symbol_rate": symbol_rate, "band_spacing_hz": 2 * symbol_rate, "sample_rate": round(sample_rate)}
        trial(f"mixed.toml, {symbol_rate / 1e3:g} ksym/s, 20 epochs", "mixed", 20, None, *size, links, **air)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        build_soapy_module(Path(folder))
        row("", *COLUMNS)
        if QUICK:
            trial("bench.toml on three plutos, 1 epoch", "bench", 1, "pluto", "air.turnaround_ms=160")
            return
        if len(sys.argv) == 1:
            trial("bench.toml on three plutos, 10 epochs", "bench", 10, "pluto")
            trial("one-radio.toml, 5 epochs", "one-radio", 5)
        for part in (bench, shared, largest, turnaround, mixed):
            if part.__name__ in sys.argv:
                part()


if __name__ == "__main__":
    main()
