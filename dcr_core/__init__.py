"""Delay-constrained routing: choose a path, and a rate on each arc, that keep a flow's deadline.

Names load on first use, so that importing this package or `dcr_core.units` stays clear of Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dcr_core.deadlines import deadline_range
    from dcr_core.model import Flow, Network, delay_bound
    from dcr_core.result import METHODS, Dual, Result, Status
    from dcr_core.solver import lagrangian_dual, solve, warm_up

__all__ = [
    "METHODS",
    "Dual",
    "Flow",
    "Network",
    "Result",
    "Status",
    "deadline_range",
    "delay_bound",
    "lagrangian_dual",
    "solve",
    "warm_up",
]
_PARTS = ("model", "result", "deadlines", "solver")


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    lightest_first = (import_module(f"{__name__}.{part}") for part in _PARTS)
    globals()[name] = next(getattr(part, name) for part in lightest_first if hasattr(part, name))
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
