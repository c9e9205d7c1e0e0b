"""Hosts in network namespaces, joined by a switch that can delay or drop their frames. No route leads anywhere else."""

import heapq
import itertools
import math
import select
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from soak.machine import Child, command, shared_numbers

_SUBNET = "10.77.0."
_ALL_PROTOCOLS, _SOL_PACKET, _PACKET_VNET_HDR, _SO_RCVBUFFORCE = 3, 263, 15, 33
# A veth leaves checksums and the splitting of large frames for later. A header of this size passes that duty on.
_HEADER_BYTES = 10


class Network:
    """The switch is a process, because not every kernel has netem."""

    def __init__(self, hosts: Sequence[str], logs: Path) -> None:
        self.hosts = list(hosts)
        self._delays = shared_numbers(len(hosts))
        command("ip", "netns", "add", "switch")
        for port, host in enumerate(hosts):
            command("ip", "netns", "add", host)
            for namespace, words in (
                ("switch", f"link add port{port} type veth peer eth0 address {_mac(port).hex(':')} netns {host}"),
                ("switch", f"link set port{port} up"),
                (host, f"address add {self.address(host)}/24 dev eth0"),
                (host, "link set eth0 up"),
                (host, "link set lo up"),
            ):
                command("ip", "-netns", namespace, *words.split())
        self.switch = Child(self._forward, logs / "switch.log", "switch")

    def address(self, host: str) -> str:
        return f"{_SUBNET}{self.hosts.index(host) + 1}"

    def delay(self, host: str, seconds: float) -> None:
        """Hold back each frame to or from a host."""
        self._delays[self.hosts.index(host)] = seconds

    def cut(self, host: str) -> None:
        """Drop each frame to or from a host, with no word to either end."""
        self.delay(host, math.inf)

    def mend(self, host: str) -> None:
        self.delay(host, 0.0)

    def reset(self, host: str) -> bool:
        """Abort a host's TCP connections, as a firewall may. Return whether there were any."""
        words = ("--kill", "--tcp", "--numeric", "--no-header", "dst", f"{_SUBNET}0/24")
        return bool(command("ip", "netns", "exec", host, "ss", *words))

    def _forward(self) -> None:
        ports = [_open_port(f"port{port}") for port in range(len(self.hosts))]
        by_mac = {_mac(port): [port] for port in range(len(ports))}
        waiting: list[tuple[float, int, int, bytes]] = []
        order = itertools.count()
        while True:
            timeout = max(0.0, waiting[0][0] - time.monotonic()) if waiting else None
            for ready in select.select(ports, [], [], timeout)[0]:
                frame, source = ready.recv(2**17), ports.index(ready)
                for target in by_mac.get(frame[_HEADER_BYTES : _HEADER_BYTES + 6], range(len(ports))):
                    if target != source and (delay := self._delays[source] + self._delays[target]) < math.inf:
                        heapq.heappush(waiting, (time.monotonic() + delay, next(order), target, frame))
            while waiting and waiting[0][0] <= time.monotonic():
                _, _, target, frame = heapq.heappop(waiting)
                with suppress(OSError):  # a full queue drops the frame, as in any switch
                    ports[target].send(frame)


def _mac(port: int) -> bytes:
    return bytes([2, 0, 0, 0, 0, port + 1])


def _open_port(name: str) -> socket.socket:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    port.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**23)
    port.bind((name, _ALL_PROTOCOLS))
    return port
