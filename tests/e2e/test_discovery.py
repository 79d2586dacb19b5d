"""What the controller learns of a real network, and that ordinary traffic works on it."""

import json
from dataclasses import replace

import networkx as nx
import pytest
from mininet.link import Link

from dcr_client import Refused
from mininet_scripts.lab import Lab
from mininet_scripts.streams import Stream
from mininet_scripts.system import run, wait_until
from mininet_scripts.traffic import measure
from tests.e2e.switches import queue_counters


def frames_on_switch_ports():
    devices = json.loads(run(["ip", "-json", "-statistics", "link", "show", "type", "veth"]))
    return sum(device["stats64"]["tx"]["packets"] for device in devices)


def test_pingall_loses_nothing_on_a_mesh_and_arp_raises_no_storm():
    with Lab("grid:3x3,delay=0") as lab:
        topology = lab.client.topology()
        assert [len(topology[kind]) for kind in ("switches", "links", "hosts")] == [9, 24, 9]
        assert lab.net.pingAll(timeout="3") == 0

        before = frames_on_switch_ports()
        asked = lab.host("h1").run("ping", "-c", 1, "-W", 1, "10.0.0.200", check=False)
        assert "0 received" in asked
        # Link probes and a few copies per host; one frame circling would be thousands.
        assert frames_on_switch_ports() - before < 500


def test_parallel_links_are_told_apart_and_each_carries_reservations():
    graph = nx.MultiGraph([(0, 1, {"speed_bps": 4e6}), (0, 1, {"speed_bps": 5e6})])
    with Lab(graph, host_speed_bps=20e6) as lab:
        links = lab.client.topology()["links"]
        assert {(link["port_name"], link["peer_port"], link["speed_bps"]) for link in links} == {
            (f"s{dpid}-eth{port}", port, speed_bps)
            for dpid in (1, 2)
            for port, speed_bps in ((2, 4e6), (3, 5e6))
        }
        assert lab.net.pingAll(timeout="3") == 0

        streams = [Stream("h1", "h2", port, 3e6) for port in (5001, 5002)]
        hops = [lab.reserve(stream, 0.1)["hops"][0] for stream in streams]
        assert {hop["port_name"] for hop in hops} == {"s1-eth2", "s1-eth3"}
        with pytest.raises(Refused):
            lab.reserve(replace(streams[0], port=5003), 0.1)
        for hop, delays in zip(hops, measure(lab, streams, 0.5), strict=True):
            assert delays.lost == 0
            assert queue_counters(hop["port_name"], hop["queue_id"]) == (delays.sent, 0)


def test_speed_is_the_declared_one_else_the_qos_limit_else_openflows():
    def speed_becomes(*wanted):
        def shown():
            [link] = [each for each in lab.client.topology()["links"] if each["dpid"] == 1]
            return (link["speed_source"], link["speed_bps"]) == wanted

        wait_until(shown, f"the link's speed to be {wanted}", 10)

    with Lab("line:2", link=Link) as lab:
        speed_becomes("openflow", 10e9)
        limit = "-- --id=@q create QoS type=linux-htb other_config:max-rate=7000000"
        lab.vsctl(*f"set Port s1-eth2 qos=@q {limit}".split())
        speed_becomes("qos", 7e6)
        lab.vsctl("set", "Interface", "s1-eth2", "external_ids:dcr-speed-bps=5000000")
        speed_becomes("declared", 5e6)
