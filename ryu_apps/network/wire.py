"""What a reserved frame can wait for on a port that really serialises frames."""


def allowance_s(speed_bps: float, frame_bits: float, max_flows: int) -> float:
    """Latency to add to a hop: every other class may send its bucket and one frame first."""
    return (max_flows + 2) * 2 * frame_bits / speed_bps
