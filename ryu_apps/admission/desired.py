"""Desired state: each switch's plan, as a pure function of reservations, topology and policy.

The caches only save work. They also hand back the same objects, which makes comparing cheap.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ryu_apps.admission.model import Reservation, Route
from ryu_apps.admission.pipeline import CLASSES, FLOW_PRIORITY, FORWARD, RESERVED, shared_rules
from ryu_apps.match import Match
from ryu_apps.network.model import Egress, PortId, Topology
from ryu_apps.network.survey import min_rate_bps
from ryu_apps.settings import Settings
from ryu_apps.switches.plan import (
    BEST_EFFORT_QUEUE,
    CONTROL_QUEUE,
    Fields,
    Meter,
    PortPlan,
    Queue,
    Rule,
    RuleKey,
    SwitchPlan,
    key,
)

# HTB serves lower numbers first, among classes within their rate and again among borrowers.
_RESERVED_PRIORITY, _CONTROL_PRIORITY, _BEST_EFFORT_PRIORITY = 0, 1, 7
_CONTROL_SHARE = 0.01


class Verdict(NamedTuple):
    """What a refused live flow's first switch does with it, so that it is not asked again."""

    port: PortId
    drop: bool


class LiveRules(NamedTuple):
    classes: tuple[Fields, ...] = ()
    refused: Mapping[Match, Verdict] = {}


class _Parts(NamedTuple):
    meter: Meter
    hops: list[tuple[PortId, RuleKey, Rule, int, Queue]]


class Planner:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._parts: WeakKeyDictionary[Reservation, _Parts] = WeakKeyDictionary()
        self._basis: tuple[Topology, tuple[Fields, ...]] | None = None
        self._shared: dict[int, SwitchPlan] = {}

    def plans(
        self, flows: Iterable[Reservation], topology: Topology, live: LiveRules
    ) -> dict[int, SwitchPlan]:
        plans = {
            dpid: SwitchPlan(
                shared.tables | {RESERVED: dict(shared.tables[RESERVED])},
                dict(shared.meters),
                dict(shared.ports),
            )
            for dpid, shared in self._shared_plans(topology, live.classes).items()
        }
        queues: dict[PortId, dict[int, Queue]] = {}
        for flow in flows:
            if not (route := flow.enforced_route):
                continue
            parts = self._parts.get(flow) or self._parts.setdefault(flow, self._split(flow, route))
            plans[route.hops[0].port.dpid].meters[flow.meter_id] = parts.meter
            for port, rule_key, rule, queue_id, queue in parts.hops:
                if port not in queues:
                    planned = plans[port.dpid].ports[port.number] = self._port(topology.ports[port])
                    queues[port] = planned.queues
                queues[port][queue_id] = queue
                plans[port.dpid].tables[RESERVED][rule_key] = rule
        _add_verdicts(plans, live.refused)
        return plans

    def _shared_plans(
        self, topology: Topology, classes: tuple[Fields, ...]
    ) -> dict[int, SwitchPlan]:
        if not self._basis or self._basis[0] is not topology or self._basis[1] != classes:
            self._basis = (topology, classes)
            self._shared = shared_rules(topology, classes, self._settings.packet_in_rate)
            for port in topology.ports.values():
                if port.shaped and not port.defect:
                    self._shared[port.id.dpid].ports[port.id.number] = self._port(port)
        return self._shared

    def _port(self, port: Egress) -> PortPlan:
        """The share that is never reserved, split so that a flood cannot drown the probes."""
        floor = min_rate_bps(self._settings)
        control = max(floor, round(port.limit_bps * _CONTROL_SHARE))
        best_effort = max(floor, round(port.limit_bps * self._settings.best_effort_share) - control)
        return PortPlan(
            port.limit_bps,
            {
                BEST_EFFORT_QUEUE: Queue(best_effort, _BEST_EFFORT_PRIORITY),
                CONTROL_QUEUE: Queue(control, _CONTROL_PRIORITY),
            },
        )

    def _split(self, flow: Reservation, route: Route) -> _Parts:
        request, settings = flow.request, self._settings
        # A meter counts in kilobits, must pass one whole frame, and forgives a little jitter.
        bucket = max(request.burst_bits, settings.max_frame_bits)
        bucket += request.rate_bps * settings.policer_slack_s
        meter = Meter(math.ceil(request.rate_bps / 1000), math.ceil(bucket / 1000), flow_id=flow.id)
        fields, hops = request.match.openflow_fields(), []
        for hop in route.hops:
            policer = flow.meter_id if hop is route.hops[0] else None
            rule = Rule(policer, queue=hop.queue_id, output=hop.port.number, flow_id=flow.id)
            capped = settings.cap_reservations
            queue = Queue(hop.rate_bps, _RESERVED_PRIORITY, capped, flow.id, request.match)
            rule_key = key(FLOW_PRIORITY, in_port=hop.in_port, **fields)
            hops.append((hop.port, rule_key, rule, hop.queue_id, queue))
        return _Parts(meter, hops)


def _add_verdicts(plans: dict[int, SwitchPlan], refused: Mapping[Match, Verdict]) -> None:
    for dpid in {verdict.port.dpid for verdict in refused.values()} & plans.keys():
        plans[dpid].tables[CLASSES] = dict(plans[dpid].tables[CLASSES])
    for match, (port, drop) in refused.items():
        if port.dpid in plans:
            rule_key = key(FLOW_PRIORITY, in_port=port.number, **match.openflow_fields())
            plans[port.dpid].tables[CLASSES][rule_key] = Rule() if drop else Rule(goto=FORWARD)
