"""The air of a virtual lab: in this process if it waits for its hosts, and in one of its own if it is paced."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .....sdr import Channel
from .....sdr.virtual import VirtualLab
from ....channels.geometry import nodes_of
from ....channels.models import make_channel
from ....config.scenario import Scenario
from ....errors import RunError
from ....frontend.bands import band_plan, impairments
from ....logs import STATUS
from ..node.process import start_python
from ..threads import spawn

_BENCH_SNR_DB = 40.0

_log = logging.getLogger(f"{__package__}.air")


def is_emulated(scenario: Scenario) -> bool:
    """The air knows nothing of epochs. So with block fading it is a static bench, and the receivers emulate."""
    return scenario.channel.fading == "block"


def air_channel(scenario: Scenario) -> Channel:
    if not is_emulated(scenario):
        return make_channel(scenario)
    bands = band_plan(scenario).bands
    return Channel(nodes_of(scenario), bands, 10 ** (_BENCH_SNR_DB / 10), "none", seed=scenario.seed)


@contextmanager
def serve_here(scenario: Scenario, sample_rate: float, paced: bool = False) -> Iterator[dict[str, str]]:
    """Yields each node's address."""
    plan, flaws = band_plan(scenario), impairments(scenario)
    with VirtualLab(plan, air_channel(scenario), flaws, scenario.seed, sample_rate, paced=paced) as lab:
        for name in nodes_of(scenario):
            lab.add_pluto(name)
        yield lab.addresses


@contextmanager
def serve_paced(scenario: Scenario, sample_rate: float) -> Iterator[dict[str, str]]:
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
            child.stdin.write(json.dumps([scenario.model_dump(mode="json"), sample_rate]).encode() + b"\n")
            child.stdin.flush()
            if not (answer := child.stdout.readline()):
                listener.join()
                raise RunError("the paced virtual radios did not start")
            yield json.loads(answer)
        finally:
            child.kill()
            listener.join()


def main() -> None:
    scenario, sample_rate = json.loads(sys.stdin.readline())
    with serve_here(Scenario.model_validate(scenario), sample_rate, paced=True) as addresses:
        print(json.dumps(addresses), flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main()
