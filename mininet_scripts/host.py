"""A lab host: a Mininet host with both address families, that can make itself known."""

import socket
import struct
from contextlib import AbstractContextManager
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from mininet.node import Host

from mininet_scripts.system import network_of, run, set_sysctls

_ETH_P_ARP = 0x0806


class LabHost(Host):
    """Host N has 10.0.0.0/8 + N, fd00::/64 + N, and a MAC address that ends in N."""

    def __init__(self, name: str, number: int, **params: Any) -> None:
        self.ip = str(IPv4Address("10.0.0.0") + number)
        self.ip6 = str(IPv6Address("fd00::") + number)
        self.mac = (0x02 << 40 | number).to_bytes(6).hex(":")
        super().__init__(name, **params | {"ip": f"{self.ip}/8"})
        with self.inside():
            set_sysctls(
                {
                    "ipv6/conf/default/accept_dad": 0,
                    "ipv6/conf/default/router_solicitations": 0,
                    "ipv6/conf/default/keep_addr_on_down": 1,
                }
            )

    def config(self, **params: Any) -> dict[str, Any]:
        result = super().config(**params)
        self.cmd(f"ip address add {self.ip6}/64 dev {self.intf()}")
        return result

    def inside(self) -> AbstractContextManager[None]:
        """A block in this host's network namespace. A socket opened there remains the host's."""
        return network_of(self.pid)

    def run(self, *argv: object, check: bool = True) -> str:
        """Run a command, without a shell, and return its output. Threads may call this at once."""
        with self.inside():
            return run(argv, check=check)

    def announce(self) -> None:
        """Send a gratuitous ARP and an unsolicited neighbour advertisement."""
        mac, device = bytes.fromhex(self.mac.replace(":", "")), self.intf().name
        ip, ip6 = IPv4Address(self.ip).packed, IPv6Address(self.ip6).packed
        arp = struct.pack("!HHBBH6s4s6x4s", 1, 0x0800, 6, 4, 1, mac, ip, ip)
        advertisement = struct.pack("!BBHI16sBB6s", 136, 0, 0, 0x20000000, ip6, 2, 1, mac)
        with (
            self.inside(),
            socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as ethernet,
            socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as icmp,
        ):
            ethernet.sendto(arp, (device, _ETH_P_ARP, 0, 0, b"\xff" * 6))
            icmp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
            icmp.bind((self.ip6, 0))
            icmp.sendto(advertisement, ("ff02::1", 0, 0, socket.if_nametoindex(device)))
