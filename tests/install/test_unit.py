"""systemd accepts the unit. tests/e2e/test_two_machines.py runs its command."""

import shutil
import sys

import pytest

from tests.install.environments import succeed
from tests.install.unit import INSTALLED_AT, UNIT, USERSPACE


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="this machine has no systemd")
def test_systemd_finds_no_fault_in_the_unit_or_its_drop_in(tmp_path):
    unit, drop_ins = tmp_path / UNIT.name, tmp_path / f"{UNIT.name}.d"
    unit.write_text(UNIT.read_text().replace(INSTALLED_AT, sys.prefix))
    drop_ins.mkdir()
    shutil.copy(USERSPACE, drop_ins)
    done = succeed("systemd-analyze", "verify", unit)
    assert UNIT.name not in done.stdout + done.stderr
