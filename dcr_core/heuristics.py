"""The methods that may miss the optimum. Each returns a reservation and a lower bound."""

import heapq
import math
from time import monotonic

from dcr_core.deadlines import find_usual_path, full_rate_delays
from dcr_core.instance import NOTHING, Reservation, best_reservation
from dcr_core.kernels.bounds import GAP
from dcr_core.kernels.dual import maximise_dual
from dcr_core.kernels.memory import Problem, Work
from dcr_core.kernels.rates import reserve_path

_SPLITS = 6


def usual_practice(problem: Problem, work: Work, method: str) -> Reservation:
    """The "shortest" or "widest" path, at the smallest equal rate that meets the deadline."""
    return _reserve(problem, work, True) if find_usual_path(problem, work, method) else NOTHING


def first_in_time(problem: Problem, work: Work) -> tuple[Reservation, float]:
    """Any reservation at all. The bound is infinite where there is provably none."""
    for delay in full_rate_delays(problem, work):
        if delay <= problem.deadline:
            return _reserve(problem, work, False), 0.0
        if monotonic() >= problem.stop_at:
            return NOTHING, 0.0
    return NOTHING, math.inf


def lagrangian_search(problem: Problem, work: Work) -> tuple[Reservation, float]:
    """The paper's dual over intervals of the minimum rate, splitting the one with the least bound.

    Each path that the embedded heuristic chooses is given its optimal rates.
    """
    best, bound = first_in_time(problem, work)
    if not best.arc_indices:
        return best, bound
    intervals: list[tuple[float, float, float]] = []

    def dual(low: float, high: float) -> float:
        nonlocal best
        hops, _, bound, _, _ = maximise_dual(problem, work, low, high)
        if hops:
            work.path[:hops], work.state["hops"] = work.best[:hops], hops
            best = min(best, _reserve(problem, work, False), key=lambda found: found.cost)
        return bound

    top = float(problem.capacity.max()) if problem.burst else problem.rate
    intervals.append((dual(problem.rate, top), problem.rate, top))
    for _ in range(_SPLITS):
        bound, low, high = intervals[0]
        if bound >= best.cost * (1 - GAP) or low == high or monotonic() >= problem.stop_at:
            break
        heapq.heappop(intervals)
        middle = min(best.rates_bps)
        if not low * 1.01 < middle < high / 1.01:
            middle = math.sqrt(low * high)
        for part in (low, middle), (middle, high):
            heapq.heappush(intervals, (max(bound, dual(*part)), *part))
    return best, min(intervals[0][0], best.cost)


def _reserve(problem: Problem, work: Work, equal: bool) -> Reservation:
    return best_reservation(work, *reserve_path(problem, work, equal))
