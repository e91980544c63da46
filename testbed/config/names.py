"""The names of nodes: PT0 and PR0 are primary 0's transmitter and receiver, ST0 and SR0 are secondary 0's."""

TIMEKEEPER = "timekeeper"


def node_names(primaries: int, secondaries: int) -> list[str]:
    counts = {"PT": primaries, "PR": primaries, "ST": secondaries, "SR": secondaries}
    return [f"{kind}{index}" for kind, count in counts.items() for index in range(count)]


def kind_and_index(name: str) -> tuple[str, int]:
    return name[:2], int(name[2:])


def receiver_of(sender: str) -> str:
    return f"{sender[0]}R{sender[2:]}"


def sender_of(receiver: str) -> str:
    return f"{receiver[0]}T{receiver[2:]}"


def roles_at(node: str, timekeeper_node: str) -> list[str]:
    """A node's own role, and the timekeeper's if that lives with it."""
    return [node] + [TIMEKEEPER] * (node == timekeeper_node)
