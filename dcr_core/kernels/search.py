"""The exact method: cutting planes within branch and bound on the minimum rate.

In an interval of the minimum rate, find the path with the least bound, and give it its cheapest
rates. Their price of delay makes a cut that is exact for this path, so it never comes back. When
no bound is below the best cost, the interval is done. A path held back by its own bottleneck has
no such cut, and splits the interval there instead.
"""

import math

import numpy as np

from dcr_core.kernels.bounds import LOOSE, add_cut, apply_last_cut, cutoff, retire
from dcr_core.kernels.compiler import entry, kernel
from dcr_core.kernels.labels import CROWDED, FOUND, GAVE_UP, least_bound_path
from dcr_core.kernels.memory import Array, Problem, Record, Work
from dcr_core.kernels.prices import dual_price
from dcr_core.kernels.rates import fit_rates, try_path
from dcr_core.kernels.trees import (
    BACKWARD,
    COST,
    DELAY,
    FIXED_DELAY,
    FORWARD,
    HOPS,
    bottleneck,
    define,
    grow_tree,
    out_of_time,
    shortest_path,
    start,
)

# These only affect speed. Cuts are weak far from where they touch, so a _WIDE interval is halved
# once it has _PATIENCE columns, and any but a _NARROW one once its labels pass their budget.
_WIDE = 1.2
_PATIENCE = 8
_NARROW = 1.02
_LABELS_PER_NODE = 8.0
_SPARE_LABELS = 1000


@kernel
def _above(rate: float) -> float:
    return np.nextafter(rate, math.inf)


@kernel
def _leave_unproved(state: Record) -> None:
    state.unproved = min(state.unproved, state.bound)


@kernel
def _split(intervals: Array, state: Record, rate: float) -> None:
    """Queue the minimum rates up to `rate`, and those above it, with the nodes now in play."""
    if state.intervals + 2 > len(intervals):
        _leave_unproved(state)
        return
    upper, lower = intervals[state.intervals], intervals[state.intervals + 1]
    lower.low, lower.high, upper.low, upper.high = state.low, rate, _above(rate), state.high
    lower.alive = upper.alive = state.alive
    lower.bound = upper.bound = state.bound
    state.intervals += 2


@kernel
def _find_feasible_path(p: Problem, w: Work) -> bool:
    """Take the fastest path in hand, and keep in play only the nodes that can be in time.

    If that path is late because its bottleneck drains the burst too slowly, so is every path at a
    minimum rate up to that bottleneck, and the interval can start above it.
    """
    state, column = w.state[0], w.columns[0]
    define(column, DELAY, 0.0, 0.0, math.inf)
    while True:
        delay = shortest_path(p, w, column)
        if delay + p.burst / state.high > p.deadline:
            return False
        narrowest = bottleneck(w.path, state.hops)
        needed = min(p.burst / (p.deadline * LOOSE - delay), state.high)
        state.low = max(state.low, needed)
        if delay + p.burst / narrowest <= p.deadline:
            break
        state.low = max(state.low, _above(narrowest))
        if out_of_time(p.stop_at, w.clock):
            _leave_unproved(state)
            return False
    limit = p.deadline * LOOSE - p.burst / state.high
    grow_tree(p, w, column, BACKWARD, w.to_dst[0], w.from_src[0], limit)
    for rank in range(state.alive - 1, -1, -1):
        if w.to_dst[0, w.nodes[rank].member] == math.inf:
            retire(w.nodes, state, rank)
    return True


@kernel
def _has_cut(columns: Array, state: Record, price: float, floor: float) -> bool:
    for index in range(2, state.columns):
        if columns[index].price == price and columns[index].floor == floor:
            return True
    return False


@kernel
def _halve(intervals: Array, state: Record) -> None:
    _split(intervals, state, math.sqrt(state.low * state.high))


@kernel
def _cut_off_paths(p: Problem, w: Work, equal: bool, budget: float) -> bool:
    """Settle or split the interval in hand. False if a search needs more labels than `budget`."""
    state = w.state[0]
    while state.bound < cutoff(state):
        outcome = least_bound_path(p, w, equal, budget)
        if outcome == GAVE_UP:
            _leave_unproved(state)
        if outcome != FOUND:
            return outcome != CROWDED
        price, floor = try_path(p, w, equal)
        if state.bound >= cutoff(state):
            break
        narrowest = bottleneck(w.path, state.hops)
        if not state.low <= floor <= state.high:
            price, floor = fit_rates(p, w, state.low, min(state.high, narrowest), equal)
        apply_last_cut(p, w)
        if state.low <= narrowest < state.high and floor == narrowest:
            _split(w.intervals, state, narrowest)
            break
        # Only rounding errors larger than GAP bring back a path that has its cut.
        stalled = _has_cut(w.columns, state, price, floor) or state.columns + 4 > len(w.columns)
        width = state.high / state.low
        if (stalled and width > _NARROW) or (state.columns >= _PATIENCE and width > _WIDE):
            _halve(w.intervals, state)
            break
        if stalled or out_of_time(p.stop_at, w.clock):
            _leave_unproved(state)
            break
        if price < math.inf:  # else the narrower interval has ruled the path out
            add_cut(p, w, price, floor)
    return True


@kernel
def _explore(p: Problem, w: Work, equal: bool) -> None:
    """Settle the interval in hand, or split it.

    The best reservation's price nearly always guides the labels well. Where they multiply instead,
    it pays to find the dual's price, and then to halve the interval, before letting them run.
    """
    state = w.state[0]
    if not _find_feasible_path(p, w):
        return
    try_path(p, w, equal)
    state.columns, budget = 1, _LABELS_PER_NODE * state.alive + _SPARE_LABELS
    add_cut(p, w, state.best_price, 0.0)
    if _cut_off_paths(p, w, equal, budget):
        return
    price, floor = dual_price(p, w, equal)
    add_cut(p, w, price, floor)
    apply_last_cut(p, w)
    if not _cut_off_paths(p, w, equal, budget if state.high > _NARROW * state.low else math.inf):
        _halve(w.intervals, state)


@kernel
def _explore_equal(p: Problem, w: Work, equal: bool) -> None:
    """The same for one equal rate, where four columns give a path's cost with no cuts."""
    state = w.state[0]
    state.columns = 4
    for index, kind in enumerate((DELAY, COST, HOPS, FIXED_DELAY)):
        column, distance = w.columns[index], w.to_dst[index]
        define(column, kind, 0.0, 0.0, state.high if kind == DELAY else math.inf)
        if grow_tree(p, w, column, BACKWARD, distance, distance, math.inf) == math.inf:
            return
    outcome = least_bound_path(p, w, equal, math.inf)
    if outcome == GAVE_UP:
        _leave_unproved(state)
    elif outcome == FOUND and try_path(p, w, equal)[0] == math.inf:
        _split(w.intervals, state, bottleneck(w.path, state.hops))


@kernel
def _widest_link(p: Problem, side: int, node: int) -> float:
    widest = 0.0
    for index in range(p.offsets[side, node], p.offsets[side, node + 1]):
        widest = max(widest, p.capacity[p.links[index].arc])
    return widest


@entry
def search(p: Problem, w: Work, equal: bool) -> tuple[int, float, float, float, int]:
    """Hops, cost and delay of the best reservation, a lower bound, and the most labels held.

    With `equal`, all that is among reservations with one rate on every arc.
    """
    state, whole = w.state[0], w.intervals[0]
    start(p, w, p.rate)
    widest = min(_widest_link(p, FORWARD, p.src), _widest_link(p, BACKWARD, p.dst))
    whole.low, whole.high = p.rate, widest if equal or p.burst > 0 else p.rate
    whole.alive, whole.bound = state.alive, 0.0
    state.intervals, state.unproved = widest >= p.rate, math.inf
    while state.intervals > 0:
        state.intervals -= 1
        interval = w.intervals[state.intervals]
        state.low, state.high = interval.low, interval.high
        state.alive, state.bound = interval.alive, interval.bound
        if state.bound >= cutoff(state):
            continue
        if state.unproved < math.inf and out_of_time(p.stop_at, w.clock):
            _leave_unproved(state)
        elif equal:
            _explore_equal(p, w, equal)
        else:
            _explore(p, w, equal)
    bound = min(state.unproved, cutoff(state))
    return state.best_hops, state.best_cost, state.best_delay, bound, state.labels
