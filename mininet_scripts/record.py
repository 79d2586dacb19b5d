"""What happened in an experiment. Times are seconds from the start of its traffic."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mininet_scripts.noise import Noise
from mininet_scripts.scenario import PlannedFlow
from mininet_scripts.streams import Delays

Times = NDArray[np.float64]


class Happening(NamedTuple):
    """`kind` is one of the controller's events, or starts with `failure.` for the lab's own."""

    time_s: float
    kind: str
    message: str
    flow: str | None = None


@dataclass(frozen=True)
class Promise:
    """What the controller said of a flow, from `time_s` on. Only an active one has a bound."""

    time_s: float
    state: str
    delay_bound_s: float | None = None
    path: tuple[str, ...] = ()
    ports: tuple[str, ...] = ()
    rates_bps: tuple[int, ...] = ()
    reason: str | None = None


@dataclass
class History:
    """A flow's promises in order, and the times at which a link failed under it.

    `policed` is how many packets its meter had dropped when it was released.
    """

    promises: list[Promise] = field(default_factory=list)
    cuts_s: list[float] = field(default_factory=list)
    policed: int | None = None


@dataclass(frozen=True)
class FlowRecord:
    """The arrays have one entry per packet sent."""

    planned: PlannedFlow
    history: History
    delays: Delays
    sent_s: Times

    @property
    def admission(self) -> str:
        """`admitted`, `refused`, `unreserved`, or `unstarted` in a run that was interrupted."""
        if not self.history.promises:
            return "unstarted" if self.planned.reserve else "unreserved"
        return "refused" if self.history.promises[0].state == "refused" else "admitted"

    def bounds_s(self) -> Times:
        """The bound in force when each packet was sent; NaN where there was none."""
        promises = self.history.promises
        bounds = np.array([math.nan, *(promise.delay_bound_s or math.nan for promise in promises)])
        return bounds[np.searchsorted([each.time_s for each in promises], self.sent_s, "right")]

    def lost_in_failover(self) -> int:
        """Lost packets that were on their way when a link of the path failed, or sent before the
        controller next changed the flow."""
        exposed = np.zeros(len(self.sent_s), bool)
        for cut_s in self.history.cuts_s:
            later = (each.time_s for each in self.history.promises if each.time_s > cut_s)
            due_s = self.sent_s + self.bounds_s()
            exposed |= (due_s >= cut_s) & (self.sent_s <= next(later, math.inf))
        return int((exposed & np.isnan(self.delays.delay_s)).sum())

    def figures(self) -> dict[str, float | None]:
        delays, bounds_s = self.delays, self.bounds_s()
        ratios = delays.delay_s / bounds_s
        ratios = ratios[~np.isnan(ratios)]
        percents = {"median_s": 50, "p99_s": 99, "worst_s": 100}
        return {
            "sent": delays.sent,
            "covered": int((~np.isnan(bounds_s)).sum()),
            "lost": delays.lost,
            "lost_in_failover": self.lost_in_failover(),
            "policed": self.history.policed,
            "over_bound": int((ratios > 1).sum()),
            "over_deadline": delays.late(self.planned.deadline_s),
            "worst_over_bound": float(ratios.max()) if len(ratios) else None,
            **{k: delays.percentile_s(p) if delays.received else None for k, p in percents.items()},
        }


@dataclass(frozen=True)
class PortRecord:
    """An egress port, and the rate reserved on it from each time on."""

    name: str
    link: str
    speed_bps: float
    capacity_bps: float
    reserved_bps: list[tuple[float, float]]


@dataclass(frozen=True)
class Record:
    started_at: float
    end_s: float
    interrupted: bool
    flows: list[FlowRecord]
    ports: list[PortRecord]
    events: list[Happening]
    noise: Noise
