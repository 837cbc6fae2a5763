import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from spdebridge_cli.cli.app import main

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The tests run side by side, so further threads would only wait for a core."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def unchecked_grid(monkeypatch):
    """Leaves out the check of the grid. On a tiny grid, its search for a better one takes longer than the run."""
    monkeypatch.setattr("spdebridge_cli.refinement.check._checked", lambda check, *_: check)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Calls the command in this process. Any exception that would be a traceback fails the test."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["spdebridge", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return call
