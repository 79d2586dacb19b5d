"""A price of delay at which a cut is strong for all paths at once: the dual's, nearly.

The line search is that of dual.py, but each path also picks its own minimum rate, and the next tree
is grown at that rate. Any price gives a valid cut, so nothing here has to be exact.
"""

import math

from dcr_core.kernels.bounds import GAP
from dcr_core.kernels.compiler import kernel
from dcr_core.kernels.dual import crossing, price_path
from dcr_core.kernels.memory import Problem, Work
from dcr_core.kernels.rates import set_gains, try_path
from dcr_core.kernels.trees import PRICED, define, out_of_time, shortest_path

_MAX_TREES = 40


@kernel
def dual_price(p: Problem, w: Work, equal: bool) -> tuple[float, float]:
    """That price, and a minimum rate to go with it. Each path on the way is offered as the best."""
    state, column = w.state[0], w.columns[-1]
    price, floor = 0.0, state.low
    if shortest_path(p, w, w.columns[0]) + p.burst / state.high > p.deadline:
        return price, floor
    rising = falling = price_path(p, w, math.inf, state.high, p.burst / state.high)
    for _ in range(_MAX_TREES):
        define(column, PRICED, price, floor, math.inf)
        shortest_path(p, w, column)
        gain = set_gains(w.path, state.hops, p.burst, p.mtu)
        floor = min(max(math.sqrt(price) * gain, state.low), state.high)
        line = price_path(p, w, price, floor, p.burst / floor)
        try_path(p, w, equal)
        hoped = falling.cost + price * falling.lateness
        if line.cost + price * line.lateness >= hoped * (1 - GAP) or out_of_time(
            p.stop_at, w.clock
        ):
            break
        rising, falling = (line, falling) if line.lateness > 0 else (rising, line)
        if rising.lateness <= 0 or not 0 < crossing(rising, falling) < math.inf:
            break
        price = crossing(rising, falling)
    return price, floor
