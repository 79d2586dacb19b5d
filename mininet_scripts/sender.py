"""The process that sends all of a lab's traffic: `python sender.py`, on the standard library alone.

It is handed sockets that were opened in the hosts, so one clock and one loop serve them all. It
reads a line of JSON, says "ready", starts at the next line, and stops at the one after or when
all streams have ended. Then it prints, for each stream, the time at which each packet was sent.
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
from typing import Any

SEQUENCE = struct.Struct("!I")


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


def send(beats: dict[tuple[Any, ...], list[Source]]) -> None:
    """Run until told to stop. A beat is the sources that share a start, stop, period and kind."""
    origin = time.monotonic()
    agenda = [(beat[0], beat) for beat in beats]
    heapq.heapify(agenda)
    while agenda:
        due, beat = heapq.heappop(agenda)
        _, stop_s, period_s, catches_up = beat
        if due >= stop_s:
            continue
        if select.select([sys.stdin], [], [], max(0.0, origin + due - time.monotonic()))[0]:
            return
        for source in beats[beat]:
            source.burst()
        # Counting from the burst's real end keeps a stream within its bucket whatever delays us.
        now = time.monotonic() - origin
        heapq.heappush(agenda, ((due if catches_up else now) + period_s, beat))


def main() -> None:
    specs = json.loads(sys.stdin.readline())
    sources = [Source(spec) for spec in specs]
    beats = defaultdict(list)
    for spec, source in zip(specs, sources, strict=True):
        beats[tuple(spec["beat"])].append(source)
    gc.disable()
    print("ready", flush=True)
    os.read(sys.stdin.fileno(), len("start\n"))  # unbuffered, so that select sees the next line
    send(beats)
    for source in sources:
        print(source.sent_ns.tobytes().hex())


if __name__ == "__main__":
    main()
