"""After any sequence of admit, change, release, fail and restart, ledger and switches are equal."""

from collections import Counter

from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from mininet_scripts.lab import Lab
from tests.e2e.driver import Driver
from tests.e2e.ledger import release_all

ENDS = st.permutations(["h1", "h2", "h3"])
RATES = st.sampled_from([3e6, 5e6, 5e5, 8e6])  # A link has room for 9 Mbit/s.
CABLES = st.sampled_from([("s1", "s2"), ("s2", "s3"), ("s1", "s3")])


class Network(RuleBasedStateMachine):
    def __init__(self, lab, seen):
        super().__init__()
        self.lab, self.seen = lab, seen
        self.driver, self.cuts = Driver(lab), {}
        self.steps, self.restarted = 0, False

    @initialize()
    def start_with_a_flow_on_each_link(self):
        for src, dst in (("h1", "h2"), ("h2", "h3"), ("h3", "h1")):
            assert self.driver.admit(src, dst, 3e6)

    @rule(ends=ENDS, rate_bps=RATES, ipv6=st.booleans(), both=st.booleans())
    def admit(self, ends, rate_bps, ipv6, both):
        self.seen[
            "admit", self.driver.admit(*ends[:2], rate_bps, ipv6=ipv6, bidirectional=both)
        ] += 1

    @rule(which=st.integers(0, 9), rate_bps=RATES)
    def change(self, which, rate_bps):
        for name in self.pick(which):
            self.seen["change", self.driver.change(name, rate_bps)] += 1

    @rule(which=st.integers(0, 9))
    def release(self, which):
        for name in self.pick(which):
            assert self.driver.release(name)
            self.seen["release"] += 1

    @rule(cable=CABLES)
    def fail_or_heal(self, cable):
        if heal := self.cuts.pop(cable, None):
            heal()
        else:
            self.cuts[cable] = self.driver.cut(*cable)
            self.driver.wait_until_avoided([end.name for end in self.lab.faults.ends(*cable)])
            self.seen["fail"] += 1

    @precondition(lambda self: self.steps > 5 and not self.restarted)
    @rule()
    def restart(self):
        """Once in a sequence, since it takes seconds."""
        self.lab.restart_controller(wait=False)
        self.lab.controller.wait_ready()
        self.restarted = True
        self.seen["restart"] += 1

    @invariant()
    def ledger_and_switches_are_equal(self):
        self.steps += 1
        self.seen.update({flow["state"] for flow in self.driver.check()})

    def teardown(self):
        for heal in self.cuts.values():
            heal()
        self.lab.wait_ready()
        release_all(self.lab)

    def pick(self, which):
        """One flow's name, if there is any. Which there are depends on timing, so no draw may."""
        names = sorted(self.driver.ids)
        return names and [names[which % len(names)]]


def test_ledger_and_switches_stay_equal():
    seen = Counter()
    few = settings(
        max_examples=4,
        stateful_step_count=30,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with Lab("ring:3,speed=10Mbit,delay=0") as lab:
        run_state_machine_as_test(seed(4)(lambda: Network(lab, seen)), settings=few)
    assert {("admit", True), ("change", True), "release", "fail", "restart"} <= seen.keys()
