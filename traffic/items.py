"""Items that say when they came, so that their wait for the sender counts as delay."""

import time


class Stamped(bytes):
    """What a source that follows the wall clock makes of an item as it arrives, and gives at its next ``intake``."""

    def __init__(self, data: bytes) -> None:
        self.wall_s = time.monotonic()


class Aged(bytes):
    """What a packer is offered for it. ``waited_s`` is in air time."""

    waited_s = 0.0


def aged(item: bytes, waited_s: float) -> bytes:
    if not waited_s:
        return item
    result = Aged(item)
    result.waited_s = waited_s
    return result


def waited_s(item: bytes) -> float:
    return item.waited_s if isinstance(item, Aged) else 0.0
