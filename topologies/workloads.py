"""Seeded workloads, and the network parameters that go with them, from section 5 of the paper."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

import dcr_core
from topologies.draft import MTU_BITS, PAPER_SPEEDS_BPS, betweenness_tiers

if TYPE_CHECKING:
    from dcr_core import Flow, Network

BURST_FRAMES = 3
TIGHTNESS = 0.2
# The published instances have rates of 0.8 +- 0.05 Gbit/s where the slowest link is 1 Gbit/s.
RATE_SHARE = 0.8
RATE_VARIATION = 0.05 / 0.8
_MAX_MISSES = 10_000


def to_network(graph: nx.Graph) -> Network:
    """The solver's form of a loaded graph, with the MTU that its source gave, else 1500 bytes."""
    return dcr_core.Network.from_networkx(graph, mtu_bits=graph.graph.get("mtu_bits", MTU_BITS))


def with_paper_parameters(graph: nx.MultiDiGraph) -> nx.MultiDiGraph:
    """The same shape with the paper's speeds and delays, and parallel links merged.

    A link's delay is the time it takes to send one frame; a node's is that of its first link.
    """
    result = nx.MultiDiGraph(name=graph.name, mtu_bits=MTU_BITS)
    result.graph["notes"] = [
        "Parallel links were merged, speeds set to 1, 10 or 40 Gbit/s by edge betweenness, and"
        " link and node delays to the time of one 1500-byte frame, as in the paper."
    ]
    result.add_nodes_from(graph.nodes(data=True))
    for arc, tier in betweenness_tiers(graph.edges()).items():
        speed_bps = PAPER_SPEEDS_BPS[tier]
        result.add_edge(*arc, speed_bps=speed_bps, delay_s=MTU_BITS / speed_bps)
    for node, data in result.nodes(data=True):
        delays = (delay_s for _, _, delay_s in result.out_edges(node, data="delay_s"))
        data["delay_s"] = next(delays, 0.0)
    return result


def workload(
    graph: nx.Graph,
    count: int,
    seed: int = 0,
    *,
    rate_bps: float | None = None,
    tightness: float = TIGHTNESS,
    feasible_for: str = "exact",
) -> list[Flow]:
    """`count` flows between random nodes, each of which fits the empty network.

    Rates are lognormal around `rate_bps`, by default 80% of the smallest capacity. Deadlines are
    uniform over the first `tightness` of the way from the tightest that the method
    `feasible_for` can meet to the one that the flow's own rate meets.
    """
    network = to_network(graph)
    if not network.capacity_bps.any():
        raise ValueError(f"{graph.name or 'the network'} has no link to carry a flow")
    if rate_bps is None:
        rate_bps = RATE_SHARE * network.capacity_bps[network.capacity_bps > 0].min()
    if not 0 < rate_bps < math.inf:
        raise ValueError(f"rate_bps must be above zero, not {rate_bps}")
    if not 0 <= tightness < math.inf:
        raise ValueError(f"tightness must be zero or more, not {tightness}")
    if count < 0 or seed < 0:
        raise ValueError(f"count and seed cannot be negative, and are {count} and {seed}")
    random = np.random.default_rng(seed)
    flows = []
    for flow, tightest, loosest in islice(_routable(network, random, rate_bps), count):
        if feasible_for != "exact":
            tightest = dcr_core.solve(network, flow, feasible_for).best_deadline_s or tightest
        deadline_s = tightest + random.uniform(0, tightness) * max(0.0, loosest - tightest)
        flows.append(dataclasses.replace(flow, deadline_s=deadline_s))
    return flows


def _routable(
    network: Network, random: np.random.Generator, rate_bps: float
) -> Iterator[tuple[Flow, float, float]]:
    """Random flows that some path has room for, each with its range of deadlines."""
    nodes, burst_bits = network.nodes, BURST_FRAMES * network.mtu_bits
    sigma = math.sqrt(math.log1p(RATE_VARIATION**2))
    misses = 0
    while misses < _MAX_MISSES:
        src, dst = random.choice(len(nodes), size=2, replace=False)
        rate = float(rate_bps * random.lognormal(-(sigma**2) / 2, sigma))
        flow = dcr_core.Flow(nodes[src], nodes[dst], rate, burst_bits, deadline_s=1.0)
        deadlines = dcr_core.deadline_range(network, flow)
        misses = 0 if deadlines else misses + 1
        if deadlines:
            yield flow, *deadlines
    raise ValueError(f"no path can carry flows of about {rate_bps:g} bit/s; choose a lower rate")
