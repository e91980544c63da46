"""Linux's TUN interfaces: making one, and moving its packets."""

import errno
import logging
import os
import select
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context

from ..common.errors import InputError
from ..common.logs import STATUS

_DEVICE = "/dev/net/tun"
# From linux/if_tun.h: IP packets, with nothing before them.
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_LONGEST_PACKET = 0xFFFF
# A packet counts against a reader's pace once for each of these that it begins.
_PACKET_BYTES = 1500
_PACE_S, _LOOK_MS = 0.01, 50

_log = logging.getLogger(__name__)


def open_tun(name: str, key: str, both: tuple[str, str]) -> int:
    """Makes the interface, or takes a persistent one. It is ours in any namespace, until the descriptor is closed."""
    if sys.platform != "linux":
        raise InputError(f"{key}: TUN interfaces need Linux; here, carry datagrams with udp_in and udp_out")
    import fcntl

    try:
        descriptor = os.open(_DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except PermissionError:
        raise InputError(
            f"{key}: you may not open {_DEVICE}. Run `sudo chmod 666 {_DEVICE}`, or give a container --device {_DEVICE}"
        ) from None
    except OSError as error:
        raise InputError(
            f"{key}: cannot open {_DEVICE}: {error.strerror}. Run `sudo modprobe tun`, or give a container "
            f"--device {_DEVICE} --cap-add NET_ADMIN"
        ) from None
    try:
        fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
    except OSError as error:
        os.close(descriptor)
        raise InputError(f"{key}: {_refusal(name, error, both)}") from None
    return descriptor


def _exists(name: str) -> bool:
    with open("/proc/thread-self/net/dev", errors="replace") as table:
        return any(line.partition(":")[0].strip() == name for line in table)


def _refusal(name: str, error: OSError, both: tuple[str, str]) -> str:
    def add(name: str) -> str:
        return f"sudo ip tuntap add dev {name} mode tun user {os.geteuid()}"

    if error.errno == errno.EBUSY:
        return f"another program or run is using the interface {name}; end that, or choose another name"
    if error.errno == errno.EINVAL:
        return f"{name} is the name of another kind of interface; choose another name"
    if error.errno != errno.EPERM:
        return f"cannot make the interface {name}: {error.strerror}"
    if _exists(name):
        return (
            f"the interface {name} is another user's. Choose another name, or run "
            f"`sudo ip link delete {name} && {add(name)}`"
        )
    commands = " && ".join(add(one) for one in both if not _exists(one))
    return f"you may not make interfaces. Have them made for you with `{commands}`, and start again"


class Interface:
    """Its thread gives ``take`` each packet that programs send, but no more than ``most_per_s``.

    Beyond that pace the system drops them, and so a flood takes no time from a radio.
    """

    def __init__(self, name: str, descriptor: int, take: Callable[[bytes], None], most_per_s: int) -> None:
        self._name, self._descriptor, self._take, self._most_per_s = name, descriptor, take, most_per_s
        self._stop = threading.Event()
        self._told: set[int | None] = set()
        self.stale = 0
        """How many packets were waiting from before, and were discarded because nobody knows their age."""
        with suppress(OSError):
            while self.stale < most_per_s and os.read(descriptor, _LONGEST_PACKET):
                self.stale += 1
        # In its run's context, so that what it logs reaches run.log.
        self._thread = threading.Thread(target=copy_context().run, args=[self._read], name=f"tun-{name}", daemon=True)
        self._thread.start()

    def _read(self) -> None:
        poller, cost_s = select.poll(), 0.0
        poller.register(self._descriptor, select.POLLIN)
        while not self._stop.is_set():
            try:
                packet = os.read(self._descriptor, _LONGEST_PACKET)
            except BlockingIOError:
                poller.poll(_LOOK_MS)
                continue
            except OSError as error:
                self._tell(error)
                return
            self._take(packet)
            cost_s += -(-len(packet) // _PACKET_BYTES) / self._most_per_s
            if cost_s >= _PACE_S:
                self._stop.wait(cost_s)
                cost_s = 0.0

    def write(self, packet: bytes) -> None:
        """From any thread, until it is closed."""
        try:
            os.write(self._descriptor, packet)
        except OSError as error:
            self._tell(error)

    def _tell(self, error: OSError) -> None:
        if error.errno in self._told:
            return
        self._told.add(error.errno)
        if error.errno == errno.EIO:
            STATUS.info("%s is not up; until it is, what arrives for it is discarded.", self._name)
        elif error.errno == errno.EBADFD:
            _log.warning("%s was deleted, alone or with its namespace; only a new run makes it again.", self._name)
        else:
            _log.warning("%s did not pass a packet: %s.", self._name, error.strerror)

    def stop(self) -> None:
        """Ends the reading. The descriptor stays its holder's."""
        self._stop.set()
        self._thread.join()
