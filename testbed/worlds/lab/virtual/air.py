"""The air of a virtual lab: in this process if it waits for its hosts, and in one of its own if it is paced."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .....sdr import Channel
from .....sdr.virtual import VirtualLab, Warts
from ....channels.geometry import nodes_of
from ....channels.models import make_channel
from ....config.scenario import Scenario
from ....errors import InputError, RunError
from ....frontend.bands import band_plan, impairments
from ....logs import STATUS
from ..node.children import start_python
from ..threads import spawn

_BENCH_SNR_DB = 40.0

_log = logging.getLogger(f"{__package__}.air")


def lay_out(scenario: Scenario, radios: int | None) -> dict[str, list[str]]:
    """Each radio's roles. Of two, the second has the STs; by default each node has its own."""
    nodes = nodes_of(scenario)
    if radios is None:
        return {name: [name] for name in nodes}
    relays = [name for name in nodes if name.startswith("ST")] * (radios == 2)
    if radios != 1 and not relays:
        raise InputError("--radios is 1, or 2 in a network with secondaries; leave it out for a radio for each node")
    return {"one": [name for name in nodes if name not in relays]} | ({"two": relays} if relays else {})


def is_emulated(scenario: Scenario, radios: int | None) -> bool:
    """The air knows nothing of epochs or roles. Where those set the links it is a bench, and the receivers emulate."""
    channel = scenario.channel
    by_epoch = channel.fading in ("block", "rician") or ":" in channel.fading
    return (
        by_epoch
        or bool(channel.shadowing_db and channel.shadowing_epochs)
        or radios is not None
        or bool(scenario.events)
    )


def air_channel(scenario: Scenario, radios: int | None) -> Channel:
    if not is_emulated(scenario, radios):
        return make_channel(scenario)
    names, bands = list(lay_out(scenario, radios)), band_plan(scenario).bands
    return Channel(names, bands, 10 ** (_BENCH_SNR_DB / 10), "none", seed=scenario.seed)


@contextmanager
def serve_here(
    scenario: Scenario, sample_rate: float, radios: int | None, paced: bool = False
) -> Iterator[dict[str, str]]:
    """Yields each radio's address."""
    plan, flaws, channel = band_plan(scenario), impairments(scenario), air_channel(scenario, radios)
    with VirtualLab(plan, channel, flaws, scenario.seed, sample_rate, paced=paced) as lab:
        for name in channel.radios:
            lab.add_pluto(name, Warts(own_snr_db=_BENCH_SNR_DB) if radios else None)
        yield lab.addresses


@contextmanager
def serve_paced(scenario: Scenario, sample_rate: float, radios: int | None) -> Iterator[dict[str, str]]:
    """The process serves until its input ends, so it cannot outlive this one."""
    STATUS.info("Starting the paced virtual radios.")
    with start_python(__name__) as child:
        assert child.stdin and child.stdout and child.stderr
        complaints = child.stderr

        def pass_on_complaints() -> None:
            for line in complaints:
                _log.warning("%s", line.decode(errors="replace").rstrip())

        listener = spawn("hears the virtual air", pass_on_complaints, _log.error)
        try:
            child.stdin.write(json.dumps([scenario.model_dump(mode="json"), sample_rate, radios]).encode() + b"\n")
            child.stdin.flush()
            if not (answer := child.stdout.readline()):
                listener.join()
                raise RunError("the paced virtual radios did not start")
            yield json.loads(answer)
        finally:
            child.kill()
            listener.join()


def main() -> None:
    scenario, sample_rate, radios = json.loads(sys.stdin.readline())
    with serve_here(Scenario.model_validate(scenario), sample_rate, radios, paced=True) as addresses:
        print(json.dumps(addresses), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main()
