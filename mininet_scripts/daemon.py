"""A background process of the lab, with a log file, that can be killed and started again."""

import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from mininet_scripts.system import wait_until


class Daemon:
    def __init__(self, argv: Sequence[object], log_file: Path, env: Mapping[str, str]) -> None:
        self.argv = [str(word) for word in argv]
        self.log_file = log_file
        self.env = dict(env)
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        if self._process is None:
            raise RuntimeError(f"{self.log_file.stem} has not been started")
        return self._process.pid

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.returncode is None

    def log(self) -> str:
        """All that it has written, over all its runs."""
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    def start(self) -> None:
        if self.running:
            raise RuntimeError(f"{self.log_file.stem} is already running")
        with self.log_file.open("ab") as log:
            self._process = subprocess.Popen(
                self.argv,
                env=self.env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C at Mininet's prompt must not reach it
            )
        # Whoever kills it sees its pid go at once.
        threading.Thread(target=self._process.wait, daemon=True).start()

    def kill(self, number: int = signal.SIGKILL) -> None:
        """Send a signal that ends it, and wait for that."""
        if self._process is not None:
            self._process.send_signal(number)
            self._process.wait(60)

    def wait_until(self, probe: Callable[[], object], what: str, timeout_s: float = 30.0) -> None:
        """Poll `probe`, but fail at once, with the log's last line, if the process ends."""

        def alive_and_true() -> object:
            if not self.running:
                last_line = self.log().strip().rpartition("\n")[2]
                raise RuntimeError(f"{self.log_file.stem} stopped: {last_line}")
            return probe()

        wait_until(alive_and_true, what, timeout_s)
