"""Two TUN devices, and a process that holds each IP packet between them until it is due.

TCP runs end to end over it, so its handshake, slow start and retransmissions are the kernel's own.
"""

import os
import select
import struct
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress

from silentwood.children import Child, ChildError
from silentwood.simulations.networks.conditions import MTU, Direction, NetworkConditions
from silentwood.simulations.networks.namespaces import CLIENT_DEVICE, SERVER_DEVICE, Host, NamespaceNetwork
from silentwood.simulations.networks.network import NetworkError

# From <linux/if_tun.h>: TUNSETIFF, and IFF_TUN | IFF_NO_PI.
_SET_INTERFACE = 0x400454CA
_BARE_IP_PACKETS = 0x1001
# So that a flood one way does not hold up what is due the other way.
_PACKETS_AT_ONCE = 64


class Wire:
    """Runs inside the server's namespace."""

    def open(self) -> None:
        import fcntl

        devices = []
        for name in (SERVER_DEVICE, CLIENT_DEVICE):
            devices.append(os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
            fcntl.ioctl(devices[-1], _SET_INTERFACE, struct.pack("16sH22x", name.encode(), _BARE_IP_PACKETS))
        self._devices = devices
        self.apply(NetworkConditions())
        threading.Thread(target=self._carry, daemon=True).start()

    def apply(self, conditions: NetworkConditions) -> None:
        self._directions = {device: Direction(conditions) for device in self._devices}

    def _carry(self) -> None:
        across = dict(zip(self._devices, reversed(self._devices), strict=True))
        bound_for: dict[int, deque[tuple[float, bytes]]] = {device: deque() for device in self._devices}
        while True:
            next_due = min((packets[0][0] for packets in bound_for.values() if packets), default=None)
            wait = None if next_due is None else max(0.0, next_due - time.monotonic())
            for device in select.select(self._devices, [], [], wait)[0]:
                self._take(device, bound_for[across[device]])
            now = time.monotonic()
            for device, packets in bound_for.items():
                while packets and packets[0][0] <= now:
                    # A device that is not up yet loses the packet, as a real one would.
                    with suppress(OSError):
                        os.write(device, packets.popleft()[1])

    def _take(self, device: int, packets: deque[tuple[float, bytes]]) -> None:
        direction, now = self._directions[device], time.monotonic()
        with suppress(OSError):
            for _ in range(_PACKETS_AT_ONCE):
                packet = os.read(device, MTU)
                if not direction.drops(now):
                    packets.append((direction.due(now, len(packet)), packet))


class TunNetwork(NamespaceNetwork):
    name = "tun"
    limits = (
        "it models no competing traffic, reordering or bursts of loss, and every packet passes through "
        "a process that takes CPU time from the two parties and bounds the bandwidth"
    )

    def _make_devices(self, owned: ExitStack, host: Host) -> None:
        self._wire = owned.enter_context(Child(Wire, prefix=host.prefix))
        try:
            self._wire.call("open")
        except ChildError as error:
            raise NetworkError(f"no TUN device can be made ({error})") from None

    def _apply(self, conditions: NetworkConditions) -> None:
        self._wire.call("apply", conditions)
