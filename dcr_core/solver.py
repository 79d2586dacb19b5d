"""The public solvers: check the arguments, run a method, and say what its answer is worth."""

import math
from functools import cache
from time import monotonic

import networkx as nx
import numpy as np

from dcr_core.heuristics import first_in_time, lagrangian_search, usual_practice
from dcr_core.instance import Reservation, best_reservation, borrow, give_back, pose, round_up
from dcr_core.kernels.dual import maximise_dual
from dcr_core.kernels.memory import Problem, Work
from dcr_core.kernels.search import search
from dcr_core.kernels.trees import HOPS, find_path
from dcr_core.model import Flow, Network, delay_bound, quantity
from dcr_core.result import METHODS, Dual, Result, Status

OPTIMALITY_GAP = 1e-6


def solve(
    network: Network,
    flow: Flow,
    method: str = "exact",
    time_limit_s: float | None = None,
    rate_step_bps: float | None = None,
) -> Result:
    """The cheapest path and rates that keep the flow's deadline. Safe to call from many threads.

    After `time_limit_s` it returns the best answer so far. With `rate_step_bps`, rates are rounded
    up to multiples of it: `cost` and `delay_s` then describe the rounded rates, while `status` and
    `lower_bound` describe the search before rounding.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    stop_at = math.inf
    if time_limit_s is not None and time_limit_s != math.inf:
        time_limit_s = quantity("time_limit_s", time_limit_s, zero=True)
        warm_up()  # or compiling would use up the first call's time
        stop_at = monotonic() + time_limit_s
    if rate_step_bps is not None:
        rate_step_bps = quantity("rate_step_bps", rate_step_bps)
    problem = pose(network, flow, rate_step_bps, stop_at)
    work = borrow(problem)
    found, bound, labels = _run(problem, work, method)
    if found.arc_indices:
        status, reason = _worth(found.cost, bound), None
        if rate_step_bps is not None:
            found = _round(network, flow, problem, found, rate_step_bps)
            bound = min(bound, found.cost)  # `_round` may take a rounding error off the cost
    else:
        status, reason, bound = _refusal(problem, work, method, bound)
    give_back(work, labels)
    arc_indices, rates, cost, delay = found
    return Result(
        status, reason, arc_indices, rates, cost, bound, delay, network, flow, method, rate_step_bps
    )


def lagrangian_dual(network: Network, flow: Flow, min_rate_bps: float) -> Dual:
    """Section 4 of the paper: no rate is below `min_rate_bps`, and the burst drains at that."""
    problem, rate = pose(network, flow), quantity("min_rate_bps", min_rate_bps)
    if rate < flow.rate_bps:
        raise ValueError(f"min_rate_bps is {rate}, below the flow's rate_bps {flow.rate_bps}")
    work = borrow(problem)
    hops, cost, bound, multiplier, iterations = maximise_dual(problem, work, rate, rate)
    arc_indices, rates, _, _ = best_reservation(work, hops, cost, math.nan)
    give_back(work)
    status = _worth(cost, bound) if hops else Status.INFEASIBLE
    return Dual(status, bound, cost, multiplier, arc_indices, rates, iterations)


@cache
def warm_up() -> None:
    """Compile every kernel, or load it from disk, so that no later call has to."""
    network = Network.from_networkx(nx.Graph([(0, 1, {"speed_bps": 1e6})]))
    for method in METHODS:
        solve(network, Flow(0, 1, 1e3, 1e3, 1.0), method)


def _run(problem: Problem, work: Work, method: str) -> tuple[Reservation, float, int]:
    """A reservation, a lower bound on what this method can find, and the most labels held."""
    if method == "exact" or method == "era":
        hops, cost, delay, bound, labels = search(problem, work, method == "era")
        found = best_reservation(work, hops, cost, delay)
        return found, 0.0 if hops and method == "era" else bound, labels
    if method == "lagrangian":
        return *lagrangian_search(problem, work), 0
    found = usual_practice(problem, work, method)
    return found, 0.0 if found.arc_indices else math.inf, 0


def _worth(cost: float, bound: float) -> Status:
    return Status.OPTIMAL if cost - bound <= OPTIMALITY_GAP * cost else Status.FEASIBLE


def _refusal(problem: Problem, work: Work, method: str, bound: float) -> tuple[Status, str, float]:
    """Status, reason and lower bound, for a method that found nothing."""
    if find_path(problem, work, HOPS, 0.0, problem.rate, math.inf)[0] == math.inf:
        connected = find_path(problem, work, HOPS, 0.0, 0.0, math.inf)[0] < math.inf
        return Status.INFEASIBLE, "capacity" if connected else "no_path", math.inf
    if bound < math.inf:
        return Status.UNKNOWN, "time_limit", 0.0
    if method in ("exact", "lagrangian") or first_in_time(problem, work)[1] == math.inf:
        return Status.INFEASIBLE, "deadline", math.inf
    return Status.UNKNOWN, "deadline", 0.0


def _round(
    network: Network, flow: Flow, problem: Problem, found: Reservation, step: float
) -> Reservation:
    """Round rates up. One that is a rounding error above a multiple stays there if it can."""
    arcs = list(found.arc_indices)
    for share in (1 - 1e-9, 1.0):
        rates = round_up(np.array(found.rates_bps) * share, step)
        rates = np.clip(rates, problem.rate, problem.capacity[arcs])
        delay = delay_bound(network, flow, arcs, rates.tolist())
        if delay <= flow.deadline_s:
            cost = float(rates @ network.cost[arcs])
            return Reservation(found.arc_indices, tuple(rates.tolist()), cost, delay)
    raise AssertionError("raising rates cannot raise the delay")
