"""Where users' data enters and leaves one process."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Self

from ...common.blame import after_failure
from ...common.logs import STATUS
from ...scenario.keys import Scenario
from ...traffic.flow import STEP_BYTES, Flow, HeldFlow
from ..events import Arrived, Carried, Event
from ..plan import make_flows


class Gateway:
    """A context manager over a scenario's flows. ``ends`` says of each whether its source, and its sink, are here.

    In a radio's process, ``held`` has the descriptors that its node lends, and ``reply`` is the wire to the sources.
    """

    def __init__(
        self,
        scenario: Scenario,
        ends: Callable[[Flow], tuple[bool, bool]] = lambda flow: (True, True),
        held: Mapping[str, int] | None = None,
        reply: Callable[[str, bytes], None] | None = None,
    ) -> None:
        self.flows = make_flows(scenario)
        self.sources, self.sinks = ({name for name, flow in self.flows.items() if ends(flow)[end]} for end in (0, 1))
        self._closing, self._advice = ExitStack(), list[str]()
        holding = self._closing.enter_context(ExitStack())
        for flow in reversed(self.flows.values()):
            self._closing.callback(flow.close)
        try:
            for sender, flow in self.flows.items():
                flow.reply = partial(reply or self.take_reply, sender)
                if isinstance(flow, HeldFlow):
                    self._hold(flow, held or {}, holding)
                if sender in self.sources:
                    flow.open_source()
        except BaseException:
            after_failure(self.close)
            raise

    def _hold(self, flow: HeldFlow, lent: Mapping[str, int], holding: ExitStack) -> None:
        for role, here in ((flow.sender, self.sources), (flow.receiver, self.sinks)):
            if role in lent:
                flow.held[role] = lent[role]
            elif flow.sender in here:
                flow.held[role] = flow.hold(role)
                holding.callback(os.close, flow.held[role])
                self._advice.append(flow.advice(role))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            after_failure(self.close)

    def close(self) -> None:
        """Closes each flow once, also if another fails to."""
        self._closing.close()

    def open_sinks(self, folder: Path) -> None:
        for sender in self.sinks:
            self.flows[sender].open_sink(folder)
        for text in self._advice:
            STATUS.info("%s", text)

    def intake(self, sender: str, fresh: bool = False, most_bytes: int = STEP_BYTES) -> list[bytes]:
        """The next of a source's items. ``fresh``: its node was restarted. The node must get them all, in order."""
        return self.flows[sender].intake(fresh, most_bytes)

    def take_reply(self, sender: str, item: bytes) -> None:
        """What a sink sent back over the wire."""
        self.flows[sender].counts["replies"] += 1
        if sender in self.sources:
            self.flows[sender].take_reply(item)

    def hear(self, event: Event) -> None:
        if isinstance(event, Carried):
            self.flows[event.node].counts.update(sent=event.sent, dropped=event.dropped)
        elif isinstance(event, Arrived):
            self.flows[event.sender].counts["delivered"] += len(event.fragments)
            if event.sender in self.sinks:
                self.flows[event.sender].deliver(event.fragments, event.epoch)
