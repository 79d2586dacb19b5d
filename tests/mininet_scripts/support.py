"""Shared by all tests that need a lab."""

import os

import pytest

from mininet_scripts.sandbox import sandbox


def require(check, *arguments):
    """The check's result. Where it raises RuntimeError the test skips, or with CI=true fails."""
    try:
        return check(*arguments)
    except RuntimeError as error:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(str(error))


def require_lab():
    def try_sandbox():
        with sandbox():
            pass

    require(try_sandbox)
