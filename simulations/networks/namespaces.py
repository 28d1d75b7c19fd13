"""Two hosts, as network namespaces of our own that have a route to each other and to nothing else.

A namespace has no name and no mount. It lives as long as a process that waits on our pipe, so it goes, with
its interfaces, however we end. Every network command runs inside one, never on the machine's own interfaces.
"""

import os
import shutil
import subprocess
import sys
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack

from silentwood.simulations.networks.network import Network, NetworkError
from silentwood.text import one_line

SERVER_DEVICE, CLIENT_DEVICE = "to-client", "to-server"
# From the range that is set aside for benchmarks.
_SERVER_HOST, _CLIENT_HOST = "198.18.0.1", "198.18.0.2"
# Some kernels refuse a queue of more than 32,767.
_QUEUE_PACKETS = 30_000


def _tool(name: str) -> str:
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if path is None:
        raise NetworkError(f"`{name}` is not installed (it comes with iproute2 or util-linux)")
    return path


def _complaint(stderr: str) -> str:
    return one_line(stderr).removeprefix("Error: ").rstrip(".")


class Host:
    """A new network namespace. Without root it needs a user namespace, which it shares with `beside`."""

    def __init__(self, owned: ExitStack, rootless: bool, beside: "Host | None" = None) -> None:
        command = [*(beside.prefix if beside else ()), _tool("unshare"), "--net"]
        if rootless and beside is None:
            command += ["--user", "--map-root-user"]
        pipe = subprocess.PIPE
        holder = subprocess.Popen(
            [*command, "sh", "-c", "echo made; read line"],
            stdin=pipe,
            stdout=pipe,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        owned.enter_context(holder)
        owned.callback(holder.kill)
        assert holder.stdout
        said = holder.stdout.readline()
        if said != "made\n":
            raise NetworkError(f"no network namespace can be made ({_complaint(said)})")
        self.pid = holder.pid
        if os.path.samefile(f"/proc/{self.pid}/ns/net", "/proc/self/ns/net"):
            raise NetworkError("`unshare` made no network namespace")
        user = ["--user", "--preserve-credentials"] if rootless else []
        self.prefix: Sequence[str] = [_tool("nsenter"), f"--target={self.pid}", *user, "--net"]

    def run(self, command: str) -> str:
        tool, *arguments = command.split()
        done = subprocess.run([*self.prefix, _tool(tool), *arguments], capture_output=True, text=True)
        if done.returncode:
            raise NetworkError(f"`{tool} {arguments[0]}` failed ({_complaint(done.stderr)})")
        return done.stdout.strip()


class NamespaceNetwork(Network):
    """The hosts keep the kernel's own TCP settings, so that what TCP costs a real client shows here."""

    server_host = _SERVER_HOST

    @abstractmethod
    def _make_devices(self, owned: ExitStack, host: Host) -> None:
        """Make both ends of the wire, `SERVER_DEVICE` and `CLIENT_DEVICE`, on `host`."""

    def _build(self, owned: ExitStack, congestion: str | None) -> None:
        if not sys.platform.startswith("linux"):
            raise NetworkError("network namespaces need Linux")
        if congestion is not None and not congestion.isidentifier():
            raise NetworkError(f"{congestion!r} is not the name of a congestion control, such as cubic")
        try:
            server, rootless = Host(owned, rootless=False), False
        except NetworkError:
            server, rootless = Host(owned, rootless=True), True
        client = Host(owned, rootless, beside=server)
        self._make_devices(owned, server)
        server.run(f"ip link set dev {CLIENT_DEVICE} netns {client.pid}")
        self._ends = ((server, SERVER_DEVICE), (client, CLIENT_DEVICE))
        addresses = ((_SERVER_HOST, _CLIENT_HOST), (_CLIENT_HOST, _SERVER_HOST))
        for (host, device), (near, far) in zip(self._ends, addresses, strict=True):
            host.run("ip link set dev lo up")
            host.run(f"ip address add {near}/32 dev {device}")
            # No packet stands for several, and none is dropped but by the network's own rule.
            host.run(f"ip link set dev {device} gso_max_segs 1 txqueuelen {_QUEUE_PACKETS} up")
            host.run(f"ip route add {far} dev {device}" + (f" congctl {congestion}" if congestion else ""))
        self.server_prefix, self.client_prefix = server.prefix, client.prefix
        self.congestion = congestion or client.run("cat /proc/sys/net/ipv4/tcp_congestion_control")
