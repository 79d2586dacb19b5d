"""The public solvers (first version: path enumeration, for small networks)."""

import heapq
import math
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

from dcr_core.model import Flow, Network, delay_bound, quantity
from dcr_core.result import METHODS, Dual, Result, Status


def warm_up() -> None:
    """Compile or load every kernel."""


def _caps(network: Network, step: float | None) -> Any:
    return network.capacity_bps // step * step if step else network.capacity_bps


def _paths(network: Network, flow: Flow, caps: Any) -> Iterator[tuple[float, list[int]]]:
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(network.nodes)
    for i, (u, v, _) in enumerate(network.arcs):
        if caps[i] >= flow.rate_bps:
            graph.add_edge(u, v, i, weight=network.mtu_bits / caps[i] + network.fixed_delay_s[i])
    togo = nx.single_source_dijkstra_path_length(graph.reverse(), flow.dst)
    heap: Any = [(0.0, [], [flow.src])]
    while heap:
        _, path, nodes = heapq.heappop(heap)
        if nodes[-1] == flow.dst:
            yield delay_bound(network, flow, path, caps[path]), path
            continue
        for _, v, i in graph.out_edges(nodes[-1], keys=True):
            if v in togo and v not in nodes:
                longer = [*path, i]
                key = delay_bound(network, flow, longer, caps[longer]) + togo[v]
                heapq.heappush(heap, (key, longer, [*nodes, v]))


def _rates(network: Network, flow: Flow, path: list[int], caps: Any) -> Any:
    cost, caps = np.maximum(network.cost[path], 1e-30), caps[path]
    top = np.sort(cost)[::-1]
    floor = np.sqrt(
        (flow.burst_bits + network.mtu_bits * np.arange(1, len(top) + 1)) / top.cumsum()
    )
    low, high, best = 1e-30, 1e60, caps
    for _ in range(64):
        t = math.sqrt(low * high)
        least = np.clip(t * floor.min(), flow.rate_bps, caps.min())
        rates = np.clip(t * np.sqrt(network.mtu_bits / cost), least, caps)
        if delay_bound(network, flow, path, rates) <= flow.deadline_s:
            high, best = t, rates
        else:
            low = t
    return best


def tightest_deadline(network: Network, flow: Flow, method: str, step: float | None) -> Any:
    return next(_paths(network, flow, _caps(network, step)), (None,))[0]


def solve(
    network: Network, flow: Flow, method: str = "exact", time_limit_s: float | None = None,
    rate_step_bps: float | None = None,
) -> Result:  # fmt: skip
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    for name, node in (("src", flow.src), ("dst", flow.dst)):
        if node not in network.layout.index:
            raise ValueError(f"{name} {node!r} is not a node of the network")
    step = rate_step_bps and quantity("rate_step_bps", rate_step_bps)
    caps, asked = _caps(network, step), (network, flow, method, step)
    best: Any = (math.inf,)
    reason, status = "capacity", Status.OPTIMAL
    for count, (delay, path) in enumerate(_paths(network, flow, caps)):
        reason = "deadline"
        if delay > flow.deadline_s or count == 30:
            status = Status.FEASIBLE if count == 30 else status
            break
        rates = _rates(network, flow, path, caps)
        rates = np.minimum(np.ceil(rates / step) * step, caps[path]) if step else rates
        best = min(best, (float(rates @ network.cost[path]), tuple(path), tuple(rates.tolist())))
    if best[0] == math.inf:
        graph = nx.DiGraph([arc[:2] for arc in network.arcs])
        graph.add_nodes_from(network.nodes)
        reason = reason if nx.has_path(graph, flow.src, flow.dst) else "no_path"
        return Result(Status.INFEASIBLE, reason, (), (), math.inf, math.inf, math.inf, *asked)
    bound = best[0] if status == "optimal" and not step else 0.0
    delay = delay_bound(network, flow, best[1], best[2])
    return Result(status, None, best[1], best[2], best[0], bound, delay, *asked)


def lagrangian_dual(network: Network, flow: Flow, min_rate_bps: float) -> Dual:
    raise NotImplementedError


def deadline_range(network: Network, flow: Flow) -> tuple[float, float] | None:
    first = next(_paths(network, flow, network.capacity_bps), None)
    if first is None:
        return None
    return first[0], delay_bound(network, flow, first[1], [flow.rate_bps] * len(first[1]))
