"""The process that sends all of a lab's traffic: `python sender.py`, on the standard library alone.

It is handed sockets that were opened in the hosts, so one clock and one loop serve them all. It
reads a line of JSON, says "ready", and starts at the next line. "open T" lets gated streams that
start by T begin. It stops at any other line, or when all streams have ended. Then it prints, for
each stream, the time at which each packet was sent.
"""

import gc
import heapq
import json
import os
import select
import socket
import struct
import sys
import time
from array import array
from collections import defaultdict
from typing import Any, NamedTuple

SEQUENCE = struct.Struct("!I")


class Beat(NamedTuple):
    """When a source sends. Sources with the same beat burst together."""

    start_s: float
    stop_s: float
    period_s: float
    catches_up: bool
    gated: bool


class Source:
    def __init__(self, spec: dict[str, Any]) -> None:
        self.socket = socket.socket(fileno=spec["descriptor"])
        self.address = tuple(spec["address"])
        self.payload = bytearray(spec["payload_bytes"])
        self.frames = spec["frames"]
        self.sent_ns = array("q")

    def burst(self) -> None:
        for _ in range(self.frames):
            SEQUENCE.pack_into(self.payload, 0, len(self.sent_ns))
            self.sent_ns.append(time.time_ns())
            try:
                self.socket.sendto(self.payload, socket.MSG_DONTWAIT, self.address)
            except OSError:
                continue  # the host's link is down: the packet counts as lost


def send(beats: dict[Beat, list[Source]]) -> None:
    """Run until told to stop."""
    origin = time.monotonic()
    agenda: list[tuple[float, Beat]] = []

    def plan(beat: Beat, due: float) -> None:
        if due < beat.stop_s:
            heapq.heappush(agenda, (due, beat))

    gated = sorted(beat for beat in beats if beat.gated)
    for beat in beats.keys() - gated:
        plan(beat, beat.start_s)
    while agenda or gated:
        wait_s = max(0.0, origin + agenda[0][0] - time.monotonic()) if agenda else None
        if select.select([sys.stdin], [], [], wait_s)[0]:
            command, _, time_s = read_line().partition(" ")
            if command != "open":
                return
            while gated and gated[0].start_s <= float(time_s):
                beat = gated.pop(0)
                plan(beat, max(beat.start_s, time.monotonic() - origin))
            continue
        due, beat = heapq.heappop(agenda)
        for source in beats[beat]:
            source.burst()
        # Counting from the burst's real end keeps a stream within its bucket whatever delays us.
        plan(beat, (due if beat.catches_up else time.monotonic() - origin) + beat.period_s)


def read_line() -> str:
    """Unbuffered, so that select sees the next line."""
    line = b""
    while (byte := os.read(sys.stdin.fileno(), 1)) not in (b"", b"\n"):
        line += byte
    return line.decode()


def main() -> None:
    specs = json.loads(sys.stdin.readline())
    sources = [Source(spec) for spec in specs]
    beats = defaultdict(list)
    for spec, source in zip(specs, sources, strict=True):
        beats[Beat(*spec["beat"])].append(source)
    gc.disable()
    print("ready", flush=True)
    read_line()
    send(beats)
    for source in sources:
        print(source.sent_ns.tobytes().hex())


if __name__ == "__main__":
    main()
