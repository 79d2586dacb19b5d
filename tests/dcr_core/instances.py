"""Tiny named instances that the solver's tests share."""

import random

import networkx as nx

from dcr_core import Flow, Network

MTU = 12_000


def network_of(*arcs):
    """From (tail, head, attributes); the speed is 10 Mbit/s unless given."""
    graph = nx.MultiDiGraph()
    graph.add_edges_from((tail, head, {"speed_bps": 1e7} | data) for tail, head, data in arcs)
    return Network.from_networkx(graph, mtu_bits=MTU)


def flow_of(deadline_s, rate_bps=1e6, burst_bits=3 * MTU):
    return Flow("s", "t", rate_bps, burst_bits, deadline_s)


def two_hops(first=None, second=None):
    """With no attributes: 2.4 ms of fixed delay, and 8.4 ms in all at full capacity."""
    return network_of(("s", "a", first or {}), ("a", "t", second or {}))


def knapsack(seed, stages=30):
    """A chain with three arcs a stage, the cheaper the slower, and no room above the flow's rate.

    Returns the network, the flow, and the optimum by dynamic programming over whole milliseconds.
    """
    rng, graph, budget_ms, cheapest = random.Random(seed), nx.MultiDiGraph(), 45 * stages, {0: 0}
    for stage in range(stages):
        choices = [(ms, 1000 - 10 * ms + rng.randint(0, 15)) for ms in rng.sample(range(100), 3)]
        for ms, cost in choices:
            graph.add_edge(stage, stage + 1, speed_bps=1e9, delay_s=ms / 1e3, cost=cost)
        reached = [(t + ms, c + cost) for t, c in cheapest.items() for ms, cost in choices]
        cheapest = dict(sorted(reached, reverse=True))
    network = Network.from_networkx(graph, mtu_bits=1)
    flow = Flow(0, stages, 1e9, 1, (budget_ms + 0.5) / 1e3)
    return network, flow, 1e9 * min(c for ms, c in cheapest.items() if ms <= budget_ms)
