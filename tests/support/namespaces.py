"""Network namespaces of a test's own, and programs in them."""

import ctypes
import os
import secrets
import subprocess
from contextlib import ExitStack, contextmanager

CLONE_NEWNET = 0x40000000


@contextmanager
def inside(name):
    """This thread's sockets and children are in that namespace meanwhile."""
    setns = ctypes.CDLL(None, use_errno=True).setns
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{name}") as there:
        assert setns(there.fileno(), CLONE_NEWNET) == 0
        try:
            yield
        finally:
            assert setns(home.fileno(), CLONE_NEWNET) == 0


class Spaces(ExitStack):
    """Leaving it deletes every namespace that it named."""

    def name(self):
        name = f"relaylab-{os.getpid()}-{secrets.token_hex(3)}"
        self.callback(subprocess.run, ["ip", "netns", "delete", name], check=False)
        return name

    def add(self):
        subprocess.run(["ip", "netns", "add", name := self.name()], check=True)
        subprocess.run(["ip", "-n", name, "link", "set", "lo", "up"], check=True)
        return name

    def run(self, name, *command):
        command = ["ip", "netns", "exec", name, *map(str, command)]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)

    @contextmanager
    def start(self, name, *command, **streams):
        command = ["ip", "netns", "exec", name, *map(str, command)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **streams) as child:
            try:
                yield child
            finally:
                child.kill()
