"""A scenario's flows of users' data."""

from ..config.names import receiver_of
from ..config.scenario import Scenario
from ..traffic.flow import Flow
from ..traffic.kinds import flow_class
from ..traffic.tun import usual_age_ms


def make_flows(scenario: Scenario) -> dict[str, Flow]:
    """By sender. Making a flow opens nothing."""
    flows = {}
    for sender, section in scenario.traffic.items():
        kind = section.kind or ("tun" if section.tun_in else "") or ("udp" if section.file is None else "file")
        options = section.model_dump(exclude={"kind", "options"}, exclude_none=True) | (section.options or {})
        if section.tun_in:
            options.setdefault("max_age_ms", usual_age_ms(scenario.air.turnaround_ms))
        flows[sender] = flow_class(kind, sender)(sender, receiver_of(sender), options)
        flows[sender].run_seed = scenario.seed
    return flows
