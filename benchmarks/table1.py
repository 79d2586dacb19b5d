"""Table 1 of the paper, regenerated: `python -m benchmarks.table1`. Prints Markdown.

An instance is a network, a flow and a fixed minimum rate. The Lagrangian dual and the exact method
solve every instance. SCIP stands in for CPLEX on a sample: the first few feasible and the first
few infeasible flows of each row.
"""

import argparse
import math
import statistics
import timeit
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import topologies
from benchmarks.datasets import DATA, recipe_graph, skip_without_data
from benchmarks.misocp import Answer, solve_misocp
from dcr_core import Dual, Flow, Network, lagrangian_dual, solve, warm_up

PUBLISHED = ("abilene", "atlanta")
RECIPE_FLOWS = {
    "Cogentco": 1000,
    "Colt": 1000,
    "Garr199904": 506,
    "Garr200109": 462,
    "waxman:100": 664,
}
# Feasible and infeasible flows per row for SCIP, which needs seconds for each on a large network.
SAMPLES = {
    "abilene": (31, 31),
    "atlanta": (45, 45),
    "Cogentco": (2, 4),
    "Colt": (2, 4),
    "Garr199904": (4, 20),
    "Garr200109": (4, 20),
    "waxman:100": (2, 4),
}
FINISHED = ("optimal", "infeasible")
ALPHAS = [step / 10 for step in range(10)]
COLUMNS = ("α", "%f", "gapL", "gapC", "gapH", "tL", "tC", "tE", "%uL", "%uC", "tL", "tC", "tE")  # noqa: RUF001
SMALLEST_GAP = 1e-6
# SCIP may break each constraint by 1e-6, which a nearly rigid deadline magnifies in the cost.
SCIP_AGREEMENT = 1e-3


@dataclass
class Instance:
    flow: Flow
    min_rate_bps: float
    optimum: float  # infinite where infeasible
    dual: Dual
    dual_seconds: float
    relaxed: Answer | None = None
    integer: Answer | None = None

    def gap(self, value: float) -> float:
        return abs(value - self.optimum) / self.optimum


class Row(NamedTuple):
    cells: list[str]
    sampled: list[Instance]


@cache
def load_instances(name: str) -> tuple[Network, list[Flow]]:
    if name in PUBLISHED:
        graph = topologies.load(DATA / "dcr" / f"{name}.nod")
        return topologies.to_network(graph), graph.graph["flows"]
    graph = recipe_graph(name)
    return topologies.to_network(graph), topologies.workload(graph, RECIPE_FLOWS[name], seed=0)


def optimum(network: Network, flow: Flow, min_rate_bps: float) -> float:
    """With the minimum rate fixed, the burst's delay is a constant to take off the deadline."""
    deadline_s = flow.deadline_s - flow.burst_bits / min_rate_bps
    if deadline_s <= 0:
        return math.inf
    result = solve(
        network, replace(flow, rate_bps=min_rate_bps, burst_bits=0, deadline_s=deadline_s)
    )
    if result.status not in ("optimal", "infeasible"):
        raise RuntimeError(f"the exact method did not prove {flow} at {min_rate_bps}")
    return result.cost


def solve_row(network: Network, flows: list[Flow], alpha: float) -> Iterator[Instance]:
    widest_bps = float(network.capacity_bps.max())
    for flow in flows:
        min_rate_bps = flow.rate_bps + alpha * (widest_bps - flow.rate_bps)
        dual = partial(lagrangian_dual, network, flow, min_rate_bps=min_rate_bps)
        seconds = statistics.median(timeit.repeat(dual, number=1, repeat=3))
        yield Instance(flow, min_rate_bps, optimum(network, flow, min_rate_bps), dual(), seconds)


def add_scip(network: Network, instance: Instance, time_limit_s: float) -> None:
    instance.relaxed, instance.integer = (
        solve_misocp(
            network,
            instance.flow,
            min_rate_bps=instance.min_rate_bps,
            relax=relax,
            time_limit_s=time_limit_s,
        )
        for relax in (True, False)
    )


def cells(feasible: list[Instance], infeasible: list[Instance]) -> list[str]:
    return [
        str(100 * len(feasible) // (len(feasible) + len(infeasible))),  # rounded down in the paper
        _gap(one.gap(one.dual.lower_bound) for one in feasible),
        _gap(one.gap(one.relaxed.lower_bound) for one in feasible if one.relaxed),
        _gap(one.gap(one.dual.cost) for one in feasible),
        *_times(feasible),
        _percent([one.dual.status == "infeasible" for one in infeasible]),
        _percent([one.relaxed.status == "infeasible" for one in infeasible if one.relaxed]),
        *_times(infeasible),
    ]


def _percent(hits: list[bool]) -> str:
    """To the nearest, as in the paper, but 100 only for all."""
    if not hits:
        return "-"
    return "100" if all(hits) else str(min(99, round(100 * statistics.fmean(hits))))


def _gap(gaps: Iterable[float]) -> str:
    if not (values := list(gaps)):
        return "-"
    mean = statistics.fmean(values)
    return f"{mean:.1e}" if mean >= SMALLEST_GAP else ""


def _times(group: list[Instance]) -> list[str]:
    columns = (
        [one.dual_seconds for one in group],
        [one.relaxed.seconds for one in group if one.relaxed],
        [one.integer.seconds for one in group if one.integer],
    )
    return [_milliseconds(statistics.fmean(seconds)) if seconds else "-" for seconds in columns]


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{1e3 * seconds:.2g}'):g}"


def measure_row(name: str, sample: tuple[int, int], time_limit_s: float, alpha: float) -> Row:
    network, flows = load_instances(name)
    row = list(solve_row(network, flows, alpha))
    feasible = [one for one in row if one.optimum < math.inf]
    infeasible = [one for one in row if one.optimum == math.inf]
    sampled = feasible[: sample[0]] + infeasible[: sample[1]]
    for instance in sampled:
        add_scip(network, instance, time_limit_s)
    return Row(cells(feasible, infeasible), sampled)


def print_block(name: str, sample: tuple[int, int], rows: Iterable[Row]) -> bool:
    """One network's rows. False if SCIP contradicts the exact method."""
    network, flows = load_instances(name)
    origin = "published instance" if name in PUBLISHED else "recipe"
    print(f"### {name} ({origin})\n")
    print(f"| {' | '.join(COLUMNS)} |\n|{' ---: |' * len(COLUMNS)}")
    sampled: list[Instance] = []
    for alpha, row in zip(ALPHAS, rows, strict=True):
        sampled += row.sampled
        print(f"| {alpha:.1f} | {' | '.join(row.cells)} |", flush=True)
    agreed = [
        math.isclose(one.integer.cost, one.optimum, rel_tol=SCIP_AGREEMENT)
        for one in sampled
        if one.integer and one.integer.status in FINISHED
    ]
    relaxed = sum(one.relaxed.status in FINISHED for one in sampled if one.relaxed)
    print(
        f"\n{len(network.nodes)} nodes, {len(network.arcs)} arcs, {len(flows)} flows. SCIP took up"
        f" to {sample[0]} feasible and {sample[1]} infeasible flows a row, {len(sampled)} in all."
        f"\nIt finished {relaxed} relaxations and {len(agreed)} integer programs, and agreed with"
        f" the exact method on {sum(agreed)}.\n"
    )
    return all(agreed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=SAMPLES, default=list(SAMPLES))
    parser.add_argument(
        "--sample",
        nargs=2,
        type=int,
        metavar=("FEASIBLE", "INFEASIBLE"),
        help="flows per row for SCIP (default: by the network's size)",
    )
    parser.add_argument("--time-limit", type=float, default=10, help="seconds per SCIP run")
    parser.add_argument("--jobs", type=int, default=1, help="rows to work on at once")
    args = parser.parse_args()
    skip_without_data()
    agreed = []
    with ProcessPoolExecutor(args.jobs, initializer=warm_up) as pool:
        for name in args.networks:
            sample = args.sample or SAMPLES[name]
            rows = pool.map(partial(measure_row, name, sample, args.time_limit), ALPHAS)
            agreed.append(print_block(name, sample, rows))
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
