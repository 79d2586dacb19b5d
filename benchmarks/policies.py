"""The simulator's two targets: `python -m benchmarks.policies [--only PART...]`.

speed     100,000 arrivals on Cogentco take at most twice the time of the solves, in flat memory.
blocking  Where shortest path with equal rates blocks 10%, the best strategy blocks at most 5%.

Exits 1 if a target is missed.
"""

import argparse
import resource
import statistics
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import networkx as nx

import dcr_core
import topologies
from benchmarks.datasets import recipe_graph, skip_without_data
from dcr_cli.simulate import DEFAULT_STRATEGIES, FLOW_POOL
from dcr_core import Flow, Network, Result, solve, warm_up
from dcr_core.policies import DEFAULT_POLICY
from dcr_core.simulator import Strategy, find_load, simulate

NETWORKS = ("sndlib/abilene", "Garr200109", "Colt", "Cogentco")
# Under the recipe itself, shortest path blocks more than 10% at any load. The target is therefore
# judged on the nearest workload where its load exists; the other two show how much that matters.
JUDGED = "reachable"
WORKLOADS: dict[str, dict[str, Any]] = {
    JUDGED: {"feasible_for": "shortest"},
    "small-flows": {"feasible_for": "shortest", "rate_bps": 1e8},
    "recipe": {},
}
BASELINE = "shortest"
BLOCKING = 0.1
SPEED_ARRIVALS = 100_000
FLAT_MEMORY_MB = 1.0


def resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


class Stopwatch:
    """Stands in for `solve`, adding up its time. Its own overhead counts against the simulator."""

    def __init__(self) -> None:
        self.calls = 0
        self.seconds = 0.0
        self.memory_mb: list[float] = []

    def __call__(self, *args: Any, **kwargs: Any) -> Result:
        start = perf_counter()
        result = solve(*args, **kwargs)
        self.seconds += perf_counter() - start
        self.calls += 1
        if self.calls % 10_000 == 0:
            self.memory_mb.append(resident_mb())
        return result


def speed() -> bool:
    graph = recipe_graph("Cogentco")
    network, flows = topologies.to_network(graph), topologies.workload(graph, FLOW_POOL)
    strategy = Strategy("exact", DEFAULT_POLICY)
    load = find_load(network, flows, strategy, blocking=BLOCKING, arrivals=2000)
    assert load is not None
    with mock.patch.object(dcr_core, "solve", Stopwatch()) as solves:
        start = perf_counter()
        simulate(network, flows, strategy, load=load, arrivals=SPEED_ARRIVALS)
        seconds = perf_counter() - start
    ratio, growth_mb = seconds / solves.seconds, max(solves.memory_mb) - solves.memory_mb[0]
    met = ratio <= 2 and growth_mb < FLAT_MEMORY_MB
    print(
        f"{SPEED_ARRIVALS:,} arrivals on Cogentco at {load:.2g} erlangs took {seconds:.1f} s, and"
        f" their solves {solves.seconds:.1f} s: {ratio:.2f} times (target 2). Memory was"
        f" {solves.memory_mb[0]:.0f} MB after the first tenth and grew by {growth_mb:.1f} MB."
        f" Target {'met' if met else 'MISSED'}.\n"
    )
    return met


def bridges_alone(graph: nx.MultiDiGraph, flows: list[Flow]) -> tuple[Network, list[Flow]]:
    """What routing cannot help: only links with no way around are finite, and deadlines are lax."""
    bridges = {frozenset(link) for link in nx.bridges(nx.Graph(graph))}
    roomy = graph.copy()
    for tail, head, data in roomy.edges(data=True):
        if frozenset((tail, head)) not in bridges:
            data["speed_bps"] = 1e15
    return topologies.to_network(roomy), [replace(flow, deadline_s=1.0) for flow in flows]


def compare(name: str, workload: str, arrivals: int) -> dict[str, float]:
    """Print one row, and return the share blocked by each strategy."""
    graph = recipe_graph(name)
    network = topologies.to_network(graph)
    flows = topologies.workload(graph, FLOW_POOL, **WORKLOADS[workload])
    search = partial(find_load, network, flows, blocking=BLOCKING, arrivals=arrivals)
    load = search(Strategy(BASELINE)) or search(Strategy("exact"))
    assert load is not None
    runs = {
        text: simulate(network, flows, Strategy.parse(text), load=load, arrivals=arrivals)
        for text in DEFAULT_STRATEGIES
    }
    floor = simulate(*bridges_alone(graph, flows), Strategy(), load=load, arrivals=arrivals)
    cells = (
        f"{100 * run.blocking:.1f} ± {50 * (run.high - run.low):.1f}"
        for run in (*runs.values(), floor)
    )
    print(f"| {name} | {load:.2g} | {' | '.join(cells)} |", flush=True)
    return {text: run.blocking for text, run in runs.items()}


def blocking(workload: str, arrivals: int) -> float:
    """Print one table, and return the best strategy's blocking over the baseline's."""
    columns = ("Network", "Erlangs", *DEFAULT_STRATEGIES, "Bridges alone")
    print(f"Percent blocked, on the {workload} workload\n")
    print(f"| {' | '.join(columns)} |\n| --- |{' ---: |' * (len(columns) - 1)}")
    rows = [compare(name, workload, arrivals) for name in NETWORKS]
    means = {text: statistics.fmean(row[text] for row in rows) for text in DEFAULT_STRATEGIES}
    print(f"| Mean | | {' | '.join(f'{100 * mean:.2f}' for mean in means.values())} | |")
    best = min(means, key=means.__getitem__)
    ratio = means[best] / means[BASELINE]
    print(f"\n{best} is best, and blocks {ratio:.2f} times as many flows as {BASELINE}.\n")
    return ratio


def main() -> int:
    parser = argparse.ArgumentParser(description="Measure the simulator's two targets.")
    parts = ("speed", *WORKLOADS)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--arrivals", type=int, default=20_000, help="per cell of the tables")
    args = parser.parse_args()
    skip_without_data()
    warm_up()
    met = "speed" not in args.only or speed()
    ratios = {name: blocking(name, args.arrivals) for name in WORKLOADS if name in args.only}
    if (ratio := ratios.get(JUDGED)) is not None:
        print(f"On {JUDGED}: {ratio:.2f}. Target of 0.5 {'met' if ratio <= 0.5 else 'MISSED'}.")
        met = met and ratio <= 0.5
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
