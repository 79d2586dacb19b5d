"""From what a source says to a complete network.

Every reader and generator fills in a `Draft` with only what it knows. `Draft.finish` is the one
place that supplies missing speeds and delays, and it writes down each rule that it applied.
"""

import math
import re
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import networkx as nx

from dcr_core.units import format_rate, format_time

MAX_NODES = 50_000
MAX_LINKS = 200_000
MTU_BITS = 12_000.0
PAPER_SPEEDS_BPS = (1e9, 10e9, 40e9)
FIBRE_DELAY_S_PER_KM = 5e-6
DEFAULT_DELAY_S = 5e-6
EARTH_RADIUS_KM = 6371.0
# Where betweenness passes from one speed to the next, as a share of its range: the midpoints
# between 1, 10 and 40 on a scale that runs half a step past either end, from -3.5 to 55.
_TIER_BOUNDARIES = (9 / 58.5, 28.5 / 58.5)
_EXACT_BETWEENNESS_NODES = 1000
_SAMPLED_SOURCES = 32

Node = int | str


class Link(NamedTuple):
    """`values` holds whichever of speed_bps, capacity_bps, delay_s, cost and length_km is known."""

    tail: Node
    head: Node
    values: dict[str, float]
    one_way: bool = False


def node_id(name: object) -> Node:
    """Formats disagree on whether 7 is a number or text; here it is always a number."""
    text = str(name).strip()
    return int(text) if re.fullmatch(r"0|[1-9][0-9]{0,17}", text) else text


def check_size(name: str, nodes: int, links: int) -> None:
    if nodes > MAX_NODES or links > MAX_LINKS:
        raise ValueError(f"{name}: over the limit of {MAX_NODES:,} nodes and {MAX_LINKS:,} links")


@dataclass
class Draft:
    """A network that may lack speeds and delays. `geographic`: `pos` is (longitude, latitude)."""

    name: str
    geographic: bool = False
    mtu_bits: float = MTU_BITS
    nodes: dict[Node, dict[str, Any]] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add_node(
        self,
        node: Node,
        label: str | None = None,
        pos: tuple[float, float] | None = None,
        delay_s: float = 0.0,
    ) -> None:
        self.nodes[node] = {"label": label or str(node), "delay_s": delay_s}
        if pos is not None:
            self.nodes[node]["pos"] = pos

    def add_link(
        self, tail: Node, head: Node, one_way: bool = False, **values: float | None
    ) -> None:
        known = {name: value for name, value in values.items() if value is not None}
        self.links.append(Link(tail, head, known, one_way))

    def finish(self) -> nx.MultiDiGraph:
        """The complete network. The two arcs of a two-way link share their key."""
        check_size(self.name, len(self.nodes), len(self.links))
        if not self.nodes:
            raise ValueError(f"{self.name}: the network has no nodes")
        self._drop_loops()
        self._fill_speeds()
        self._fill_delays()
        graph = nx.MultiDiGraph(name=self.name, notes=self.notes, mtu_bits=self.mtu_bits)
        graph.add_nodes_from(self.nodes.items())
        keys: Counter[frozenset[Node]] = Counter()
        for tail, head, values, one_way in self.links:
            ends = frozenset((tail, head))
            graph.add_edge(tail, head, keys[ends], **values)
            if not one_way:
                graph.add_edge(head, tail, keys[ends], **values)
            keys[ends] += 1
        if (parts := nx.number_weakly_connected_components(graph)) > 1:
            self.notes.append(f"The network is in {parts} parts with no link between them.")
        return graph

    def _drop_loops(self) -> None:
        links = [link for link in self.links if link.tail != link.head]
        if loops := len(self.links) - len(links):
            self.notes.append(f"Links from a node to itself were left out: {loops}.")
        self.links = links

    def _fill_speeds(self) -> None:
        missing = self._lacking("speed_bps")
        if not missing:
            return
        given = [link.values["speed_bps"] for link in self.links if "speed_bps" in link.values]
        speeds = (
            (min(given), statistics.median_low(given), max(given)) if given else PAPER_SPEEDS_BPS
        )
        returns = [(link.head, link.tail) for link in self.links if not link.one_way]
        tiers = betweenness_tiers([(link.tail, link.head) for link in self.links] + returns)
        for link in missing:
            speed = speeds[tiers[link.tail, link.head]]
            link.values["speed_bps"] = max(speed, link.values.get("capacity_bps", 0.0))
        slow, middle, fast = map(format_rate, speeds)
        rule = f"{slow}, {middle} or {fast} by its edge betweenness"
        if given:
            rule = f"{rule} (the slowest, median and fastest speed given)"
        if slow == fast:
            rule = f"{slow}, the only speed given"
        self._note(missing, f"no speed: each got {rule}")

    def _fill_delays(self) -> None:
        measured = []
        for link in self._lacking("delay_s"):
            if (length_km := self._length_km(link)) is not None:
                link.values["delay_s"] = length_km * FIBRE_DELAY_S_PER_KM
                measured.append(link)
        per_km = format_time(FIBRE_DELAY_S_PER_KM)
        self._note(measured, f"no delay: each got {per_km} per km of its length, as in fibre")
        unmeasured = self._lacking("delay_s")
        known = [link.values["delay_s"] for link in self.links if "delay_s" in link.values]
        delay_s = statistics.median(known) if known else DEFAULT_DELAY_S
        for link in unmeasured:
            link.values["delay_s"] = delay_s
        origin = "the median of the other links" if known else "1 km of fibre"
        self._note(unmeasured, f"no delay and no length: each got {format_time(delay_s)}, {origin}")

    def _length_km(self, link: Link) -> float | None:
        if "length_km" in link.values:
            return link.values["length_km"]
        start, end = self.nodes[link.tail].get("pos"), self.nodes[link.head].get("pos")
        return _great_circle_km(start, end) if self.geographic and start and end else None

    def _lacking(self, name: str) -> list[Link]:
        return [link for link in self.links if name not in link.values]

    def _note(self, links: list[Link], rule: str) -> None:
        if links:
            self.notes.append(f"{len(links)} of {len(self.links)} links had {rule}.")


def betweenness_tiers(arcs: Iterable[tuple[Node, Node]]) -> dict[tuple[Node, Node], int]:
    """0, 1 or 2 for each arc, the same both ways; 1 where all arcs are alike."""
    graph = nx.DiGraph()
    graph.add_edges_from(arcs)
    sample = _SAMPLED_SOURCES if len(graph) > _EXACT_BETWEENNESS_NODES else None
    one_way = nx.edge_betweenness_centrality(graph, k=sample, seed=0)
    betweenness = {arc: max(value, one_way.get(arc[::-1], 0)) for arc, value in one_way.items()}
    low, high = min(betweenness.values(), default=0), max(betweenness.values(), default=0)
    tiers = {}
    for arc, value in betweenness.items():
        share = _TIER_BOUNDARIES[1] if math.isclose(low, high) else (value - low) / (high - low)
        tiers[arc] = sum(share > edge for edge in _TIER_BOUNDARIES)
    return tiers


def _great_circle_km(start: tuple[float, float], end: tuple[float, float]) -> float:
    lon1, lat1, lon2, lat2 = map(math.radians, (*start, *end))
    haversine = (
        math.sin((lat2 - lat1) / 2) ** 2
        + math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))
