"""Lower bounds on the cost of a path whose minimum rate m lies from `state.low` to `state.high`.

Column 0 is the delay at full capacity, which decides feasibility. The others form cuts. By weak
duality, at any price of delay a path costs at least

    (sum of its arcs' h(m)) + price * (burst / m - deadline),       h as in trees.weight.

A cut replaces each h by a line below it. The sum of lines is known from its values at the two ends
of the interval, which are two columns, or one if the lines are flat. Every bound rises with every
column, so it stays a bound when part of the path is replaced by a shortest distance.
"""

import math

from dcr_core.kernels.compiler import kernel
from dcr_core.kernels.memory import NONE, Array, Problem, Record, Work
from dcr_core.kernels.trees import BACKWARD, FORWARD, PRICED, define, grow_tree

GAP = 1e-7  # what cannot beat the best cost by this share is dropped
LOOSE = 1 + 1e-9  # covers the rounding of delays that are summed in another order than the path's
# A bound is a small difference of large numbers where the rates move only a sliver of the delay.
# It is taken for a deadline this much later, so that rounding weakens it and never overstates it.
ROUNDING = 1 + 4e-15


@kernel
def cutoff(state: Record) -> float:
    return state.best_cost * (1 - GAP)


@kernel
def _slope(first: Record, last: Record) -> float:
    rise = last.total - first.total
    return rise / (last.at - first.at) if rise > 0 else 0.0


@kernel
def cut_bound(first: Record, last: Record, state: Record, burst: float, deadline: float) -> float:
    """The cut's bound for its columns' `total`s, at the minimum rate that makes it least."""
    slope, floor = _slope(first, last), state.high
    if slope > 0:
        floor = min(max(math.sqrt(last.price * burst / slope), state.low), state.high)
    spare = deadline * ROUNDING - burst / floor
    return first.total + slope * (floor - first.at) - last.price * spare


@kernel
def path_bound(columns: Array, state: Record, burst: float, deadline: float) -> float:
    """The best of all cuts' bounds."""
    bound = -math.inf  # not 0: bounds below that still tell the search where to go
    for index in range(1, state.columns):
        last = columns[index]
        if last.low != NONE:
            bound = max(bound, cut_bound(columns[last.low], last, state, burst, deadline))
    return bound


@kernel
def equal_rate_bound(
    columns: Array, state: Record, burst: float, deadline: float, mtu: float
) -> float:
    """The cost at one equal rate, where columns 1 to 3 are COST, HOPS and FIXED_DELAY."""
    spare = deadline - columns[3].total
    rate = (burst + columns[2].total * mtu) / spare if spare > 0 else state.high
    return columns[1].total * min(max(rate, state.low), state.high)


@kernel
def add_cut(p: Problem, w: Work, price: float, floor: float) -> None:
    """Add the cut whose lines touch at `floor`. With `floor` 0 they are flat."""
    state = w.state[0]
    first, flat = state.columns, floor == 0 or state.low == state.high or price == 0
    state.columns += 1 if flat else 2
    for index in range(first, state.columns):
        column, distance = w.columns[index], w.to_dst[index]
        define(column, PRICED, price, state.low if flat else floor, math.inf)
        column.at = state.low if index == first else state.high
        grow_tree(p, w, column, BACKWARD, distance, distance, math.inf)
    w.columns[state.columns - 1].low = first


@kernel
def retire(nodes: Array, state: Record, rank: int) -> None:
    """Take a node out of play. Restoring `state.alive` brings back all that left since."""
    state.alive -= 1
    leaving, staying = nodes[rank].member, nodes[state.alive].member
    nodes[rank].member, nodes[state.alive].member = staying, leaving
    nodes[staying].rank, nodes[leaving].rank = rank, state.alive


@kernel
def _narrow_interval(first: Record, last: Record, state: Record, burst: float, room: float) -> None:
    """Keep the m at which first.total + slope * (m - first.at) + price * burst / m <= room."""
    slope, inverse = _slope(first, last), last.price * burst
    room -= first.total - slope * first.at
    spread = room * (1 + math.sqrt(max(1 - 4 * (slope / room) * (inverse / room), 0.0))) / 2
    if spread > 0:
        state.low = min(max(state.low, inverse / spread), state.high)
        if slope > 0:
            state.high = max(min(state.high, spread / slope), state.low)


@kernel
def apply_last_cut(p: Problem, w: Work) -> None:
    """Drop the nodes and the minimum rates that the last cut shows to be of no use."""
    state = w.state[0]
    high = state.columns - 1
    low = w.columns[high].low
    first, last = w.columns[low], w.columns[high]
    room = cutoff(state) + last.price * p.deadline * ROUNDING
    limit = room - last.price * p.burst / state.high if low == high else math.inf
    for index in range(low, high + 1):
        grow_tree(p, w, w.columns[index], FORWARD, w.from_src[index - low], w.to_dst[index], limit)
    for rank in range(state.alive - 1, -1, -1):
        node = w.nodes[rank].member
        first.total = w.from_src[0, node] + w.to_dst[low, node]
        last.total = w.from_src[high - low, node] + w.to_dst[high, node]
        useful = cut_bound(first, last, state, p.burst, p.deadline) < cutoff(state)
        if not useful and node != p.src and node != p.dst:
            retire(w.nodes, state, rank)
    first.total, last.total = w.to_dst[low, p.src], w.to_dst[high, p.src]
    _narrow_interval(first, last, state, p.burst, room)
