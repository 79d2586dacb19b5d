"""A lab as data: which switches and cables a graph becomes, before anything starts.

The graph's n-th node is switch `sN` with dpid N, and host `hN` hangs on its port 1. Opposite arcs
pair up into cables, each direction with its own speed and delay.
"""

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import Any

import networkx as nx

from dcr_core.units import format_rate
from mininet_scripts.link import NO_NETEM

DEFAULT_MAX_SPEED_BPS = 20e6
MIN_SPEED_BPS = 200e3  # slower, and one frame holds up link probes for longer than they may take
MAX_SWITCHES = 1000


@dataclass(frozen=True)
class Direction:
    speed_bps: float
    delay_s: float = 0.0
    wire: bool = False


@dataclass(frozen=True)
class Cable:
    """A link between the switches numbered `a` and `b`."""

    a: int
    b: int
    forward: Direction
    backward: Direction


@dataclass(frozen=True)
class Plan:
    numbers: dict[Hashable, int]
    labels: dict[int, str]
    cables: list[Cable]
    fastest_bps: float
    notes: list[str]

    def graph(self) -> nx.MultiDiGraph:
        """The network as the lab runs it, with switch numbers for nodes."""
        graph = nx.MultiDiGraph()
        graph.add_nodes_from(self.labels)
        for cable in self.cables:
            graph.add_edge(cable.a, cable.b, **asdict(cable.forward))
            graph.add_edge(cable.b, cable.a, **asdict(cable.backward))
        return graph


def plan_lab(graph: nx.Graph, max_speed_bps: float, *, delays: bool) -> Plan:
    """Lay out a graph, with all speeds scaled down until none is above `max_speed_bps`.

    With `delays`, each link carries its own delay and that of the node it leaves; else none.
    """
    if not 1 <= len(graph) <= MAX_SWITCHES:
        raise ValueError(f"a lab takes 1 to {MAX_SWITCHES} switches, not {len(graph)}")
    if not MIN_SPEED_BPS <= max_speed_bps < math.inf:
        raise ValueError(f"the top speed must be at least {format_rate(MIN_SPEED_BPS)}")
    numbers = {node: number for number, node in enumerate(graph, 1)}
    arcs = [(u, v, data) for u, v, data in graph.to_directed().edges(data=True) if u != v]
    speeds = [_speed(*arc) for arc in arcs]
    fastest = max(speeds, default=max_speed_bps)
    scale = min(1.0, max_speed_bps / fastest)

    directions: defaultdict[tuple[int, int], list[Direction]] = defaultdict(list)
    for (u, v, data), speed in zip(arcs, speeds, strict=True):
        delay_s = _delay(graph, u, data) if delays else 0.0
        scaled = max(speed * scale, MIN_SPEED_BPS)
        directions[numbers[u], numbers[v]].append(
            Direction(scaled, delay_s, bool(data.get("wire")))
        )
    cables = [
        Cable(a, b, forward or backward, backward or forward)
        for a, b in sorted({(min(pair), max(pair)) for pair in directions})
        for forward, backward in zip_longest(directions[a, b], directions[b, a])
    ]

    notes = list(graph.graph.get("notes", ()))
    if scale < 1:
        notes.append(
            f"speeds are scaled down: {format_rate(fastest)} runs at {format_rate(max_speed_bps)}"
        )
    if slow := sum(speed * scale < MIN_SPEED_BPS for speed in speeds):
        notes.append(
            f"{slow} arcs are raised to the lab's least speed, {format_rate(MIN_SPEED_BPS)}"
        )
    if not delays and any(_delay(graph, u, data) for u, _, data in arcs):
        notes.append(NO_NETEM)
    if one_way := 2 * len(cables) - len(arcs):
        notes.append(f"{one_way} one-way arcs carry both directions in the lab")
    labels = {number: str(graph.nodes[node].get("label", node)) for node, number in numbers.items()}
    return Plan(numbers, labels, cables, max(fastest * scale, MIN_SPEED_BPS), notes)


def _delay(graph: nx.Graph, tail: Hashable, data: dict[str, Any]) -> float:
    return data.get("delay_s", 0.0) + graph.nodes[tail].get("delay_s", 0.0)


def _speed(u: Hashable, v: Hashable, data: dict[str, Any]) -> float:
    speed = data.get("speed_bps")
    if speed is None or not 0 < speed < math.inf:
        raise ValueError(f"the link from {u!r} to {v!r} needs a positive speed_bps")
    return float(speed)
