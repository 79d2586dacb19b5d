"""The exact solver's speed and memory against its targets, through the public `solve`.

    python -m benchmarks.solver_speed [PART ...]

Every speed is a ratio to something timed in the same run: SCIP on the same flows, or one SciPy
Dijkstra tree on the same graph. Exits 1 if a target is missed or an answer is not proved.
"""

import argparse
import json
import math
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import topologies
from benchmarks.datasets import DATA, recipe_graph, skip_without_data
from dcr_core import Flow, Network, Result, solve, warm_up

REPEATS = 3
MOST_TREES = 20
MOST_MB = 500
BACKBONES = ("Cogentco", "Colt", "Kdl", "waxman:100")
LARGE = ("grid:30x30", "fattree:16", "waxman:10000")
# The share of the way from the tightest deadline to the loosest that deadlines are drawn from.
TIGHTNESS = {"paper": 0.2, "uneven": 0.2, "uneven, tight": 0.01, "opposed": 1.0}


@dataclass(frozen=True)
class Row:
    work: str
    target: str
    measured: str
    met: bool
    detail: str = ""


def instance(name: str, variant: str, count: int) -> tuple[Network, list[Flow]]:
    """A network with seeded flows by the paper's recipe; abilene is the paper's own instance."""
    if name == "abilene":
        graph = topologies.load(DATA / "dcr" / "abilene.nod")
        return topologies.to_network(graph), graph.graph["flows"]
    graph = recipe_graph(name) if name in BACKBONES else topologies.load(name)
    rate_bps = 0.08 * min(speed for _, _, speed in graph.edges(data="speed_bps"))
    if variant != "paper":
        _make_uneven(graph, opposed=variant == "opposed")
    elif name in BACKBONES:
        rate_bps *= 10  # the paper's 0.8 Gbit/s
    flows = topologies.workload(graph, count, rate_bps=rate_bps, tightness=TIGHTNESS[variant])
    return topologies.to_network(graph), flows


def _make_uneven(graph: nx.MultiDiGraph, opposed: bool) -> None:
    """Each arc gets its own cost, from 1 to 10, and has 10% to 100% of its speed free.

    With `opposed`, the cheaper an arc the slower it is: the hard case of constrained paths.
    """
    random = np.random.default_rng(0)
    for _, _, arc in graph.edges(data=True):
        arc["cost"] = random.uniform(1, 10)
        arc["capacity_bps"] = random.uniform(0.1, 1) * arc["speed_bps"]
        if opposed:
            arc["delay_s"] = 1e-3 / arc["cost"]


def seconds_each(calls: Sequence[Callable[[], object]]) -> np.ndarray:
    """Each call's median over a few passes. Passes, so that no call finds its own data cached."""
    times = np.empty((REPEATS, len(calls)))
    for repeat, index in np.ndindex(times.shape):
        start = perf_counter()
        calls[index]()
        times[repeat, index] = perf_counter() - start
    return np.median(times, axis=0)


def time_solves(network: Network, flows: list[Flow]) -> tuple[np.ndarray, list[Result]]:
    results = [solve(network, flow) for flow in flows]
    return seconds_each([partial(solve, network, flow) for flow in flows]), results


def tree_seconds(network: Network, flows: list[Flow]) -> float:
    """The median time of a SciPy Dijkstra tree from a flow's source, the matrix made beforehand."""
    index = network.layout.index
    ends = tuple(np.array([index[arc[end]] for arc in network.arcs], np.int32) for end in (0, 1))
    matrix = csr_array((network.fixed_delay_s, ends), shape=(len(index), len(index)))
    calls = [partial(dijkstra, matrix, indices=index[flow.src]) for flow in flows[:100]]
    return float(np.median(seconds_each(calls)))


def against_scip(name: str, count: int, times_faster: int) -> Row:
    from benchmarks.misocp import solve_misocp  # here, to keep SCIP out of the memory figure

    network, flows = instance(name, "paper", count)
    seconds, results = time_solves(network, flows)
    answers = [solve_misocp(network, flow) for flow in flows]
    # SCIP may overrun the deadline by its tolerance, which buys more than 1e-6 of the cost.
    agreed = sum(
        math.isclose(result.cost, answer.cost, rel_tol=1e-4)
        for result, answer in zip(results, answers, strict=True)
    )
    ours, theirs = np.median(seconds), np.median([answer.seconds for answer in answers])
    return Row(
        f"{name}, median flow",
        f"{times_faster:,} x SCIP",
        f"{theirs / ours:,.0f} x",
        bool(theirs / ours >= times_faster and agreed == len(flows)),
        f"{ours * 1e6:.1f} us, SCIP {theirs * 1e3:.1f} ms; {agreed}/{len(flows)} costs agree",
    )


def against_tree(name: str, variant: str, count: int, percentile: int) -> Row:
    network, flows = instance(name, variant, count)
    seconds, results = time_solves(network, flows)
    tree = tree_seconds(network, flows)
    proved = sum(result.status in ("optimal", "infeasible") for result in results)
    trees = np.percentile(seconds, percentile) / tree
    median, p99, worst = np.percentile(seconds, [50, 99, 100]) * 1e6
    return Row(
        f"{name}, {variant}",
        f"p{percentile} <= {MOST_TREES} trees",
        f"{trees:.2f} trees",
        bool(trees <= MOST_TREES and proved == len(flows)),
        f"p50 {median:.0f} us, p99 {p99:.0f} us, worst {worst:.0f} us, tree {tree * 1e6:.0f} us; "
        f"{proved}/{len(flows)} proved",
    )


def scip_rows() -> Iterator[Row]:
    yield against_scip("abilene", 31, 300)
    yield against_scip("Cogentco", 15, 5000)


def backbone_rows() -> Iterator[Row]:
    for name in BACKBONES:
        for variant in TIGHTNESS:
            yield against_tree(name, variant, 1000, 99)


def large_rows() -> Iterator[Row]:
    for name in LARGE:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
            yield from fresh_process.submit(_large_network_rows, name).result()


def _large_network_rows(name: str) -> list[Row]:
    warm_up()
    rows = [against_tree(name, variant, 100, 50) for variant in TIGHTNESS]
    # Not getrusage, whose peak carries over from the parent process.
    peak_kib = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    peak_mb = int(peak_kib) * 1024 / 1e6
    memory = (f"{name}, memory", f"< {MOST_MB} MB", f"{peak_mb:.0f} MB")
    return [*rows, Row(*memory, peak_mb < MOST_MB, "peak resident size of the whole process")]


def start_rows() -> Iterator[Row]:
    _, imports = _python("-X", "importtime", "-m", "dcr_cli", "--help")
    loaded = "numba" in {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    with TemporaryDirectory() as cache:
        script = "import dcr_core; dcr_core.warm_up()"
        cold, warm = (_python("-c", script, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
    detail = f"a process that solves starts in {warm:.1f} s; the first, compiling, in {cold:.1f} s"
    yield Row("dcr --help", "no Numba", "Numba" if loaded else "no Numba", not loaded, detail)


def _python(*arguments: str, **environment: str) -> tuple[float, str]:
    """Wall time and standard error of a fresh interpreter."""
    start, command = perf_counter(), [sys.executable, *arguments]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )
    return perf_counter() - start, done.stderr


PARTS = {"large": large_rows, "backbones": backbone_rows, "scip": scip_rows, "start": start_rows}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default all")
    parser.add_argument("--json", action="store_true", help="one JSON object a row")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; the parts are {', '.join(PARTS)}")
    skip_without_data()
    warm_up()
    line = "{:<29} {:<16} {:>11}  {:<7} {}".format
    if not args.json:
        print(line("work", "target", "measured", "", "").rstrip())
    all_met = True
    for part in args.parts or PARTS:
        for row in PARTS[part]():
            all_met &= row.met
            verdict = "met" if row.met else "MISSED"
            text = line(row.work, row.target, row.measured, verdict, row.detail)
            print(json.dumps(asdict(row)) if args.json else text, flush=True)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
