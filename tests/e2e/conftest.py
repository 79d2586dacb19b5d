"""Fixtures for tests that start real labs.

A lab moves the test process into its namespace, so only the innermost open lab is reachable: keep
one long-lived lab per module or class, and open others inside a test.
"""

import pytest

from mininet_scripts.controller import FRAMEWORKS, choose_framework
from mininet_scripts.lab import Lab
from tests.e2e.ledger import release_all, wait_in_step
from tests.e2e.web import RING
from tests.mininet_scripts.support import require, require_lab

_open_labs = []


@pytest.fixture(scope="session", autouse=True)
def _machine():
    require_lab()


@pytest.fixture(scope="module", params=FRAMEWORKS)
def framework(request):
    """Each framework in turn, for `Lab(..., framework=framework)`."""
    return require(choose_framework, request.param)


@pytest.fixture(scope="module")
def ring():
    with Lab(RING) as lab:
        yield lab


@pytest.fixture
def lab(ring):
    """The module's ring, left whole and empty for the next test."""
    yield ring
    ring.wait_ready(30)
    wait_in_step(ring)
    release_all(ring)
    wait_in_step(ring)


@pytest.fixture(scope="session", autouse=True)
def _track_open_labs():
    enter, leave = Lab.__enter__, Lab.__exit__

    def tracked_enter(lab):
        _open_labs.append(enter(lab))
        return lab

    def tracked_exit(lab, error_type, error, traceback):
        _open_labs.remove(lab)
        if error is not None:
            print(_log_tail(lab))
        leave(lab, error_type, error, traceback)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Lab, "__enter__", tracked_enter)
        patch.setattr(Lab, "__exit__", tracked_exit)
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Show the controller's last words beside a failure."""
    report = yield
    if report.failed:
        report.sections += [("controller log", _log_tail(lab)) for lab in _open_labs]
    return report


def _log_tail(lab):
    return "\n".join(lab.controller.log().splitlines()[-40:])
