"""Table 1 of the paper, regenerated: `python -m benchmarks.table1`. Prints Markdown.

An instance is a network, a flow and a fixed minimum rate. The Lagrangian dual and the exact method
solve every instance. SCIP stands in for CPLEX on a sample: the first few feasible and the first
few infeasible flows of each row.
"""

import argparse
import math
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter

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
        start = perf_counter()
        dual = lagrangian_dual(network, flow, min_rate_bps=min_rate_bps)
        seconds = perf_counter() - start
        yield Instance(flow, min_rate_bps, optimum(network, flow, min_rate_bps), dual, seconds)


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
        _percent([True] * len(feasible) + [False] * len(infeasible)),
        _gap(one.gap(one.dual.lower_bound) for one in feasible),
        _gap(one.gap(one.relaxed.lower_bound) for one in feasible if one.relaxed),
        _gap(one.gap(one.dual.cost) for one in feasible),
        *_times(feasible),
        _percent([one.dual.status == "infeasible" for one in infeasible]),
        _percent([one.relaxed.status == "infeasible" for one in infeasible if one.relaxed]),
        *_times(infeasible),
    ]


def _percent(hits: list[bool]) -> str:
    """Rounded down, as in the paper."""
    return str(100 * sum(hits) // len(hits)) if hits else "-"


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
    return [f"{1e3 * statistics.fmean(seconds):.3g}" if seconds else "-" for seconds in columns]


def print_block(name: str, sample: int, time_limit_s: float) -> bool:
    """One network's rows. False if SCIP contradicts the exact method."""
    network, flows = load_instances(name)
    origin = "published instance" if name in PUBLISHED else "recipe"
    print(f"### {name} ({origin})\n")
    print(f"| {' | '.join(COLUMNS)} |\n|{' ---: |' * len(COLUMNS)}")
    sampled: list[Instance] = []
    for alpha in ALPHAS:
        row = list(solve_row(network, flows, alpha))
        feasible = [one for one in row if one.optimum < math.inf]
        infeasible = [one for one in row if one.optimum == math.inf]
        for instance in feasible[:sample] + infeasible[:sample]:
            add_scip(network, instance, time_limit_s)
            sampled.append(instance)
        print(f"| {alpha:.1f} | {' | '.join(cells(feasible, infeasible))} |", flush=True)
    finished = [
        math.isclose(one.integer.cost, one.optimum, rel_tol=SCIP_AGREEMENT)
        for one in sampled
        if one.integer and one.integer.status in ("optimal", "infeasible")
    ]
    relaxed = sum(one.relaxed.status in ("optimal", "infeasible") for one in sampled if one.relaxed)
    print(
        f"\n{len(network.nodes)} nodes, {len(network.arcs)} arcs, {len(flows)} flows."
        f" Of {len(sampled)} sampled instances SCIP finished {relaxed} relaxations and"
        f" {len(finished)} integer programs, and agreed with the exact method on {sum(finished)}.\n"
    )
    return all(finished)


def main() -> int:
    names = [*PUBLISHED, *RECIPE_FLOWS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", choices=names, default=names)
    parser.add_argument("--sample", type=int, default=2, help="flows of each kind per row for SCIP")
    parser.add_argument("--time-limit", type=float, default=10, help="seconds per SCIP run")
    args = parser.parse_args()
    skip_without_data()
    warm_up()
    agreed = [print_block(name, args.sample, args.time_limit) for name in args.networks]
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    raise SystemExit(main())
