"""Tests of Pyomo's stock grey-box route skip where it is missing, but fail in CI."""

import os

import pytest


def require(present, what):
    if not present:
        stop = pytest.fail if os.environ.get("GREYBOX_BO_REQUIRE_STOCK_ROUTE") else pytest.skip
        stop(f"needs {what}, which .ci/stock-route installs")
