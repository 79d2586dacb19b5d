"""`dcr lab` and `dcr demo` as a user runs them."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from dcr_client import Client
from mininet_scripts.system import run
from tests.mininet_scripts.support import DCR, members

pytestmark = pytest.mark.alone

# Uses all that COMMAND is promised, then holds the lab open until its input ends.
COMMAND = """
import json, os, subprocess, sys
from dcr_client import Client
def output(*argv):
    return subprocess.check_output(argv, text=True)
lab, client = json.load(open(os.environ["DCR_LAB"])), Client(os.environ["DCR_API"])
first, last = lab["hosts"][0], lab["hosts"][-1]
known = client.topology()
output("mnexec", "-a", str(first["pid"]), "ping", "-c1", last["ip"])
match = {"ipv4_src": first["ip"], "ipv4_dst": last["ip"]}
print(json.dumps({
    "lab": lab,
    "known": known,
    "flow": client.add_flow(match, 1e6, 60560, 0.5),
    "bridges": output("ovs-vsctl", "--", "list-br").split(),
    "devices": os.listdir("/sys/class/net"),
    "controller": open(f"/proc/{lab['controller']['pid']}/cmdline").read(),
    "uts": os.readlink("/proc/self/ns/uts"),
    "file": os.environ["DCR_LAB"],
}), flush=True)
sys.stdin.read()
"""


def start_lab(*arguments):
    return subprocess.Popen(
        [*DCR, "lab", *arguments, "--", sys.executable, "-c", COMMAND],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def test_two_labs_run_at_once_and_ctrl_c_ends_only_its_own():
    devices = run(["ip", "-brief", "link"])
    with ExitStack() as stack:
        ring = stack.enter_context(start_lab("ring:3"))
        options = ("--max-speed", "8Mbit", "--set", "best_effort_share=0.5")
        line = stack.enter_context(start_lab("line:2", *options))
        in_ring, in_line = (json.loads(lab.stdout.readline()) for lab in (ring, line))
        stack.enter_context(open(f"/proc/{ring.pid}/ns/uts"))
        assert run(["ip", "-brief", "link"]) == devices

        os.killpg(ring.pid, signal.SIGINT)
        assert ring.wait(30) == 130
        assert members(in_ring["uts"]) == []
        assert not Path(in_ring["file"]).parent.exists()
        ping = ["mnexec", "-a", in_line["lab"]["hosts"][0]["pid"], "ping", "-c1", "10.0.0.2"]
        assert "1 received" in run(ping)
        line.stdin.close()
        assert line.wait(30) == 0

    for seen, count, speed_bps in ((in_ring, 3, 20e6), (in_line, 2, 8e6)):
        lab = seen["lab"]
        assert seen["bridges"] == [switch["name"] for switch in lab["switches"]]
        assert [switch["dpid"] for switch in lab["switches"]] == list(range(1, count + 1))
        addresses = {address for host in seen["known"]["hosts"] for address in host["addresses"]}
        assert {host["ip"] for host in lab["hosts"]} <= addresses
        assert {link["speed_bps"] for link in seen["known"]["links"]} == {speed_bps}
        assert seen["controller"].endswith("\0".join([*lab["controller"]["argv"], ""]))
        assert seen["flow"]["state"] == "active"
        assert "s1-eth1" in seen["devices"]
    assert {link["capacity_bps"] for link in in_line["known"]["links"]} == {4e6}


def test_without_a_command_there_is_mininets_prompt_and_a_published_api(tmp_path):
    with subprocess.Popen(
        [*DCR, "lab", "ring:3", "--publish", "0"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"HOME": str(tmp_path)},  # where the prompt keeps its history
        text=True,
    ) as lab:
        url = next(line.split()[1] for line in lab.stdout if line.startswith("dashboard:"))
        assert Client(url).health()["switches"] == 3
        said, _ = lab.communicate("pingall\nexit\n")
    assert lab.returncode == 0
    assert "0% dropped (6/6 received)" in said


def test_a_setting_that_the_controller_rejects_is_reported_in_one_line():
    argv = [*DCR, "lab", "line:2", "--set", "best_effort_shar=0.5", "--", "true"]
    done = subprocess.run(argv, capture_output=True, text=True)
    [line] = done.stderr.splitlines()
    assert done.returncode != 0
    assert "best_effort_shar" in line


def test_the_demo_keeps_its_promise():
    report = json.loads(run([*DCR, "demo", "--duration", "4s", "--json"]))
    flows = report["flows"]
    assert report["failures"] == []
    assert len({flow["deadline_s"] for flow in flows}) >= 5
    assert report["refused"]["best_deadline_s"] > report["refused"]["deadline_s"]
    assert report["noise"]["samples"] > 1000
    for flow in flows:
        reserved, twin = flow["reserved"], flow["twin"]
        assert len(flow["path"]) == len(flow["rates_bps"]) >= 3
        assert (reserved["sent"] >= 50, reserved["lost"]) == (True, 0)
        assert reserved["worst_s"] <= flow["delay_bound_s"] <= flow["deadline_s"]
        assert twin["late"] + twin["lost"] > 0
