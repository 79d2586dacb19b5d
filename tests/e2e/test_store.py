"""A store that is in use, damaged or out of room stops nothing that was promised."""

import subprocess
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest

from dcr_client import ApiError
from mininet_scripts.lab import Lab
from mininet_scripts.streams import Stream
from mininet_scripts.system import wait_until
from tests.e2e.ledger import assert_carried, differences, unharmed, wait_for_state, wait_in_step
from tests.e2e.switches import snapshot

STREAM = Stream("h1", "h2", 5001, 1e6)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The store is on a small disk, which exists only in the controller's mount namespace."""
    folder = tmp_path_factory.mktemp("disk")
    settings = {"store": folder / "flows.db", "audit_interval": "500ms"}
    with Lab("line:2,speed=10Mbit,delay=0", controller=False, settings=settings) as lab:
        script = 'mount -t tmpfs -o size=2m small "$0" && echo && exec cat'
        with subprocess.Popen(
            ["unshare", "--mount", "sh", "-c", script, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        ) as holder:
            assert holder.stdout.readline()
            lab.controller.argv[:0] = ["nsenter", "--mount", f"--target={holder.pid}"]
            lab.disk = Path(f"/proc/{holder.pid}/root{folder}")
            lab.start_controller()
            yield lab


def refusal_to_start(lab):
    done = subprocess.run(
        lab.controller.argv, env=lab.controller.env, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    return done.stderr.splitlines()[-1]


def test_a_second_controller_is_refused(lab):
    with unharmed(lab, [replace(STREAM, port=5002)]):
        assert "another controller is using the store" in refusal_to_start(lab)
        lab.client.remove_flow(lab.reserve(STREAM, 1.0)["id"])


def test_a_full_disk_refuses_changes_and_stops_no_repair(lab):
    flow, later = lab.reserve(STREAM, 1.0), replace(STREAM, port=5003)
    ballast = lab.disk / "ballast"
    with suppress(OSError):
        ballast.write_bytes(bytes(4 << 20))
    requests = [
        lambda: lab.reserve(later, 1.0),
        lambda: lab.client.change_flow(flow["id"], rate_bps=2e6),
        lambda: lab.client.remove_flow(flow["id"]),
    ]
    for request in requests:
        with pytest.raises(ApiError, match="disk is full") as failure:
            request()
        assert failure.value.status == 503
        assert differences(lab) == []
    assert lab.client.flow(flow["id"])["rate_bps"] == flow["rate_bps"]

    lab.faults.link_down("s1", "s2")
    wait_for_state(lab, flow, "broken")
    assert any("disk is full" in problem for problem in lab.client.health()["problems"])
    lab.faults.link_up("s1", "s2")
    assert_carried(lab, wait_for_state(lab, flow, "active"), STREAM)

    ballast.unlink()
    assert_carried(lab, lab.reserve(later, 1.0), later)
    assert lab.client.health()["problems"] == []


def test_a_damaged_store_is_left_alone_and_so_are_the_switches(lab):
    stream = replace(STREAM, port=5004)
    with unharmed(lab, [stream]):
        store, log = lab.disk / "flows.db", lab.disk / "flows.db-wal"
        wait_until(lambda: not log.stat().st_size, "the store to be one file", 15)
        flows, before = [flow["id"] for flow in lab.client.flows()], snapshot(lab)
        lab.controller.kill()
        backup = store.read_bytes()
        damaged = backup.replace(b'"dst_port":5004', b'"dst_port":5005')
        store.write_bytes(damaged)
        assert "is damaged" in refusal_to_start(lab)
        assert store.read_bytes() == damaged
        assert snapshot(lab) == before

        store.write_bytes(backup)
        lab.start_controller()
        assert [flow["id"] for flow in lab.client.flows()] == flows
        wait_in_step(lab)
