"""The cache of compiled code, tried on a kernel that compiles in a moment."""

import errno
import shutil
from pathlib import Path

import llvmlite
import numba
import pytest

from spdebridge_cli.engine.compiled import cache
from spdebridge_cli.engine.compiled.jit import kernel


def double(x):
    return 2 * x


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)


def compiles(x=1.5):
    """As a new process would."""
    fresh = kernel(double)
    assert fresh(x) == 2 * x
    return not fresh.stats.cache_hits


def test_the_key_covers_the_versions_and_every_source_of_the_engine(monkeypatch):
    engine = shutil.copytree(cache.ENGINE, Path("engine"))
    version = Path(shutil.copy(cache.ENGINE.parent / "version.py", "."))
    keys = [cache.fingerprint(engine)]
    assert keys == [cache.fingerprint(cache.ENGINE)]
    for path in [version, *engine.rglob("*.py")]:
        path.write_bytes(path.read_bytes() + b"\n")
        keys.append(cache.fingerprint(engine))
    for library in (numba, llvmlite):
        monkeypatch.setattr(library, "__version__", "0")
        keys.append(cache.fingerprint(engine))
    assert len(set(keys)) == len(keys) > 20


def flipped(data):
    start = data.find(b"ELF") + 100 if b"ELF" in data else len(data) // 2  # in the machine code, if there is any
    return data[:start] + bytes(255 - byte for byte in data[start : start + 40]) + data[start + 40 :]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-30], lambda data: data[::-1], flipped])
def test_a_damaged_file_costs_one_compilation(pattern, damage):
    assert [compiles(), compiles()] == [True, False]
    (file,) = Path().rglob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_code_for_other_arguments_is_never_loaded():
    assert [compiles(1.5), compiles(1)] == [True, True]
    for_floats, for_integers = sorted(Path().rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert [compiles(1.5), compiles(1.5)] == [True, False]


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_cache_that_cannot_be_written_costs_a_compilation(monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "refused")

    with monkeypatch.context() as patch:
        patch.setattr("os.replace", refuse)
        assert [compiles(), compiles()] == [True, True]
    assert [compiles(), compiles()] == [True, False]
