"""Flows whose ends the user sets up, and which must therefore outlive the process of a radio."""

from abc import abstractmethod

from .flow import Flow, Options


class HeldFlow(Flow):
    """Each end is a file descriptor. In a lab the node holds it for the run, and lends it to the radio's processes.

    Only built-in kinds can be such, because a node itself runs no code of a user's.
    """

    def __init__(self, sender: str, receiver: str, options: Options) -> None:
        super().__init__(sender, receiver, options)
        self.held: dict[str, int] = {}
        """By role, before that end is opened. Whoever put them here closes them."""

    @abstractmethod
    def hold(self, role: str) -> int:
        """Makes the sender's or the receiver's end. Raises InputError for what the user must mend."""

    @abstractmethod
    def advice(self, role: str) -> str:
        """What the user can do, now that this end exists."""
