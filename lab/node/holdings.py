"""What a node keeps open for a whole run, so that a radio's restart takes nothing from the user."""

import os
from collections.abc import Callable

from ...nodes.plan import make_flows
from ...scenario.keys import named_code
from ...traffic.flow import HeldFlow
from ..messages.jobs import Job, RunTask


class Holdings:
    """The ends of held flows, by role. They stay while the controller is cut off, because it may come back."""

    def __init__(self) -> None:
        self._run: int | None = None
        self._held: dict[str, int] = {}

    def lend(self, job: Job, advise: Callable[[str], None]) -> dict[str, int]:
        """Copies for one process, which the caller closes. ``advise`` is told of each end that is new."""
        task, scenario = job.task, job.scenario
        if not isinstance(task, RunTask):
            return {}
        if task.run != self._run:
            self.release()
            self._run = task.run
        users = named_code(scenario)
        built_in = {name: flow for name, flow in scenario.traffic.items() if f"traffic.{name}.kind" not in users}
        for flow in make_flows(scenario.model_copy(update={"traffic": built_in})).values():
            for role in (flow.sender, flow.receiver):
                if isinstance(flow, HeldFlow) and role in task.roles and role not in self._held:
                    self._held[role] = flow.hold(role)
                    advise(flow.advice(role))
        return {role: os.dup(self._held[role]) for role in task.roles if role in self._held}

    def release(self) -> None:
        while self._held:
            os.close(self._held.popitem()[1])
