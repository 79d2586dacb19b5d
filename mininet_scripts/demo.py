"""The demonstration: reserved flows and their unreserved twins, on flooded paths.

Every link runs at one low speed, so that queueing, which the promise is about, dwarfs the
machine's scheduling noise. That noise is measured alongside and stays in the delays.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import networkx as nx

from dcr_client import Flow, Refused
from mininet_scripts.lab import Lab
from mininet_scripts.noise import Noise, NoiseProbe
from mininet_scripts.streams import FRAME_BITS, Delays, Flood, Stream
from mininet_scripts.traffic import Traffic

SPEED_BPS = 4e6
RATE_BPS, BURST_BITS = 200e3, 5 * FRAME_BITS
DEADLINES_S = (0.150, 0.175, 0.200, 0.250, 0.300)  # on top of a path's propagation delay
IMPOSSIBLE_DEADLINE_S = 0.010  # the burst alone takes 15 ms at the links' speed
FLOOD_BPS = 1.25 * SPEED_BPS
FLOOD_LEAD_S = 1.0
MOST_LINKS = 3
# The senders use all of their rate, so a stall of the machine bunches their packets. The meters
# forgive one that the deadlines could absorb.
SETTINGS = {"policer_slack": f"{min(DEADLINES_S)}s"}


@dataclass(frozen=True)
class Outcome:
    """An admitted flow, what its packets met, and what its twin's did."""

    flow: Flow
    reserved: Delays
    twin: Delays

    @property
    def bound_s(self) -> float:
        return self.flow["delay_bound_s"] or 0.0

    @property
    def twin_missed(self) -> int:
        return self.twin.lost + self.twin.late(self.flow["deadline_s"])

    def failures(self) -> list[str]:
        checks = (
            (self.flow["state"] != "active", f"is {self.flow['state']}: {self.flow['reason']}"),
            (not self.reserved.sent, "sent nothing"),
            (self.reserved.lost, f"lost {self.reserved.lost} packets"),
            (late := self.reserved.late(self.bound_s), f"had {late} packets later than its bound"),
            (not self.twin_missed, "has a twin that met the deadline too, which shows nothing"),
        )
        return [f"flow {self.flow['id']} {text}" for failed, text in checks if failed]


@dataclass(frozen=True)
class Report:
    outcomes: list[Outcome]
    refusal: Refused | None
    flooded_links: int
    noise: Noise

    def failures(self) -> list[str]:
        found = [failure for outcome in self.outcomes for failure in outcome.failures()]
        return found if self.refusal else [*found, "an impossible deadline was not refused"]


def at_demo_speed(graph: nx.MultiDiGraph) -> nx.MultiDiGraph:
    if all(u == v for u, v in graph.edges()):
        raise ValueError("the demo needs a network with at least one link")
    slow = graph.copy()
    nx.set_edge_attributes(slow, SPEED_BPS, "speed_bps")
    slow.graph["notes"] = [note for note in graph.graph.get("notes", ()) if "speed" not in note]
    return slow


def run_demo(lab: Lab, duration_s: float) -> Report:
    graph = lab.plan.graph()
    pairs = choose_pairs(graph, len(DEADLINES_S))
    streams, flows = [], []
    for index, ((src, dst, propagation_s), slack_s) in enumerate(
        zip(pairs, DEADLINES_S, strict=True)
    ):
        stream = Stream(
            f"h{src}", f"h{dst}", 5001 + index, RATE_BPS, BURST_BITS, start_s=FLOOD_LEAD_S
        )
        streams.append(stream)
        flows.append(lab.reserve(stream, slack_s + math.ceil(propagation_s * 1e3) / 1e3))
    refusal = _refusal(lab, replace(streams[0], port=5000))

    twins = [replace(stream, port=stream.port + 1000) for stream in streams]
    # One flood across each link of the flows' paths, and of every path that a twin may take.
    paths = [[hop["dpid"] for hop in flow["hops"]] for flow in flows]
    paths += [path for src, dst, _ in pairs for path in nx.all_shortest_paths(graph, src, dst)]
    links = sorted({link for path in paths for link in pairwise(path)})
    floods = [Flood(f"h{a}", f"h{b}", 7001 + n, FLOOD_BPS) for n, (a, b) in enumerate(links)]
    traffic = Traffic(lab, streams + twins, floods=floods, duration_s=FLOOD_LEAD_S + duration_s)
    with NoiseProbe() as probe, traffic:
        delays = traffic.wait()
        noise = probe.stop()
    flows = [lab.client.flow(flow["id"]) for flow in flows]
    outcomes = list(map(Outcome, flows, delays, delays[len(streams) :]))
    return Report(outcomes, refusal, len(links), noise)


def choose_pairs(graph: nx.Graph, count: int) -> list[tuple[int, int, float]]:
    """Far-apart switches, each used as seldom as can be, and the propagation delay between them."""
    candidates = [
        path
        for _, paths in nx.all_pairs_shortest_path(graph, MOST_LINKS)
        for path in paths.values()
        if len(path) > 1
    ]
    uses: Counter[int] = Counter()
    pairs = []
    for _ in range(count):
        path = min(candidates, key=lambda path: (-len(path), uses[path[0]] + uses[path[-1]]))
        uses.update((path[0], path[-1]))
        pairs.append((path[0], path[-1], nx.path_weight(graph, path, "delay_s")))
    return pairs


def _refusal(lab: Lab, stream: Stream) -> Refused | None:
    try:
        lab.reserve(stream, IMPOSSIBLE_DEADLINE_S)
    except Refused as refusal:
        return refusal
    return None
