"""Traffic as data: what to send, and what became of each packet. Sizes count whole frames."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import NDArray

from mininet_scripts.link import FRAME_BYTES

FRAME_BITS = 8 * FRAME_BYTES
SMALLEST_FRAME_BYTES = 66  # IPv6 and UDP headers, and a sequence number


@dataclass(frozen=True)
class Stream:
    """Leaky-bucket UDP at its worst: the whole burst at once, as often as the rate allows.

    It never exceeds its rate and burst, even when the sender is woken late. Streams with the same
    start and period burst at the same instant. Times count from the start of the traffic.
    """

    src: str
    dst: str
    port: int
    rate_bps: float
    burst_bits: float = FRAME_BITS
    _: KW_ONLY
    frame_bytes: int = FRAME_BYTES
    ipv6: bool = False
    dscp: int = 0
    src_port: int = 0
    start_s: float = 0.0
    stop_s: float = math.inf

    def __post_init__(self) -> None:
        for holds, rule in (
            (0 < self.port < 65536, "port must be from 1 to 65535"),
            (0 <= self.src_port < 65536, "src_port must be from 0 to 65535"),
            (0 <= self.dscp < 64, "dscp must be from 0 to 63"),
            (0 < self.rate_bps < math.inf, "rate_bps must be positive"),
            (
                SMALLEST_FRAME_BYTES <= self.frame_bytes <= FRAME_BYTES,
                f"frame_bytes must be from {SMALLEST_FRAME_BYTES} to {FRAME_BYTES}",
            ),
            (8 * self.frame_bytes <= self.burst_bits < math.inf, "burst_bits must hold a frame"),
            (0 <= self.start_s < self.stop_s, "start_s must be from 0 to before stop_s"),
        ):
            if not holds:
                raise ValueError(f"stream from {self.src} to {self.dst}: {rule}")

    @property
    def frames_per_burst(self) -> int:
        return int(self.burst_bits // (8 * self.frame_bytes))

    @property
    def period_s(self) -> float:
        return self.frames_per_burst * 8 * self.frame_bytes / self.rate_bps


@dataclass(frozen=True)
class Flood(Stream):
    """Cross traffic. It holds its average rate by catching up, and is not measured."""

    burst_bits: float = 4 * FRAME_BITS


@dataclass(frozen=True)
class Delays:
    """One entry per packet sent: when (as `time.time()`), and its one-way delay, NaN if lost.

    A delay runs from just before the send call to the kernel's timestamp at the receiving host.
    """

    stream: Stream
    sent_at: NDArray[np.float64]
    delay_s: NDArray[np.float64]
    duplicates: int = 0

    @property
    def sent(self) -> int:
        return len(self.delay_s)

    @property
    def lost(self) -> int:
        return int(np.isnan(self.delay_s).sum())

    @property
    def received(self) -> int:
        return self.sent - self.lost

    @property
    def worst_s(self) -> float:
        return self.percentile_s(100)

    def percentile_s(self, percent: float) -> float:
        """Over the packets that arrived; NaN if none did."""
        return float(np.nanpercentile(self.delay_s, percent)) if self.received else math.nan

    def late(self, limit_s: float) -> int:
        """How many packets arrived after more than `limit_s`."""
        return int((self.delay_s > limit_s).sum())
