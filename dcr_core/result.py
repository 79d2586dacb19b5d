"""What the solvers answer. Infeasibility is a result, never an exception."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

from dcr_core.model import Arc, Flow, Network
from dcr_core.units import format_rate, format_time

METHODS = ("exact", "lagrangian", "era", "shortest", "widest")


class Status(StrEnum):
    OPTIMAL = "optimal"  # meets the deadline, and nothing is cheaper by more than 1e-6
    FEASIBLE = "feasible"  # meets the deadline
    INFEASIBLE = "infeasible"  # proved: nothing meets the deadline
    UNKNOWN = "unknown"  # nothing found, nothing proved

    __repr__ = str.__repr__


@dataclass
class Result:
    """A reservation, or a refusal: then the path is empty, and cost and delay are infinite."""

    status: Status
    reason: str | None  # of a refusal: "no_path", "capacity", "deadline" or "time_limit"
    arc_indices: tuple[int, ...]
    rates_bps: tuple[float, ...]
    cost: float
    lower_bound: float
    delay_s: float
    network: Network = field(repr=False, compare=False)
    flow: Flow = field(repr=False)
    method: str = field(repr=False)
    rate_step_bps: float | None = field(repr=False)

    @property
    def feasible(self) -> bool:
        """Whether this is a reservation that meets the deadline."""
        return self.reason is None

    @property
    def arcs(self) -> tuple[Arc, ...]:
        arcs = self.network.arcs
        return tuple([arcs[index] for index in self.arc_indices])

    @property
    def path(self) -> tuple[Any, ...]:
        arcs = self.arcs
        return (arcs[0][0], *[arc[1] for arc in arcs]) if arcs else ()

    @cached_property
    def best_deadline_s(self) -> float | None:
        """The tightest deadline that the same call would accept; None if no path has room."""
        from dcr_core.deadlines import tightest_deadline  # here, because it loads Numba

        return tightest_deadline(self.network, self.flow, self.method, self.rate_step_bps)

    @property
    def message(self) -> str:
        """The answer as a sentence."""
        flow = self.flow
        ends, deadline = f"from {flow.src} to {flow.dst}", format_time(flow.deadline_s)
        if self.reason is None:
            return f"The delay {ends} is at most {format_time(self.delay_s)}."
        if self.reason == "no_path":
            return f"No path leads {ends}."
        if self.reason == "capacity":
            return f"No path {ends} has {format_rate(flow.rate_bps)} free."
        if self.reason == "time_limit":
            return f"The time limit ran out before a path {ends} was found."
        best = format_time(self.best_deadline_s or 0.0, round_up=True)
        subject = "No path" if self.status == "infeasible" else f"No {self.method!r} reservation"
        return f"{subject} {ends} meets {deadline}; the tightest deadline that fits is {best}."


@dataclass(frozen=True)
class Dual:
    """The Lagrangian dual at a fixed minimum rate, and the best reservation met on the way."""

    status: Status
    lower_bound: float
    cost: float
    multiplier: float  # the price of one second of delay at which `lower_bound` is reached
    arc_indices: tuple[int, ...]
    rates_bps: tuple[float, ...]
    iterations: int  # shortest paths computed
