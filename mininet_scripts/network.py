"""Builds a plan in Mininet, inside a sandbox, on private Open vSwitch instances."""

import shlex
from collections.abc import Sequence
from typing import Any

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from mininet_scripts.host import LabHost
from mininet_scripts.ovs import OpenVSwitch
from mininet_scripts.plan import Direction, Plan


class LabSwitch(OVSSwitch):
    """An OpenFlow 1.3 bridge in secure fail mode, on the instance `ovs`."""

    def __init__(self, name: str, ovs: OpenVSwitch, **params: Any) -> None:
        super().__init__(name, datapath=ovs.datapath, protocols="OpenFlow13", batch=True, **params)
        self.ovs = ovs
        self.cmd(f"export OVS_RUNDIR={shlex.quote(str(ovs.folder))}")

    @classmethod
    def isOldOVS(cls) -> bool:
        """Never before 1.10. Mininet's own check warns about distutils at every call."""
        return False


class ControllerAddress(RemoteController):
    def checkListening(self) -> None:
        """Do not warn: the controller starts alongside the switches, or not at all."""


class LabNetwork(Mininet):
    def __init__(self, openflow_port: int, link: type) -> None:
        Mininet.inited = True  # or Mininet would raise sysctls of the whole machine for good
        super().__init__(switch=LabSwitch, host=LabHost, link=link, controller=None)
        self.addController("c0", ControllerAddress, ip="127.0.0.1", port=openflow_port)

    def lay_out(
        self, plan: Plan, instances: Sequence[OpenVSwitch], to_host: Direction, wire: bool
    ) -> None:
        """Make the nodes and links. Switches are dealt to the instances in turn."""
        for number in plan.labels:
            switch = self.addSwitch(f"s{number}", ovs=instances[(number - 1) % len(instances)])
            host = self.addHost(f"h{number}", number=number)
            self.addLink(switch, host, addr2=host.mac, params1=_arguments(to_host, wire))
        for cable in plan.cables:
            self.addLink(
                f"s{cable.a}",
                f"s{cable.b}",
                params1=_arguments(cable.forward, wire),
                params2=_arguments(cable.backward, wire),
            )
        self.build()

    def start_switches(self, switches: Sequence[LabSwitch]) -> None:
        """Create the bridges of one instance, in as few transactions as fit a command line."""
        ovs = switches[0].ovs
        for switch in switches:
            switch.batch, switch.commands = True, []
            switch.start(self.controllers)
        LabSwitch.batchStartup(switches, run=lambda line, shell: ovs.run("sh", "-c", line))

    def forget(self) -> None:
        """Close what this process holds of nodes that the sandbox has ended."""
        for node in self.values():
            for table in (node.inToNode, node.outToNode):
                table.pop(node.master, None)
            node.cleanup()


def _arguments(direction: Direction, wire: bool) -> dict[str, object]:
    """A direction in TCLink's terms."""
    return {
        "bw": direction.speed_bps / 1e6,
        "delay": f"{direction.delay_s * 1e6:.0f}us" if direction.delay_s else None,
        "wire": wire or direction.wire,
    }
