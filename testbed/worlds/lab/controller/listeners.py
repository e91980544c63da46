"""What follows for a run when some of its nodes are on radios that can only receive."""

from collections.abc import Mapping

from ....channels.geometry import central_node, timekeeper_node
from ....config.scenario import Scenario
from ....errors import InputError


def with_listeners(scenario: Scenario, listeners: Mapping[str, str]) -> Scenario:
    """The scenario with its timekeeper on a radio that transmits. ``listeners`` has those nodes, with their radios."""
    if listeners and scenario.control.transport != "zmq":
        node, radio = next(iter(listeners.items()))
        raise InputError(
            f"{node} is on {radio}, which can only receive, so its reports need the wire; set control.transport=zmq"
        )
    if (keeper := timekeeper_node(scenario)) not in listeners:
        return scenario
    if scenario.network.timekeeper.lower() != "auto":
        raise InputError(
            f"network.timekeeper is {keeper}, and its radio, {listeners[keeper]}, cannot send the beacon; "
            'name another node, or "auto"'
        )
    network = scenario.network.model_copy(update={"timekeeper": central_node(scenario, but=listeners)})
    return scenario.model_copy(update={"network": network})


def listener_remarks(listeners: Mapping[str, str]) -> list[str]:
    if not listeners:
        return []
    return [
        f"The reports of {', '.join(listeners)} went over the wire, because {', '.join(sorted({*listeners.values()}))} "
        "can only receive. So did every other control packet but the beacon: none took air time or met the air's noise."
    ]
