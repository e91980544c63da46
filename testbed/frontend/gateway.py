"""Where users' data enters and leaves one process."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from ..config.scenario import Scenario
from ..protocol.blame import after_failure
from ..protocol.events import Arrived, Carried, Event
from ..protocol.flows import make_flows
from ..traffic.flow import STEP_BYTES, Flow


class Gateway:
    """A context manager over a scenario's flows. ``ends`` says of each whether its source, and its sink, are here."""

    def __init__(
        self, scenario: Scenario, ends: Callable[[Flow], tuple[bool, bool]] = lambda flow: (True, True)
    ) -> None:
        self.flows = make_flows(scenario)
        self.sources, self.sinks = ({name for name, flow in self.flows.items() if ends(flow)[end]} for end in (0, 1))
        self._closing = ExitStack()
        for flow in reversed(self.flows.values()):
            self._closing.callback(flow.close)
        try:
            for sender in self.flows:
                if sender in self.sources:
                    self.flows[sender].open_source()
        except BaseException:
            after_failure(self.close)
            raise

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

    def intake(self, sender: str, fresh: bool = False, most_bytes: int = STEP_BYTES) -> list[bytes]:
        """The next of a source's items. ``fresh``: its node was restarted. The node must get them all, in order."""
        return self.flows[sender].intake(fresh, most_bytes)

    def hear(self, event: Event) -> None:
        if isinstance(event, Carried):
            self.flows[event.node].counts.update(sent=event.sent, dropped=event.dropped)
        elif isinstance(event, Arrived):
            self.flows[event.sender].counts["delivered"] += len(event.fragments)
            if event.sender in self.sinks:
                self.flows[event.sender].deliver(event.fragments, event.epoch)
