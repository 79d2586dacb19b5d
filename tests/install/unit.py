"""Runs the systemd unit's command under the unit's restrictions, without systemd."""

import os
import re
import shlex
import sys
from pathlib import Path

from mininet_scripts.daemon import Daemon
from tests.install.environments import CHECKOUT

DEPLOY = CHECKOUT / "deploy"
UNIT, USERSPACE = DEPLOY / "ryu-dcr.service", DEPLOY / "userspace.conf"
INSTALLED_AT = "/opt/ryu-dcr"
# As ProtectSystem=strict does, in a private mount namespace. Two folders stay writable: the
# state's, and the one where Numba keeps the solver that this test run has already compiled.
_PROTECT = (
    'mount -B "$0" "$0" && mount -B "$1" "$1" && mount -Bo remount,ro / && shift && exec "$@"'
)


def directive(name, *files):
    """Every value that the files give a directive."""
    return re.findall(rf"^{name}=(.*)$", "".join(map(Path.read_text, files)), re.MULTILINE)


def service(folder, *flags, drop_ins=()):
    """The service, not yet started. `folder` stands in for /var/lib, and deploy/ for its /etc."""
    files = [UNIT, *drop_ins]
    [line] = directive("ExecStart", *files)
    places = {INSTALLED_AT: sys.prefix, "/etc/ryu-dcr": str(DEPLOY)}
    command = [re.sub("|".join(places), lambda m: places[m[0]], w) for w in shlex.split(line)]
    capabilities = " ".join(directive("CapabilityBoundingSet", *files)).lower().split()
    kept = "".join(f",+{name.removeprefix('cap_')}" for name in capabilities)
    confined = ["unshare", "--mount", "sh", "-c", _PROTECT, folder, CHECKOUT / "dcr_core"]
    confined += ["setpriv", "--no-new-privs", "--inh-caps=-all", f"--bounding-set=-all{kept}"]
    # Root without capabilities cannot enter another user's home, where a checkout may be.
    if Path(sys.prefix).stat().st_uid:
        confined[-1] += ",+dac_read_search"
    env = os.environ | {"XDG_STATE_HOME": str(folder)}
    return Daemon([*confined, *command, *flags], folder / "service.log", env)
