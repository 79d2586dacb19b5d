"""Each fault does to the network what its name says, and can be undone."""

import json

import pytest

from mininet_scripts.lab import Lab
from mininet_scripts.streams import Stream
from mininet_scripts.system import run
from mininet_scripts.traffic import Traffic
from tests.mininet_scripts.support import bridge_everything, require_lab

pytestmark = pytest.mark.alone

STREAMS = [Stream("h1", "h3", 5001, 1e6), Stream("h3", "h1", 5001, 1e6, ipv6=True)]


@pytest.fixture
def lab(request):
    require_lab()
    with Lab("line:3,delay=0", controller=False, **getattr(request, "param", {})) as lab:
        bridge_everything(lab)
        yield lab


def assert_delivers(lab):
    with Traffic(lab, STREAMS) as traffic:
        traffic.wait_for_packets(3, timeout_s=10)


def assert_cut(lab):
    with Traffic(lab, STREAMS, duration_s=0.1, linger_s=0.2) as traffic:
        assert [(each.sent > 0, each.received) for each in traffic.wait()] == [(True, 0)] * 2


def has_carrier(port):
    return "LOWER_UP" in json.loads(run(["ip", "-json", "link", "show", port]))[0]["flags"]


@pytest.mark.parametrize("lab", [{}, {"wire": True}], indirect=True, ids=["plain", "staged"])
def test_a_link_fails_loudly_or_silently(lab):
    lab.faults.link_down("s2", "s1")
    assert not has_carrier("s1-eth2") and not has_carrier("s2-eth2")
    assert_cut(lab)
    lab.faults.link_up("s1-eth2")
    assert_delivers(lab)

    lab.faults.silence_link("s1", "s2")
    lab.vsctl("set", "Interface", "s1-eth2", "external_ids:poke=reconfigure")
    assert has_carrier("s1-eth2") and has_carrier("s2-eth2")
    assert_cut(lab)
    lab.faults.unsilence_link("s1", "s2")
    assert_delivers(lab)

    with pytest.raises(ValueError, match="no link number 0 between s1 and s3"):
        lab.faults.link_down("s1", "s3")


def test_a_failed_switch_forgets_its_rules_and_a_disconnected_one_does_not(lab):
    lab.faults.disconnect_switch("s2")
    assert lab.vsctl("get-controller", "s2") != lab.vsctl("get-controller", "s1")
    assert_delivers(lab)
    lab.faults.reconnect_switch("s2")
    assert lab.vsctl("get-controller", "s2") == lab.vsctl("get-controller", "s1")

    lab.faults.fail_switch("s2")
    assert not has_carrier("s1-eth2")
    assert lab.vsctl("list-br").split() == ["s1", "s3"]
    lab.faults.restore_switch("s2")
    assert_cut(lab)
    bridge_everything(lab)
    assert_delivers(lab)


def test_a_moved_host_is_reached_through_a_declared_port_of_its_new_switch(lab):
    lab.faults.move_host("h3", "s2")
    lab.faults.link_down("s2", "s3")
    assert lab.vsctl("get", "Interface", "s2-eth4", "external_ids:dcr-speed-bps") == '"20000000"'
    assert_delivers(lab)


def test_the_daemons_restart_on_their_database(lab):
    before = lab.ovs.ovsdb_server.pid, lab.ovs.vswitchd.pid
    lab.ovs.restart_ovsdb_server()
    assert_delivers(lab)
    lab.ovs.restart_vswitchd()
    assert not {lab.ovs.ovsdb_server.pid, lab.ovs.vswitchd.pid} & set(before)
    assert "NORMAL" not in lab.ofctl("dump-flows", "s1")
    bridge_everything(lab)
    assert_delivers(lab)


@pytest.mark.parametrize("lab", [{"ovs_instances": 2}], indirect=True)
def test_two_instances_share_the_switches_and_answer_over_tcp(lab):
    bridges = [run(["ovs-vsctl", f"--db={ovs.tcp_address}", "list-br"]) for ovs in lab.instances]
    assert bridges == ["s1\ns3\n", "s2\n"]
    assert_delivers(lab)
