"""With a radio's name, that radio's process. Without, the template from which ``children`` has them forked."""

import gc
import json
import os
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from .children import NUMBER

# The most descriptors that Linux passes in one message.
_MOST_DESCRIPTORS = 253


def _serve(rehearse: Callable[..., None]) -> list[int]:
    """Forks for each request until the node has gone. It returns only in a radio's process, with what that holds."""
    requests = socket.socket(fileno=os.dup(0))
    requests.setblocking(True)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    # It takes a third of a second, and opens nothing. A Pluto's driver says why if it cannot be loaded.
    with suppress(Exception):
        import_module("adi")
    while descriptors := socket.recv_fds(requests, 1, _MOST_DESCRIPTORS)[1]:
        node, streams, held = socket.socket(fileno=descriptors[0]), descriptors[1:4], descriptors[4:]
        node.setblocking(True)
        with node.makefile("rb") as request:
            name, rehearsal, folder, path, environment = json.loads(request.readline())
        # The radio's process tries again, and reports what goes wrong.
        with suppress(Exception):
            rehearse(*rehearsal)
        gc.freeze()
        if not os.fork():
            requests.close()
            for number, stream in enumerate(streams):
                os.dup2(stream, number)
                os.close(stream)
            _fork_and_mind(node, held)
            # The node's surroundings may have changed since the template began.
            os.chdir(folder)
            os.environ.clear()
            os.environ.update(environment)
            sys.path[:] = filter(None, path)
            # Or users' code would draw the same numbers in every radio.
            sys.modules["numpy"].random.seed()
            with suppress(OSError):
                Path("/proc/self/comm").write_bytes(os.fsencode(name))
            return held
        node.close()
        for descriptor in (*streams, *held):
            os.close(descriptor)
    os._exit(0)


def _fork_and_mind(node: socket.socket, held: list[int]) -> None:
    """Returns only in the child. The parent tells the node which process that is, and how it ended."""
    os.setpgid(0, 0)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if not (pid := os.fork()):
        node.close()
        return
    for descriptor in (0, 1, 2, *held):
        os.close(descriptor)
    with suppress(OSError):
        node.sendall(NUMBER.pack(pid))
        node.sendall(NUMBER.pack(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))
    os._exit(0)


if __name__ == "__main__":
    # Imports make little garbage, so the collector rests until they are done.
    gc.disable()
    from .worker import main, rehearse_radio

    gc.freeze()
    gc.enable()
    main([] if sys.argv[1:] else _serve(rehearse_radio))
