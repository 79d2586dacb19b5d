"""Which deadlines a flow can have. Unlike the cheapest reservation, these take polynomial time."""

import math
from collections.abc import Iterator

from dcr_core.instance import borrow, give_back, pose
from dcr_core.kernels.memory import Problem, Work
from dcr_core.kernels.trees import COST, DELAY, HOPS, NARROWNESS, PRICED, find_path
from dcr_core.model import Flow, Network, delay_bound


def deadline_range(network: Network, flow: Flow) -> tuple[float, float] | None:
    """The least deadline that can be met, and the least that costs nothing extra to meet.

    The first is the delay of the fastest path at full capacity. The second is that of the cheapest
    path at the flow's own rate, and of several such the fastest. None if no path has room for the
    rate. The flow's own deadline plays no part.
    """
    least = tightest_deadline(network, flow, "exact", None)
    if least is None:
        return None
    problem, rate = pose(network, flow), flow.rate_bps
    work = borrow(problem)
    cost, _ = find_path(problem, work, COST, 0.0, rate, rate)
    # A price of delay so small that it only breaks ties in cost.
    price = 1e-9 * cost * rate / _delay_in_hand(network, flow, work, rate) or 1e-200
    find_path(problem, work, PRICED, price, rate, rate)
    redundant = _delay_in_hand(network, flow, work, rate)
    give_back(work)
    return least, redundant


def tightest_deadline(
    network: Network, flow: Flow, method: str, rate_step_bps: float | None
) -> float | None:
    """The least deadline that `solve` accepts with these arguments, to the last bit."""
    problem = pose(network, flow, rate_step_bps)
    work = borrow(problem)
    if method in ("shortest", "widest"):
        rate = find_usual_path(problem, work, method)
        least = _delay_in_hand(network, flow, work, rate) if rate else None
    else:
        delays = _equal_rate_delays if method == "era" else full_rate_delays
        least = min(delays(problem, work), default=None)
    give_back(work)
    return least


def find_usual_path(problem: Problem, work: Work, method: str) -> float:
    """Take the "shortest" or "widest" path in hand; return its bottleneck, 0 if there is none."""
    low = problem.rate
    if method == "widest":
        low = max(low, find_path(problem, work, NARROWNESS, 0.0, low, math.inf)[1])
    return find_path(problem, work, HOPS, 0.0, low, math.inf)[1]


def full_rate_delays(problem: Problem, work: Work) -> Iterator[float]:
    """Delays of paths at full capacity, the least of all among them; each path is then in hand.

    Leaving the burst aside, take the fastest path. Only a path with a wider bottleneck can beat it.
    """
    low, least = problem.rate, math.inf
    while True:
        delay, narrowest = find_path(problem, work, DELAY, 0.0, low, math.inf)
        if delay >= least:
            return
        least = min(least, delay + problem.burst / narrowest)
        yield delay + problem.burst / narrowest
        low = math.nextafter(narrowest, math.inf)


def _equal_rate_delays(problem: Problem, work: Work) -> Iterator[float]:
    """The same for one equal rate: no rate up to `high` beats the fastest path at `high`."""
    intervals, least = [(problem.rate, float(problem.capacity.max(initial=0.0)))], math.inf
    while intervals:
        low, high = intervals.pop()
        delay, narrowest = find_path(problem, work, DELAY, 0.0, low, high)
        if delay == math.inf or delay + problem.burst / high >= least:
            continue
        if narrowest >= high:
            least = delay + problem.burst / high
            yield least
        else:
            intervals += [(low, narrowest), (math.nextafter(narrowest, math.inf), high)]


def _delay_in_hand(network: Network, flow: Flow, work: Work, rate: float) -> float:
    arcs = work.path["arc"][: work.state["hops"][0]].tolist()
    return delay_bound(network, flow, arcs, [rate] * len(arcs))
