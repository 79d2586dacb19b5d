"""A place to make a mess: a network namespace, a folder, and an end to all that started there.

The calling thread moves in, so its sockets, threads and child processes are inside too. A UTS
namespace marks those processes, since they inherit it even when they daemonise or make network
namespaces of their own. Nothing is taken apart piece by piece: the reaper kills the marked
processes, and the kernel frees the namespaces with their devices, qdiscs and datapath.
"""

import os
import resource
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mininet_scripts import reaper
from mininet_scripts.system import PACKAGES, check_machine, new_namespace, run, set_sysctls


@contextmanager
def sandbox(tools: Iterable[str] = PACKAGES) -> Iterator[Path]:
    """Run the block in a new sandbox and yield its folder. Sandboxes nest; the innermost counts."""
    check_machine(tools)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    home = os.readlink("/proc/thread-self/ns/uts")
    with ExitStack() as stack:
        stack.enter_context(_signals_unwind())
        stack.enter_context(new_namespace("net"))
        stack.enter_context(new_namespace("uts"))
        folder = stack.enter_context(_reaped_folder(home))
        # Switch-side devices must stay silent, or they are taken for hosts.
        set_sysctls({"ipv6/conf/default/disable_ipv6": 1, "ipv6/conf/lo/disable_ipv6": 0})
        run(["ip", "link", "set", "lo", "up"])
        yield folder


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for the block."""
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def _reaped_folder(home: str) -> Iterator[Path]:
    folder = tempfile.mkdtemp(prefix="dcr-lab-")
    process = subprocess.Popen(
        [sys.executable, "-I", "-S", reaper.__file__, str(os.getpid()), folder, home],
        stdin=subprocess.PIPE,
        start_new_session=True,  # out of reach of a signal to the owner's process group
    )
    try:
        yield Path(folder)
    finally:
        process.communicate(b"\n")


@contextmanager
def _signals_unwind() -> Iterator[None]:
    """Let SIGTERM and SIGHUP unwind the stack, so that all is gone before the process is."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGHUP):
            if in_main_thread and signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda caught, _frame: sys.exit(128 + caught))
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield
