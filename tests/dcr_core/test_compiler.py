"""When Numba is loaded, and where compiled kernels are kept. Each case is a fresh process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dcr_core

# One small kernel, and whether it had to be compiled.
SCRIPT = """
import networkx as nx, dcr_core
from numba.core.event import install_recorder
network = dcr_core.Network.from_networkx(nx.Graph([(0, 1, {"speed_bps": 12000})]))
with install_recorder("numba:compile") as compiles:
    tightest, _ = dcr_core.deadline_range(network, dcr_core.Flow(0, 1, 1, 0, 1))
print(tightest, "compiled" if compiles.buffer else "loaded")
"""


def python(*arguments, **options):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options)


@pytest.fixture
def run_installed(tmp_path):
    """Runs SCRIPT on a copy of the package beside which not even root can keep a cache."""
    skip = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dcr_core.__file__).parent, tmp_path / "dcr_core", ignore=skip)
    (tmp_path / "dcr_core" / "kernels" / "__pycache__").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    return lambda: python("-c", SCRIPT, cwd=tmp_path, env=environment).stdout.strip()


def test_a_read_only_install_caches_in_the_users_folder(run_installed, tmp_path):
    assert [run_installed(), run_installed()] == ["2.0 compiled", "2.0 loaded"]
    with open(tmp_path / "dcr_core" / "kernels" / "memory.py", "a") as file:
        file.write("# A change to any kernel's file makes the cache stale.\n")
    assert run_installed() == "2.0 compiled"


def test_with_nowhere_to_cache_it_still_runs(run_installed, tmp_path):
    (tmp_path / "cache").touch()
    assert run_installed() == "2.0 compiled"


@pytest.mark.parametrize(
    "arguments", [("-m", "dcr_cli", "--help"), ("-c", "from dcr_core import Flow, Result, units")]
)
def test_numba_is_not_imported_until_something_is_solved(arguments):
    lines = python("-X", "importtime", *arguments).stderr.splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines}
    assert imported & {"dcr_cli", "dcr_core"}
    assert "numba" not in imported
