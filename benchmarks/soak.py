"""Seeded operations and faults on a lab, ending with no flow lost and nothing leaked. Needs root.

python -m benchmarks.soak [--operations 2000] [--faults 50] [--seed 1] [--framework os-ken]

Four clients admit, change and release flows. Each fault strikes while they work, and heals while
they work. The ledger is then compared with every answer they got, and with the switches.
"""

import argparse
import os
import random
import re
import signal
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from dcr_client import Flow
from mininet_scripts.lab import Lab
from mininet_scripts.system import wait_until
from tests.e2e.driver import Driver
from tests.e2e.ledger import release_all, wait_in_step
from tests.e2e.switches import snapshot
from tests.e2e.tampering import TAMPERINGS

NETWORK = "grid:2x3,speed=20Mbit,delay=0"
CLIENTS = 4
RATES_BPS = (5e4, 2e5, 5e5, 1e6, 4e6)
STANDING_FLOWS = 60  # Releases grow likelier towards this many.

T = TypeVar("T")
Heal = Callable[[], object]


class Soak:
    def __init__(self, lab: Lab, seed: int) -> None:
        self.lab, self.driver, self.pick = lab, Driver(lab), random.Random(seed)
        self.tally: Counter[str] = Counter()
        self.driver.admit("h1", "h6", RATES_BPS[0])
        (self.untouched,) = self.driver.ids
        self.faults = [
            self.cut_a_link,
            self.silence_a_link,
            self.fail_a_switch,
            self.disconnect_a_switch,
            self.move_a_host,
            self.tamper,
            self.kill_the_controller,
            self.stall_the_controller,
            self.kill_ovsdb_server,
            self.kill_vswitchd,
        ]

    def episode(self, number: int, operations: int) -> None:
        """A third of the operations meet the fault, a third follow it, and a third its healing."""
        if number % len(self.faults) == 0:
            self.pick.shuffle(self.faults)
        fault, third = self.faults[number % len(self.faults)], operations // 3
        heal = self.work(third, fault)
        self.work(third, lambda: None)
        self.work(operations - 2 * third, heal)
        self.lab.wait_ready(60)
        wait_until(self.all_are_served, "every flow that fits to be active")
        states = Counter(flow["state"] for flow in self.driver.check())
        print(f"{number + 1:3} {fault.__name__:22} then {dict(states)}")

    def all_are_served(self) -> bool:
        """With every fault healed, only a lack of room excuses a flow."""
        reasons = filter(None, (flow["reason"] for flow in self.lab.client.flows()))
        return all("no path has capacity" in reason for reason in reasons)

    def work(self, count: int, meanwhile: Callable[[], T]) -> T:
        names = sorted(self.driver.ids.keys() - {self.untouched})
        self.pick.shuffle(names)
        requests = [self.request(names) for _ in range(count)]
        with ThreadPoolExecutor(CLIENTS) as pool:
            answers = [pool.submit(request) for request in requests]
            time.sleep(self.pick.uniform(0, 0.05))
            result = meanwhile()
        self.tally.update("granted" if answer.result() else "not granted" for answer in answers)
        return result

    def request(self, names: list[str]) -> Callable[[], bool]:
        """It takes its flow out of `names`, so that no two clients race for one."""
        roll, rate_bps = self.pick.random(), self.pick.choice(RATES_BPS)
        ends = self.pick.sample([host.name for host in self.lab.hosts], 2)
        ipv6, both = self.pick.random() < 0.3, self.pick.random() < 0.2
        if names and roll < 0.25:
            return partial(self.driver.change, names.pop(), rate_bps)
        if roll < 0.25 + 0.4 * len(names) / STANDING_FLOWS and names:
            return partial(self.driver.release, names.pop())
        return partial(self.driver.admit, *ends, rate_bps, ipv6=ipv6, bidirectional=both)

    def cut_a_link(self, *, silently: bool = False) -> Heal:
        cables = [link for link in self.lab.net.links if link.intf2.node in self.lab.switches]
        cable = self.pick.choice(cables)
        heal = self.driver.cut(cable.intf1.node.name, cable.intf2.node.name, silently=silently)
        self.driver.wait_until_avoided([cable.intf1.name, cable.intf2.name])
        return heal

    def silence_a_link(self) -> Heal:
        return self.cut_a_link(silently=True)

    def fail_a_switch(self) -> Heal:
        name = self.pick.choice(self.lab.switches).name
        self.lab.faults.fail_switch(name)
        return partial(self.lab.faults.restore_switch, name)

    def disconnect_a_switch(self) -> Heal:
        name = self.pick.choice(self.lab.switches).name
        self.lab.faults.disconnect_switch(name)
        return partial(self.lab.faults.reconnect_switch, name)

    def move_a_host(self) -> Heal:
        host, switch = self.pick.choice(self.lab.hosts), self.pick.choice(self.lab.switches)
        self.lab.faults.move_host(host.name, switch.name)
        return partial(self.lab.faults.move_host, host.name, f"s{host.name[1:]}")

    def tamper(self) -> Heal:
        """The audit is all the healing there is."""
        victim = wait_until(self.victim, "the flow that no client touches to be active")
        self.pick.choice(TAMPERINGS)(self.lab, victim)
        return lambda: None

    def victim(self) -> Flow | None:
        flow = self.lab.client.flow(self.driver.ids[self.untouched])
        return flow if flow["state"] == "active" else None

    def kill_the_controller(self) -> Heal:
        self.lab.restart_controller(wait=False)
        self.lab.controller.wait_ready()
        return lambda: None

    def stall_the_controller(self) -> Heal:
        os.kill(self.lab.controller.pid, signal.SIGSTOP)
        time.sleep(3)
        os.kill(self.lab.controller.pid, signal.SIGCONT)
        return lambda: None

    def kill_ovsdb_server(self) -> Heal:
        self.lab.ovs.ovsdb_server.kill()
        return self.lab.ovs.start_ovsdb_server

    def kill_vswitchd(self) -> Heal:
        self.lab.ovs.vswitchd.kill()
        return self.lab.ovs.start_vswitchd


def footprint(lab: Lab) -> tuple[int, float]:
    """The controller's open files, and its resident megabytes."""
    process = Path(f"/proc/{lab.controller.pid}")
    kilobytes = int(re.findall(r"VmRSS:\s+(\d+)", (process / "status").read_text())[0])
    return len(list((process / "fd").iterdir())), kilobytes * 1024 / 1e6


def contents(lab: Lab) -> dict[str, int]:
    """How many things of each kind the switches hold. Ports change names as their hosts move."""
    counts: Counter[str] = Counter()
    for part in snapshot(lab).values():
        kinds = part if isinstance(part, dict) else {"rows": part}
        counts.update({kind: len(lines) for kind, lines in kinds.items()})
    return dict(counts)


def run(lab: Lab, operations: int, faults: int, seed: int) -> None:
    empty, (files, megabytes) = contents(lab), footprint(lab)
    soak = Soak(lab, seed)
    for number in range(faults):
        soak.episode(number, operations // faults + (number < operations % faults))
    print(f"{soak.tally.total()} operations ({soak.tally['granted']} granted), {faults} faults")
    release_all(lab)
    wait_in_step(lab)
    assert contents(lab) == empty, f"the switches hold {contents(lab)}, and held {empty}"
    wait_until(lambda: footprint(lab)[0] <= files + 2, "the controller to close its files", 15)
    assert "Traceback" not in lab.controller.log(), "the controller logged an exception"
    print(f"the controller's memory went from {megabytes:.0f} MB to {footprint(lab)[1]:.0f} MB")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--operations", type=int, default=2000)
    parser.add_argument("--faults", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--framework", choices=["ryu", "os-ken"])
    args = parser.parse_args()
    if not 0 < args.faults <= args.operations:
        parser.error("--faults must be from 1 to the number of operations")
    started = time.monotonic()
    with Lab(NETWORK, framework=args.framework, settings={"audit_interval": "1s"}) as lab:
        try:
            run(lab, args.operations, args.faults, args.seed)
        except Exception:
            print(*lab.controller.log().splitlines()[-60:], sep="\n")
            raise
    print(f"no flow lost and nothing leaked, in {time.monotonic() - started:.0f} s")
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
