"""Links, switches and control connections fail while reserved traffic flows."""

import json
import os
import signal
import time
from dataclasses import replace

import pytest

from dcr_client import Refused
from mininet_scripts.lab import Lab
from mininet_scripts.streams import FRAME_BITS, Flood, Stream
from mininet_scripts.system import wait_until
from mininet_scripts.traffic import Traffic
from tests.e2e.ledger import (
    assert_carried,
    path,
    queued,
    reserve_amply,
    unharmed,
    wait_for_path,
    wait_for_state,
    wait_in_step,
    watch_events,
)
from tests.e2e.switches import snapshot
from tests.e2e.web import RING

pytestmark = pytest.mark.alone

# The ring is s1 - s2 - s3 - s4 - s1. The bystanders use each link of the stream's detour.
STREAM = Stream("h1", "h2", 5001, 1e6, 2 * FRAME_BITS)
BYSTANDERS = [Stream(f"h{a}", f"h{b}", 5002, 1e6) for a, b in ((1, 4), (4, 3), (3, 2))]
DIRECT = ["s1-eth2", "s2-eth1"]
DETOUR = ["s1-eth3", "s4-eth3", "s3-eth2", "s2-eth1"]


def test_a_flow_leaves_a_link_that_goes_down_and_the_others_lose_nothing(lab):
    flow = lab.reserve(STREAM, 1.0)
    assert path(flow) == DIRECT
    with unharmed(lab, BYSTANDERS):
        lab.faults.link_down("s1", "s2")
        assert_carried(lab, wait_for_path(lab, flow, DETOUR), STREAM)
        wait_in_step(lab)
        lab.faults.link_up("s1", "s2")
        lab.wait_ready()


def test_a_silent_failure_is_seen_within_three_seconds(lab):
    flow, events = lab.reserve(STREAM, 1.0), watch_events(lab)
    with unharmed(lab, BYSTANDERS):
        lab.faults.silence_link("s1", "s2")
        failed_at = time.time()
        assert_carried(lab, wait_for_path(lab, flow, DETOUR), STREAM)
        lab.faults.unsilence_link("s1", "s2")
    [seen] = events("link.down")
    assert "s1-eth2 - s2-eth2" in seen["message"]
    assert seen["time"] - failed_at < 3


def test_the_new_path_is_ready_before_the_old_one_goes(lab):
    """The old link still works here, only too slowly for the flow, so no packet need be lost."""
    stream = replace(STREAM, rate_bps=6e6, burst_bits=5 * FRAME_BITS)
    flow = reserve_amply(lab, stream)
    with Traffic(lab, [stream]) as traffic:
        traffic.wait_for_packets(5)
        lab.vsctl("set", "Interface", "s1-eth2", "external_ids:dcr-speed-bps=6500000")
        moved = wait_for_path(lab, flow, DETOUR)
        traffic.wait_for_packets(20)
        [delays] = traffic.stop()
    lab.vsctl("set", "Interface", "s1-eth2", "external_ids:dcr-speed-bps=10000000")
    assert (delays.lost, delays.duplicates) == (0, 0)
    assert min(queued(moved)) >= 10


def test_a_flow_that_no_longer_fits_says_why_and_returns_by_itself(lab):
    stream = replace(STREAM, rate_bps=5e6)
    flow, rival = lab.reserve(stream, 1.0), lab.reserve(Stream("h4", "h3", 5002, 5e6), 1.0)
    events = watch_events(lab)
    lab.faults.link_down("s1", "s2")
    broken = wait_for_state(lab, flow, "broken")
    assert "s1-eth2 is down" in broken["reason"]
    assert "capacity" in broken["reason"]
    assert (broken["hops"], broken["delay_bound_s"]) == ([], None)
    wait_in_step(lab)

    lab.client.remove_flow(rival["id"])
    assert_carried(lab, wait_for_path(lab, flow, DETOUR), stream)

    lab.faults.link_down("s3", "s4")
    assert "no working links" in wait_for_state(lab, flow, "broken")["reason"]
    lab.faults.link_up("s1", "s2")
    assert_carried(lab, wait_for_path(lab, flow, DIRECT), stream)
    lab.faults.link_up("s3", "s4")
    told = [event["kind"] for event in events("flow.broken", "flow.restored")]
    assert told == ["flow.broken", "flow.restored"] * 2


def test_flows_go_round_a_failed_switch_and_those_that_end_there_wait_for_it(lab):
    crossing = replace(STREAM, dst="h3")
    through = lab.reserve(crossing, 1.0)
    failing, other = (2, 4) if through["hops"][1]["dpid"] == 2 else (4, 2)
    ending = replace(STREAM, dst=f"h{failing}")
    stranded = lab.reserve(ending, 1.0)
    bystanders = [Stream("h1", f"h{other}", 5002, 1e6), Stream(f"h{other}", "h3", 5002, 1e6)]

    def rerouted():
        flow = lab.client.flow(through["id"])
        return [hop["dpid"] for hop in flow["hops"]] == [1, other, 3] and flow

    with unharmed(lab, bystanders):
        lab.faults.fail_switch(f"s{failing}")
        assert_carried(lab, wait_until(rerouted, "the flow to move"), crossing)
        assert wait_for_state(lab, stranded, "broken")["reason"]
        wait_in_step(lab, absent=[f"s{failing}"])
        lab.faults.restore_switch(f"s{failing}")
        assert_carried(lab, wait_for_state(lab, stranded, "active"), ending)


def test_a_switch_without_its_control_connection_keeps_its_reservations(lab):
    events, leaving = watch_events(lab), lab.reserve(replace(STREAM, port=5003), 1.0)
    with unharmed(lab, [STREAM]) as [flow]:
        before = snapshot(lab)
        lab.faults.disconnect_switch("s2")
        wait_until(lambda: events("switch.lost"), "the connection to be missed")
        with pytest.raises(Refused, match="s2 has no control connection"):
            lab.reserve(replace(STREAM, port=5004), 1.0)
        time.sleep(3)  # Longer than a silent link lasts.
        assert snapshot(lab) == before
        assert lab.client.flow(flow["id"])["state"] == "active"

        assert lab.client.remove_flow(leaving["id"])["state"] == "releasing"
        [port] = [host for host in lab.client.topology()["hosts"] if host["dpid"] == 2]
        assert port["reserved_bps"] == 2 * STREAM.rate_bps
        lab.faults.reconnect_switch("s2")
        wait_until(lambda: len(lab.client.flows()) == 1, "the release to finish")
    assert events("link.down", "flow.moved", "flow.broken") == []


def test_a_stalled_controller_and_flooded_links_invent_no_failure(lab):
    events = watch_events(lab)
    floods = [Flood("h1", "h2", 7001, 20e6), Flood("h2", "h1", 7002, 20e6)]
    with unharmed(lab, [STREAM], floods):
        os.kill(lab.controller.pid, signal.SIGSTOP)
        try:
            time.sleep(3.5)
        finally:
            os.kill(lab.controller.pid, signal.SIGCONT)
        busy_until = time.monotonic() + 3
        while time.monotonic() < busy_until:
            batch = [lab.match(Stream("h3", "h4", 6000 + n, 2e4)) for n in range(100)]
            fields = {"rate_bps": 2e4, "burst_bits": FRAME_BITS, "deadline_s": 10}
            flows = [{"match": match, **fields} for match in batch]
            lab.client.request("POST", "/v1/batches?dry_run=true", {"flows": flows})
    assert events("link.down", "switch.lost", "flow.moved", "flow.broken") == []


def test_a_switch_that_freezes_with_its_carriers_up_is_routed_around(tmp_path):
    """Each switch is an Open vSwitch of its own here, so one can stop alone."""
    file, stream = tmp_path / "network.json", replace(STREAM, dst="h3")
    with Lab(RING, ovs_instances=4, controller=False, settings={"network_file": file}) as lab:
        declared = {n + 1: {"ovsdb": ovs.unix_address} for n, ovs in enumerate(lab.instances)}
        file.write_text(json.dumps({"switches": declared}))
        lab.start_controller()
        flow, events = lab.reserve(stream, 1.0), watch_events(lab)
        frozen, other = (2, 4) if flow["hops"][1]["dpid"] == 2 else (4, 2)
        detour = {2: ["s1-eth2", "s2-eth3", "s3-eth1"], 4: ["s1-eth3", "s4-eth3", "s3-eth1"]}
        daemon = lab.instances[frozen - 1].vswitchd
        with unharmed(lab, [Stream("h1", f"h{other}", 5002, 1e6)]):
            os.kill(daemon.pid, signal.SIGSTOP)
            failed_at = time.time()
            assert_carried(lab, wait_for_path(lab, flow, detour[other]), stream)
            assert events("link.down")[0]["time"] - failed_at < 3
            os.kill(daemon.pid, signal.SIGCONT)
            lab.wait_ready(30)
        wait_in_step(lab)
