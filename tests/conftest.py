import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from spdebridge_cli.cli.app import main

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Calls the command in this process. Any exception that would be a traceback fails the test."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["spdebridge", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return call
