"""Loopback ports for servers that will be started later."""

import os
import socket
from contextlib import ExitStack, suppress
from itertools import cycle, islice

# Each process has its own, below those that Linux gives to outgoing connections.
_EACH = 40
_FIRST = 20_000 + os.getpid() % 300 * _EACH
_PORTS = cycle(range(_FIRST, _FIRST + _EACH))


def free_ports(count):
    """The first of adjoining ports. They are given in turn, since those given last may not be bound yet."""
    for _ in range(_EACH):
        ports = list(islice(_PORTS, count))
        if ports == sorted(ports):
            with suppress(OSError), ExitStack() as stack:
                for port in ports:
                    stack.enter_context(socket.create_server(("127.0.0.1", port)))
                return ports[0]
    raise OSError("no ports are free")
