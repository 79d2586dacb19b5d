"""`./run` on a machine that lacks things. Its PATH holds a few real tools, and stand-ins."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.install.environments import CHECKOUT
from tests.mininet_scripts.support import require_lab

NOBODY = 65534
_BASICS = ("bash", "cat", "cksum", "cp", "dirname", "env", "grep", "mkdir", "rm", "tail", "uname")
_LAB_TOOLS = ("ovs-vswitchd", "mnexec", "ip", "ethtool", "ping", "ifconfig")
_PYTHON = """
if [ "$2" = venv ]; then
    mkdir -p "$3/bin" && cp "$0" "$3/bin/python" && echo "#!$3/bin/python" >"$3/bin/pip"
fi
"""


class Machine:
    def __init__(self, folder):
        self.checkout, self.bin, self._log = folder / "a checkout", folder / "bin", folder / "log"
        self.checkout.mkdir()
        self.bin.mkdir()
        self._log.touch()
        self._log.chmod(0o666)
        for name in ("run", "setup.cfg", "setup.py", "build-constraints.txt"):
            shutil.copy(CHECKOUT / name, self.checkout)
        for name in _BASICS:
            (self.bin / name).symlink_to(shutil.which(name))
        for name in (*_LAB_TOOLS, "apt-get"):
            self.provide(name)
        self.provide("python3", _PYTHON)

    def provide(self, name, script=""):
        (self.bin / name).write_text(f'#!/bin/sh\necho "{name} $*" >>{self._log}\n{script}\n')
        (self.bin / name).chmod(0o755)

    def run(self, *arguments, user=None):
        self._log.write_text("")
        return subprocess.run(
            [self.checkout / "run", *arguments],
            env={"PATH": str(self.bin)},
            cwd="/",
            user=user,
            capture_output=True,
            text=True,
        )

    def calls(self, word):
        return [line for line in self._log.read_text().splitlines() if word in line]


@pytest.fixture
def machine():
    require_lab()
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield Machine(Path(folder).resolve())


def assert_one_line(done, status, text):
    assert (done.returncode, done.stdout) == (status, "")
    [line] = done.stderr.splitlines()
    assert text in line


@pytest.mark.parametrize("arguments", [[], ["deploy"], ["setup", "now"]])
def test_bad_usage_installs_nothing(machine, arguments):
    assert_one_line(machine.run(*arguments), 2, "usage: ./run setup")
    assert machine.calls("") == []


def test_only_the_missing_package_is_installed_and_none_upgraded(machine):
    (machine.bin / "ping").unlink()
    assert machine.run("setup").returncode == 0
    update, install = machine.calls("apt-get")
    assert update.endswith(" update")
    assert install.endswith(" install --no-install-recommends --no-upgrade iputils-ping")


def test_pip_runs_again_only_for_new_metadata_or_a_moved_checkout(machine):
    def installs():
        assert machine.run("setup").returncode == 0
        return len(machine.calls("[ryu]"))

    assert [installs(), installs()] == [1, 0]
    with (machine.checkout / "setup.cfg").open("a") as file:
        file.write("\n")
    assert [installs(), installs()] == [1, 0]
    machine.checkout = machine.checkout.rename(machine.checkout.with_name("moved"))
    assert [installs(), installs()] == [1, 0]


def test_a_failed_pip_is_shown_and_tried_again(machine):
    machine.provide("python3", _PYTHON + '[ "$2" != pip ] || { echo no route >&2; exit 1; }')
    for _ in range(2):
        done = machine.run("setup")
        assert done.returncode == 1
        assert "no route\nrun: pip failed" in done.stderr


@pytest.mark.parametrize("job", ["demo", "test"])
def test_without_root_or_sudo_it_says_so_before_installing(machine, job):
    assert_one_line(machine.run(job, user=NOBODY), 1, "root to make network namespaces")
    assert machine.calls("") == []


def test_a_package_that_cannot_be_installed_is_named(machine):
    (machine.bin / "ping").unlink()
    advice = "as root, run: apt-get install --no-install-recommends iputils-ping"
    assert_one_line(machine.run("setup", user=NOBODY), 1, advice)
    (machine.bin / "apt-get").unlink()
    assert_one_line(machine.run("setup"), 1, "equivalents of iputils-ping")


def test_an_old_python_is_refused(machine):
    machine.provide("python3", "exit 1")
    assert_one_line(machine.run("setup"), 1, "Python 3.11 or newer")
