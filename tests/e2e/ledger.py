"""Whether the switches hold exactly what the controller's ledger lists, and no more than fits.

Both sides become counted facts, so a difference names what is missing or has leaked. The switches'
side comes from `ovs-ofctl`, `ovs-vsctl` and `tc`, and shares no code with the controller.
"""

import json
import math
import re
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import replace

from mininet_scripts.system import run, wait_until
from mininet_scripts.traffic import Traffic, measure
from tests.e2e.switches import queue_counters

_OUR_COOKIE = r"cookie=0x646372([0-9a-f]{10})"
_FLOW_METERS = range(0x9000, 0xC000)
_FIRST_FLOW_QUEUE = 2
_UNITS = {"": 1, "K": 10**3, "M": 10**6, "G": 10**9}


def differences(lab, absent=()):
    """What differs just now, in words. Switches named in `absent` have no bridge to ask."""
    flows, topology = lab.client.flows(), lab.client.topology()
    switches = [switch for switch in lab.switches if switch.name not in absent]
    promised = Counter(fact for flow in flows for fact in _promised(lab, flow))
    held = Counter(_queue_rows(lab))
    for switch in switches:
        held.update([*_rules(lab, switch.name), *_meters(lab, switch.name), *_shaping(switch)])
    return [
        *(f"missing: {fact}" for fact in promised - held),
        *(f"leaked: {fact}" for fact in held - promised),
        *_overbooking(held, topology),
    ]


def wait_in_step(lab, absent=(), timeout_s=20):
    """Wait until nothing differs, or fail with what still does."""
    found = ["the controller has not settled"]

    def in_step():
        if lab.client.health()["settled"]:
            found[:] = differences(lab, absent)
        return not found

    with suppress(TimeoutError):
        wait_until(in_step, "the switches to match the ledger", timeout_s, 0.05)
    assert not found, found


def wait_for_state(lab, flow, state, timeout_s=20):
    """The flow, once it is in this state."""

    def reached():
        now = lab.client.flow(flow["id"])
        return now if now["state"] == state else None

    return wait_until(reached, f"flow {flow['id']} to be {state}", timeout_s)


def wait_for_path(lab, flow, wanted):
    """The flow, once it is active on these ports."""
    wait_until(lambda: path(lab.client.flow(flow["id"])) == wanted, f"the path {wanted}", 20)
    return wait_for_state(lab, flow, "active")


def path(flow):
    return [hop["port_name"] for hop in flow["hops"]]


def queued(flow):
    """How many packets the kernel has sent from the flow's queue at each hop."""
    return [queue_counters(hop["port_name"], hop["queue_id"])[0] for hop in flow["hops"]]


def reserve_amply(lab, stream):
    """Reserve the stream's rate, with a burst of a second's traffic.

    On the userspace datapath one thread forwards for all switches. What gathers while it makes a
    bridge, or waits for a CPU, reaches the meter at once, and a tight meter would drop it.
    """
    return lab.reserve(replace(stream, burst_bits=stream.rate_bps), 2.0)


@contextmanager
def unharmed(lab, streams, floods=()):
    """Reserved traffic that must lose no packet, and never leave its queues, during the block."""
    flows = [reserve_amply(lab, stream) for stream in streams]
    with Traffic(lab, streams, floods=floods) as traffic:
        traffic.wait_for_packets(2)
        yield flows
        traffic.wait_for_packets(5)
        results = traffic.stop()
    for flow, delays in zip(flows, results, strict=True):
        assert (delays.lost, delays.duplicates) == (0, 0)
        assert queued(flow) == [delays.sent] * len(flow["hops"])


def assert_carried(lab, flow, stream):
    """Send one burst of the stream: all must arrive, through the flow's queue at every hop."""
    before = queued(flow)
    [delays] = measure(lab, [replace(stream, rate_bps=stream.burst_bits)], 0.01)
    assert delays.lost == 0
    assert before
    assert queued(flow) == [count + delays.sent for count in before]


def watch_events(lab):
    """A function that gives the events of some kinds from now on."""
    since = lab.client.events()[-1]["id"]
    return lambda *kinds: [event for event in lab.client.events(since) if event["kind"] in kinds]


def release_all(lab):
    while flows := lab.client.flows():
        for flow in flows:
            if flow["id"] < (flow["reverse_id"] or math.inf):
                lab.client.remove_flow(flow["id"])


def _promised(lab, flow):
    for hop in flow["hops"]:
        meter = flow["meter"]["id"] if hop is flow["hops"][0] else None
        yield "rule", hop["switch"], flow["id"], meter, hop["queue_id"], hop["port"]
        yield "row", flow["id"], hop["rate_bps"]
        yield "class", hop["port_name"], hop["queue_id"], hop["rate_bps"]
        if lab.datapath == "user":
            yield "filter", hop["port_name"], hop["queue_id"]
        if meter:
            yield "meter", hop["switch"], meter, math.ceil(flow["rate_bps"] / 1000)


def _rules(lab, switch):
    for line in lab.ofctl("dump-flows", switch, "--no-stats", "--no-names").splitlines():
        if (cookie := re.search(_OUR_COOKIE, line)) and (flow_id := int(cookie[1], 16)):
            actions = [re.search(rf"{name}:(\d+)", line) for name in ("meter", "queue", "output")]
            yield "rule", switch, flow_id, *(found and int(found[1]) for found in actions)


def _meters(lab, switch):
    listing = lab.ofctl("dump-meters", switch)
    for meter, rate in re.findall(r"meter=(\d+) .*\ntype=drop rate=(\d+)", listing):
        if int(meter) in _FLOW_METERS:
            yield "meter", switch, int(meter), int(rate)


def _queue_rows(lab):
    for ovs in lab.instances:
        listing = ovs.vsctl("--format=json", "--columns=external_ids,other_config", "list", "Queue")
        for (_, ids), (_, config) in json.loads(listing)["data"]:
            if owner := re.fullmatch(r"flow (\d+)", dict(ids).get("ryu-dcr", "")):
                yield "row", int(owner[1]), int(dict(config)["min-rate"])


def _shaping(switch):
    """The kernel's classes and filters, apart from those of the two shared queues."""
    for port in set(switch.intfNames()) - {"lo"}:
        shown = run(["tc", "-batch", "-"], stdin=f"class show dev {port}\nfilter show dev {port}\n")
        classes = re.findall(r"class htb 1:(\w+) parent .*? rate (\d+)([KMG]?)bit", shown)
        for minor, rate, unit in classes:
            if (queue := int(minor, 16) - 1) >= _FIRST_FLOW_QUEUE:
                yield "class", port, queue, int(rate) * _UNITS[unit]
        for minor in re.findall(r"flowid 1:(\w+)", shown):
            if (queue := int(minor, 16) - 1) >= _FIRST_FLOW_QUEUE:
                yield "filter", port, queue


def _overbooking(held, topology):
    guaranteed = Counter()
    for kind, port, *_, rate in held:
        if kind == "class":
            guaranteed[port] += rate
    for port in (*topology["links"], *topology["hosts"]):
        name, booked, room = port["port_name"], port["reserved_bps"], port["capacity_bps"]
        if not guaranteed[name] == booked <= room:
            yield f"{name}: the kernel guarantees {guaranteed[name]}, booked {booked} of {room}"
