import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_dev_tools_are_pinned_and_fragile_libraries_bounded():
    for tool in map(Requirement, PROJECT["optional-dependencies"]["dev"]):
        assert [clause.operator for clause in tool.specifier] == ["=="], tool
    allowed = {library.name: library.specifier for library in map(Requirement, PROJECT["dependencies"])}
    assert "0.99" not in allowed["numba"]
    assert "3.6.0" not in allowed["loky"]  # it ignores LOKY_MAX_MEMORY_LEAK_SIZE
    assert "1.7.1" not in allowed["netCDF4"]  # its wheels clash with those of h5py


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
@pytest.mark.parametrize(("suite", "verdict"), [("true", "Failed: none."), ("false", "Failed: 7.1 7.3.")])
def test_make_tries_each_python_that_is_installed(suite, verdict):
    shutil.copy(ROOT / "Makefile", ".")
    for version in ("7.1.4", "7.3.0"):
        Path("versions", version, "bin").mkdir(parents=True)
        Path("versions", version, "bin/python").symlink_to(shutil.which("true"))
    call = ["make", "test-pythons", "PYTHONS=7.1 7.2 7.3", "PYENV_ROOT=.", f"MAKE={suite}"]
    done = subprocess.run(call, capture_output=True, text=True)
    assert "Python 7.2 is not installed" in done.stdout
    assert f"Tested: 7.1 7.3. {verdict}" in done.stdout
    assert (done.returncode == 0) == (suite == "true")
