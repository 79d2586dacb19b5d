"""Sends streams between a lab's hosts and measures every packet's one-way delay.

One real-time process sends (see `sender`). The kernel stamps each packet on arrival, so the thread
that collects them here may be as slow as it likes. All hosts share one clock.
"""

import json
import math
import os
import socket
import struct
import subprocess
import sys
import threading
import time
from array import array
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Self

import numpy as np

from mininet_scripts import sender
from mininet_scripts.host import LabHost
from mininet_scripts.lab import Lab
from mininet_scripts.ovs import FORWARDING_PRIORITY
from mininet_scripts.streams import Delays, Flood, Stream
from mininet_scripts.system import raise_priority, wait_until

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 32, 33, 35
_BUFFER_BYTES = 64 << 20
_TIMESPEC = struct.Struct("ll")


def measure(
    lab: Lab, streams: Sequence[Stream], duration_s: float, *, floods: Sequence[Flood] = ()
) -> list[Delays]:
    """Send for `duration_s` and return each stream's delays."""
    with Traffic(lab, streams, floods=floods, duration_s=duration_s) as traffic:
        return traffic.wait()


class Traffic:
    """Traffic in the background, from entering the block until `stop()` or `duration_s`.

    Afterwards it listens until all has arrived, or nothing has for `linger_s`. With `gated`, a
    stream that is not a flood also waits for `open_gate`.
    """

    def __init__(
        self,
        lab: Lab,
        streams: Sequence[Stream],
        *,
        floods: Sequence[Flood] = (),
        duration_s: float = math.inf,
        linger_s: float = 0.5,
        gated: bool = False,
    ) -> None:
        self._lab, self._streams, self._floods = lab, list(streams), list(floods)
        self._duration_s, self._linger_s, self._gated = duration_s, linger_s, gated
        self._done = threading.Event()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            everything = [*self._streams, *self._floods]
            self._pin_neighbours(everything)
            inlets = [stack.enter_context(self._listen(stream)) for stream in everything]
            outlets = [stack.enter_context(self._open(stream)) for stream in everything]
            self._receivers = list(map(_Receiver, inlets[: len(self._streams)], outlets))
            self._sender = stack.enter_context(
                subprocess.Popen(
                    [sys.executable, "-I", "-S", sender.__file__],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    pass_fds=[outlet.fileno() for outlet in outlets],
                    text=True,
                    start_new_session=True,
                )
            )
            stack.callback(self._sender.kill)
            self._start(list(map(self._spec, everything, outlets)))
            collector = threading.Thread(target=self._collect, daemon=True)
            collector.start()
            stack.callback(collector.join)
            stack.callback(self._done.set)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_error: object) -> None:
        self._stack.close()

    def received(self) -> list[int]:
        """How many packets of each stream have arrived so far."""
        return [len(receiver.arrived_ns) for receiver in self._receivers]

    def wait_for_packets(self, count: int = 1, timeout_s: float = 30.0) -> None:
        """Wait until `count` more packets of every stream have arrived."""
        wanted = np.add(self.received(), count)
        wait_until(lambda: all(self.received() >= wanted), "packets of every stream", timeout_s)

    def open_gate(self, start_s: float) -> None:
        """Let the streams begin whose start is no later than `start_s`."""
        self._tell(f"open {start_s!r}")

    def stop(self) -> list[Delays]:
        """Stop sending now, and return each stream's delays."""
        self.halt()
        return self.wait()

    def halt(self) -> list[int]:
        """Stop sending now, and go on listening. Returns how many packets each stream sent."""
        with suppress(BrokenPipeError):  # it may have ended by itself
            self._tell("stop")
        return [len(log) for log in self._logs]

    def wait(self) -> list[Delays]:
        """Wait for the traffic's end, and return each stream's delays."""
        self._linger([len(log) for log in self._logs])
        self._stack.close()
        return list(map(_Receiver.delays, self._receivers, self._streams, self._logs))

    @cached_property
    def _logs(self) -> list[np.ndarray]:
        """Each stream's send times, once the sender has ended."""
        assert self._sender.stdout
        logs = [np.frombuffer(bytes.fromhex(line), np.int64) for line in self._sender.stdout]
        if self._sender.wait():
            raise RuntimeError(f"the traffic sender failed with status {self._sender.returncode}")
        return logs[: len(self._streams)]

    def _linger(self, sent: list[int]) -> None:
        seen, since = self.received(), time.monotonic()
        while np.any(np.less(seen, sent)) and time.monotonic() < since + self._linger_s:
            time.sleep(0.02)
            if (now := self.received()) != seen:
                seen, since = now, time.monotonic()

    def _start(self, specs: list[dict[str, object]]) -> None:
        assert self._sender.stdout
        self._tell(json.dumps(specs))
        if self._sender.stdout.readline() != "ready\n":
            raise RuntimeError("the traffic sender did not start")
        # Above the switch, or forwarding a burst's first frame would hold back the others.
        raise_priority(self._sender.pid, FORWARDING_PRIORITY + 1)
        self.started_at = time.time()
        self._tell("start")

    def _tell(self, line: str) -> None:
        assert self._sender.stdin
        os.write(self._sender.stdin.fileno(), f"{line}\n".encode())

    def _collect(self) -> None:
        while not self._done.wait(0.05):
            for receiver in self._receivers:
                receiver.drain()

    def _spec(self, stream: Stream, outlet: socket.socket) -> dict[str, object]:
        stop_s, flood = min(stream.stop_s, self._duration_s), isinstance(stream, Flood)
        return {
            "descriptor": outlet.fileno(),
            "address": (_address(self._lab.host(stream.dst), stream), stream.port),
            "payload_bytes": stream.frame_bytes - (62 if stream.ipv6 else 42),
            "frames": stream.frames_per_burst,
            "beat": (stream.start_s, stop_s, stream.period_s, flood, self._gated and not flood),
        }

    def _pin_neighbours(self, streams: Sequence[Stream]) -> None:
        """Spare the first packets a wait for ARP, which is no part of any promise."""
        for stream in {(each.src, each.dst, each.ipv6): each for each in streams}.values():
            src, dst = self._lab.host(stream.src), self._lab.host(stream.dst)
            entry = [_address(dst, stream), "lladdr", dst.mac, "dev", src.intf()]
            src.run("ip", "neighbour", "replace", *entry)

    def _open(self, stream: Stream) -> socket.socket:
        outlet = _bind(self._lab.host(stream.src), stream, stream.src_port)
        outlet.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
        if stream.ipv6:
            outlet.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, stream.dscp << 2)
        else:
            outlet.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, stream.dscp << 2)
        return outlet

    def _listen(self, stream: Stream) -> socket.socket:
        """A flood's socket is never read: it only keeps the host from answering with ICMP."""
        inlet = _bind(self._lab.host(stream.dst), stream, stream.port)
        if not isinstance(stream, Flood):
            inlet.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
            inlet.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        return inlet


class _Receiver:
    def __init__(self, inlet: socket.socket, outlet: socket.socket) -> None:
        self._inlet = inlet
        self._source_port = outlet.getsockname()[1]
        self._sequence = array("q")
        self.arrived_ns = array("q")

    def drain(self) -> None:
        room = socket.CMSG_SPACE(_TIMESPEC.size)
        with suppress(BlockingIOError):
            while True:
                data, extras, _, (_, port, *_) = self._inlet.recvmsg(sender.SEQUENCE.size, room)
                if port == self._source_port:  # not a straggler of earlier traffic
                    seconds, nanoseconds = _TIMESPEC.unpack(extras[0][2])
                    self._sequence.append(int.from_bytes(data))
                    self.arrived_ns.append(seconds * 10**9 + nanoseconds)

    def delays(self, stream: Stream, sent_ns: np.ndarray) -> Delays:
        sequence, arrived_ns = np.array(self._sequence), np.array(self.arrived_ns)
        numbers, first = np.unique(sequence, return_index=True)
        delay_s = np.full(len(sent_ns), np.nan)
        delay_s[numbers] = (arrived_ns[first] - sent_ns[numbers]) / 1e9
        return Delays(stream, sent_ns / 1e9, delay_s, len(sequence) - len(numbers))


def _address(host: LabHost, stream: Stream) -> str:
    return host.ip6 if stream.ipv6 else host.ip


def _bind(host: LabHost, stream: Stream, port: int) -> socket.socket:
    with host.inside():
        udp = socket.socket(socket.AF_INET6 if stream.ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
    udp.setblocking(False)
    try:
        udp.bind((_address(host, stream), port))
    except OSError as error:
        udp.close()
        raise ValueError(f"cannot use UDP port {port} of {host}: {error.strerror}") from None
    return udp
