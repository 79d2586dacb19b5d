"""How late this machine wakes a real-time process: the noise under every measured delay.

One probe per CPU sleeps a millisecond at a time, above the lab's own priorities, and records each
overshoot. A virtual machine that is descheduled stalls packets and probes alike.
"""

import os
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Self

import numpy as np

from mininet_scripts.ovs import FORWARDING_PRIORITY
from mininet_scripts.system import raise_priority

MAX_PROBES = 8
_PROBE = """
import select, sys, time
late = []
print(flush=True)
while True:
    due = time.monotonic() + 0.001
    if select.select([sys.stdin], [], [], 0.001)[0]:
        break
    late.append(time.monotonic() - due)
print(*late)
"""


@dataclass(frozen=True)
class Noise:
    """`stolen_share` is of all CPU time: what a hypervisor gave to others while we wanted it."""

    median_s: float
    p99_s: float
    worst_s: float
    samples: int
    stolen_share: float


class NoiseProbe:
    """Measures from entering the block until `stop()`."""

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            cpus = sorted(os.sched_getaffinity(0))[:MAX_PROBES]
            self._probes = [stack.enter_context(_start_probe(cpu)) for cpu in cpus]
            self._stack = stack.pop_all()
        self._ticks_before = _cpu_ticks()
        return self

    def __exit__(self, *_error: object) -> None:
        self._stack.close()

    def stop(self) -> Noise:
        late = [float(word) for probe in self._probes for word in probe.communicate()[0].split()]
        if not late:
            raise RuntimeError("the noise probe was stopped before its first sample")
        median, p99, worst = map(float, np.percentile(late, [50, 99, 100]))
        ticks = _cpu_ticks() - self._ticks_before
        return Noise(median, p99, worst, len(late), float(ticks[-1] / max(1, ticks.sum())))


def _cpu_ticks() -> np.ndarray:
    """The time of all CPUs in each state, of which the last is steal."""
    with open("/proc/stat") as file:
        return np.array(file.readline().split()[1:9], int)


def _start_probe(cpu: int) -> "subprocess.Popen[bytes]":
    probe = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _PROBE],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    os.sched_setaffinity(probe.pid, {cpu})
    raise_priority(probe.pid, FORWARDING_PRIORITY + 2)
    assert probe.stdout
    probe.stdout.readline()
    return probe
