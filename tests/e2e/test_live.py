"""Live admission: flows get their reservation from a policy file and their first packet."""

import re
import socket
import threading
import time
from dataclasses import replace

import pytest

from mininet_scripts.lab import Lab
from mininet_scripts.streams import FRAME_BITS, Stream
from mininet_scripts.system import wait_until
from mininet_scripts.traffic import Traffic, measure
from tests.e2e.ledger import differences, wait_in_step, watch_events
from tests.e2e.switches import queue_counters
from tests.e2e.web import RING

pytestmark = pytest.mark.alone

POLICY = """\
classes:
  - name: voice
    match: {src: [10.0.0.0/30, "fd00::/126"], protocol: udp, dst_port: 5000-5009, dscp: 46}
    rate: 1Mbit
    burst: 31000B
    deadline: 400ms
    idle_timeout: 1s
  - name: too-fast
    match: {protocol: udp, dst_port: 6000-6999}
    rate: 1Gbit
    burst: 1514B
    deadline: 1s
    retry_after: 60s
  - name: all-or-nothing
    match: {protocol: udp, dst_port: 7000}
    rate: 5Mbit
    burst: 3028B
    deadline: 1s
    on_refusal: drop
    idle_timeout: 1s
    retry_after: 1s
"""
WEB = """\
  - {name: web, match: {protocol: tcp, dst_port: 80}, rate: 1Mbit, burst: 9000B, deadline: 1s,
     idle_timeout: 1s}
"""
VOICE = Stream("h1", "h3", 5004, 500e3, dscp=46)
PACKET_IN_RATE = 200


@pytest.fixture(scope="module")
def policy(tmp_path_factory):
    file = tmp_path_factory.mktemp("live") / "policy.yaml"
    file.write_text(POLICY)
    return file


@pytest.fixture(scope="module")
def ring(policy):
    settings = {"policy_file": policy, "live_flows_per_port": 4}
    with Lab(RING, settings=settings) as lab:
        yield lab


@pytest.fixture
def lab(ring):
    """Each test ends by showing that its flows, now idle, are released."""
    yield ring
    wait_until(lambda: not ring.client.flows(), "idle flows to be released", 15)
    wait_in_step(ring)


@pytest.fixture
def events(lab):
    return watch_events(lab)


def packet_ins(lab, switch):
    """What the meter of the switch's host port was offered, and what it let through."""
    stats = lab.ofctl("meter-stats", switch, f"meter={0x8001}")
    offered, dropped = map(
        int, re.search(r"in_count:(\d+).*packet_count:(\d+)", stats, re.S).groups()
    )
    return offered, offered - dropped


def test_a_burst_of_first_packets_is_delivered_admits_once_and_later_ones_are_queued(lab, events):
    streams = [replace(VOICE, ipv6=ipv6, burst_bits=20 * FRAME_BITS) for ipv6 in (False, True)]
    with Traffic(lab, streams) as traffic:
        traffic.wait_for_packets(100)  # Two seconds: twice the idle timeout.
        flows = lab.client.flows()
        assert differences(lab) == []
        counts = [queue_counters(h["port_name"], h["queue_id"]) for f in flows for h in f["hops"]]
        results = traffic.stop()
    assert [(delays.lost, delays.duplicates) for delays in results] == [(0, 0)] * 2
    assert [(flow["traffic_class"], flow["rate_bps"]) for flow in flows] == [("voice", 1e6)] * 2
    assert len(events("flow.admitted")) == 2
    assert len(counts) == 6
    assert all(sent >= 40 and not dropped for sent, dropped in counts)


def test_traffic_outside_every_class_is_left_to_the_switches(lab):
    streams = [
        replace(VOICE, dscp=0, port=5005),
        replace(VOICE, port=5010),
        replace(VOICE, src="h4"),
    ]
    before = [packet_ins(lab, switch)[0] for switch in ("s1", "s4")]
    assert [delays.lost for delays in measure(lab, streams, 0.5)] == [0] * 3
    assert lab.client.flows() == []
    for switch, count in zip(("s1", "s4"), before, strict=True):
        assert packet_ins(lab, switch)[0] - count < 5  # A host's own neighbour discovery.


def test_a_refused_flow_goes_best_effort_and_is_solved_once(lab, events):
    before, _ = packet_ins(lab, "s1")
    [delays] = measure(lab, [Stream("h1", "h3", 6000, 1e6)], 1.5)
    assert (delays.lost, delays.duplicates) == (0, 0)
    assert len(events("flow.refused")) == 1
    assert lab.client.flows() == []
    assert packet_ins(lab, "s1")[0] - before < delays.sent / 2


def test_a_refused_flow_is_dropped_if_its_class_says_so_and_admitted_once_it_fits(lab, events):
    blocker = lab.reserve(Stream("h2", "h3", 9000, 8e6), 1.0)
    with Traffic(lab, [Stream("h1", "h3", 7000, 1e6)]) as traffic:
        wait_until(lambda: len(events("flow.refused")) >= 2, "a second attempt", 10)
        assert traffic.received() == [0]
        lab.client.remove_flow(blocker["id"])
        traffic.wait_for_packets(10)
        assert [flow["traffic_class"] for flow in lab.client.flows()] == ["all-or-nothing"]
        [delays] = traffic.stop()
    assert len(events("flow.refused")) < delays.lost / 20


def test_a_bad_file_is_refused_with_its_line_and_a_good_one_needs_no_restart(lab, events, policy):
    policy.write_text(POLICY.replace("400ms", "400") + WEB)
    [complaint] = wait_until(lambda: events("policy.refused"), "the file's refusal", 10)
    assert f"{policy}, line 6: deadline" in complaint["message"]
    assert complaint["message"] in lab.client.health()["problems"]
    assert "tp_dst=80 " not in lab.ofctl("dump-flows", "s1")
    assert measure(lab, [VOICE], 0.1)[0].lost == 0
    assert len(events("flow.admitted")) == 1

    policy.write_text(POLICY + WEB)
    wait_until(lambda: "tp_dst=80 " in lab.ofctl("dump-flows", "s1"), "the new class", 10)
    assert lab.client.health()["problems"] == []
    with lab.host("h3").inside():
        server = socket.create_server((lab.host("h3").ip, 80))
    with server, lab.host("h1").inside():
        socket.create_connection(server.getsockname(), timeout=10).close()
    assert "web" in {flow["traffic_class"] for flow in lab.client.flows()}


def test_one_host_holds_no_more_live_flows_than_its_limit(lab, events):
    streams = [replace(VOICE, port=5000 + n, rate_bps=1e5) for n in range(6)]
    with Traffic(lab, [*streams, replace(VOICE, src="h2", port=5009)]) as traffic:
        traffic.wait_for_packets(2)
        sources = sorted(flow["match"]["ipv4_src"] for flow in lab.client.flows())
        assert differences(lab) == []
    assert sources == ["10.0.0.1"] * 4 + ["10.0.0.2"]
    assert ["limit of 4" in event["message"] for event in events("flow.refused")] == [True] * 2


def test_a_host_that_floods_first_packets_starves_nobody(lab, events):
    with lab.host("h4").inside():
        flooder = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    done = threading.Event()

    def flood():
        while not done.wait(0.02):
            for port in range(6000, 6999, 10):
                flooder.sendto(b"", (lab.host("h3").ip, port + int(time.monotonic() * 50) % 10))

    offered, passed = packet_ins(lab, "s4")
    started, thread = time.monotonic(), threading.Thread(target=flood)
    thread.start()
    try:
        wait_until(lambda: packet_ins(lab, "s4")[0] > offered + 3000, "the flood")
        [delays] = measure(lab, [VOICE], 1)
        lab.client.remove_flow(lab.reserve(Stream("h2", "h3", 9000, 1e6), 1.0)["id"])
    finally:
        done.set()
        thread.join()
        flooder.close()
    assert delays.lost == 0
    assert any("voice" in event["message"] for event in events("flow.admitted"))
    now_offered, now_passed = packet_ins(lab, "s4")
    allowed = PACKET_IN_RATE * (1 + time.monotonic() - started)
    assert now_passed - passed <= allowed < now_offered - offered
    assert events("link.down", "switch.lost") == []
