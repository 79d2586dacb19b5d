"""Writes down what the controller says during an experiment: events, promises and bookings."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace

from dcr_client import Client, Flow
from dcr_client.types import Egress
from mininet_scripts.record import Happening, History, PortRecord, Promise


class Observer:
    """Flows are told apart by their names. `origin` is time zero, as `time.time()`."""

    def __init__(
        self, client: Client, labels: Mapping[int, str], tell: Callable[[Happening], None]
    ) -> None:
        self._client, self._labels, self._tell = client, labels, tell
        self._last_event = max((event["id"] for event in client.events()), default=0)
        self._names: dict[int | None, str] = {}
        self.origin = time.time()
        self.events: list[Happening] = []
        self.histories: defaultdict[str, History] = defaultdict(History)
        self.ports: dict[str, PortRecord] = {}
        self._read_ports(0.0)

    def now_s(self) -> float:
        return time.time() - self.origin

    def note(self, kind: str, message: str, flow: str | None = None) -> None:
        self._add(Happening(self.now_s(), kind, message, flow))

    def admitted(self, name: str, flow: Flow) -> None:
        self._names[flow["id"]] = name
        self._promise(name, self._describe(flow, self.now_s()))

    def ended(self, name: str, state: str, reason: str | None = None) -> None:
        self._promise(name, Promise(self.now_s(), state, reason=reason))

    def poll(self) -> None:
        """Take in new events. A change counts from the last event that named its flow."""
        changed_s: dict[int | None, float] = {}
        events = self._client.events(self._last_event)
        for event in events:
            self._last_event, flow_id = event["id"], event["flow_id"]
            changed_s[flow_id] = time_s = event["time"] - self.origin
            if event["kind"] != "flow.refused":  # which the experiment notes, with the flow's name
                self._add(
                    Happening(time_s, event["kind"], event["message"], self._names.get(flow_id))
                )
        if events:
            for flow in self._client.flows():
                if name := self._names.get(flow["id"]):
                    since_s = changed_s.get(flow["id"], self.now_s())
                    self._promise(name, self._describe(flow, since_s))
            self._read_ports(max(changed_s.values()))

    def _add(self, happening: Happening) -> None:
        self.events.append(happening)
        self._tell(happening)

    def _promise(self, name: str, promise: Promise) -> None:
        promises = self.histories[name].promises
        if not promises:
            promises.append(promise)
        elif replace(promise, time_s=promises[-1].time_s) != promises[-1]:
            promises.append(replace(promise, time_s=max(promise.time_s, promises[-1].time_s)))

    def _describe(self, flow: Flow, time_s: float) -> Promise:
        hops = flow["hops"]
        return Promise(
            time_s,
            flow["state"],
            flow["delay_bound_s"] if flow["state"] == "active" else None,
            tuple(self._labels[hop["dpid"]] for hop in hops),
            tuple(hop["port_name"] for hop in hops),
            tuple(hop["rate_bps"] for hop in hops),
            flow["reason"],
        )

    def _read_ports(self, time_s: float) -> None:
        topology = self._client.topology()
        for link in topology["links"]:
            self._read_port(link, self._labels[link["peer_dpid"]], time_s)
        for host in topology["hosts"]:
            self._read_port(host, "host", time_s)

    def _read_port(self, port: Egress, head: str, time_s: float) -> None:
        name, link = port["port_name"], f"{self._labels[port['dpid']]} > {head}"
        fresh = PortRecord(name, link, port["speed_bps"], port["capacity_bps"], [(0.0, 0.0)])
        series = self.ports.setdefault(name, fresh).reserved_bps
        if port["reserved_bps"] != series[-1][1]:
            series.append((time_s, port["reserved_bps"]))
