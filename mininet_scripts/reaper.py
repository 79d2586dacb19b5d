"""Ends a sandbox: `python reaper.py OWNER_PID FOLDER HOME_NAMESPACE`, started inside it.

It waits for a line on standard input or for the owner's death, kills every other process that
shares its UTS namespace, and removes the folder. Being a member itself, it keeps that namespace's
identity from passing to a stranger. It runs as a script, on the standard library alone.
"""

import os
import select
import shutil
import signal
import sys
from contextlib import suppress


def kill_members(spared: set[int]) -> int:
    """Kill this UTS namespace's processes, wait for them to end, and return their number."""
    ours = os.readlink("/proc/self/ns/uts")
    dying = []
    for pid in {int(name) for name in os.listdir("/proc") if name.isdigit()} - spared:
        with suppress(OSError):
            if os.readlink(f"/proc/{pid}/ns/uts") == ours:
                process = os.pidfd_open(pid)
                signal.pidfd_send_signal(process, signal.SIGKILL)
                dying.append(process)
    for process in dying:
        wait_for_any(process)
        os.close(process)
    return len(dying)


def wait_for_any(*descriptors: int) -> None:
    poller = select.poll()
    for descriptor in descriptors:
        poller.register(descriptor, select.POLLIN)
    poller.poll()


def main(owner: int, folder: str, home: str) -> None:
    if not home.startswith("uts:") or os.readlink("/proc/self/ns/uts") == home:
        sys.exit("the reaper runs only inside a sandbox")
    with suppress(ProcessLookupError):
        wait_for_any(sys.stdin.fileno(), os.pidfd_open(owner))
    while kill_members({owner, os.getpid()}):  # again, for one that forked meanwhile
        pass
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3])
