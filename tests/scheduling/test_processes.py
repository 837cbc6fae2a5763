"""Real processes, real signals."""

import contextlib
import json
import os
import random
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from support import ROOT, assert_same_arrays, finish, launch, sample, written
from threadpoolctl import threadpool_info

from spdebridge_cli import Result, RunError
from spdebridge_cli.scheduling.signals import Stop
from spdebridge_cli.scheduling.workers import local_workers, perform

LONG = {"sampler__bridge": {"warmup": 700, "draws": 1400}, "output__checkpoint_seconds": 0.1}
ENDLESS = LONG | {"sampler__bridge": {"warmup": 10, "draws": 10**6}}
STATE = Path("a.h5.checkpoint/state.npz")


def wait_until(condition, process=None):
    deadline = time.monotonic() + 300
    while not condition() and (process is None or process.poll() is None):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stamp():
    with contextlib.suppress(FileNotFoundError):
        return STATE.stat().st_mtime_ns


@contextlib.contextmanager
def running(*flags):
    """A bridge that has written a new checkpoint."""
    before = stamp()
    with launch("bridge", "well.yaml", "-o", "a.h5", *flags, start_new_session=True) as process:
        try:
            wait_until(lambda: stamp() != before, process)
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("command", ["bridge", "guide"])
def test_the_number_of_workers_does_not_matter(command):
    one, three = (sample(command, options={"workers": count}, sampler__guide__draws=30_000) for count in (1, 3))
    assert_same_arrays(one.path, three.path)


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_leaves_a_readable_result_that_resumes(cli, number, workers):
    written(**LONG)
    with running("-j", workers, "--json") as process:
        os.killpg(process.pid, number)  # as a terminal or a queue does
        out, err = process.communicate()
    assert (process.returncode, json.loads(out)["status"]) == (128 + number, "interrupted")
    assert "Traceback" not in err
    assert "--resume" in cli("summary", "a.h5").out
    assert cli("plot", "a.h5").code == cli("bridge", "well.yaml", "-o", "a.h5", "--resume").code == 0
    assert_same_arrays("a.h5", sample("bridge", **LONG).path)


@pytest.mark.parametrize("kills", [4, pytest.param(50, marks=pytest.mark.slow)])
def test_kills_at_random_moments_lose_nothing(kills):
    written(**LONG)
    unbroken, moments, killed = sample("bridge", **LONG), random.Random(0), 0
    while killed < kills:
        with running("--resume", "-j", moments.choice([1, 2])) as process:
            time.sleep(moments.uniform(0, 0.6))
            killed += process.poll() is None
        if Path("a.h5").exists() and not STATE.exists():
            assert_same_arrays("a.h5", unbroken.path)
            Path("a.h5").unlink()
    assert finish("bridge", "well.yaml", "-o", "a.h5", "--resume")[0] == 0
    assert_same_arrays("a.h5", unbroken.path)


def test_a_second_run_is_refused_and_neither_lock_nor_workers_outlive_the_first(cli):
    written(**ENDLESS)
    with running("-j", 2) as process:
        second = cli("bridge", "well.yaml", "-o", "a.h5", "--force")
        workers = psutil.Process(process.pid).children()
    assert second.code == 2
    assert "another run" in second.err
    assert len(workers) >= 2
    wait_until(lambda: not any(_alive(worker) for worker in workers))
    assert cli("forward", "well.yaml", "-o", "a.h5", "--force").code == 0


def _alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


@pytest.mark.parametrize("is_reaped", [True, False])
def test_a_worker_ends_with_its_parent_though_getppid_never_changes(is_reaped):
    """That is how Windows behaves."""
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        follow = (
            "import os, time; from spdebridge_cli.scheduling.workers import _follow;"
            f"os.getppid = lambda: {parent.pid}; _follow({parent.pid});"
            "time.sleep(0.5); print(flush=True); time.sleep(9)"
        )
        with subprocess.Popen([sys.executable, "-c", follow], stdout=subprocess.PIPE) as worker:
            assert worker.stdout.readline()
            parent.kill()
            if is_reaped:
                parent.wait()
            assert worker.wait() == 1


def test_the_slurm_recipe_passes_its_cores_on_and_requeues_a_stopped_run():
    recipe = re.search(r"    #!/bin/bash.*?exit \$status", (ROOT / "docs/batch.md").read_text("utf-8"), re.DOTALL)[0]
    mocks = 'srun() { echo "$@"; return 143; }; scontrol() { echo "$@"; }; SLURM_CPUS_PER_TASK=4 SLURM_JOB_ID=7\n'
    lines = subprocess.run(["bash", "-c", mocks + recipe], capture_output=True, text=True).stdout.splitlines()
    assert lines == ["--cpus-per-task=4 spdebridge bridge my.yaml --resume", "requeue 7"]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_forced_run_keeps_the_old_result(number):
    before = sample("bridge", options={"output": Path("a.h5")}).path.read_bytes()
    written(**ENDLESS)
    with running("--force", "-j", 1) as process:
        process.send_signal(number)
        process.wait()
    assert Path("a.h5").read_bytes() == before
    assert Path("a.interrupted.h5").exists() == (number == signal.SIGTERM)


def test_a_dead_worker_is_a_clear_error():
    written(**ENDLESS)
    with running("-j", 2) as process:
        next(child for child in psutil.Process(process.pid).children() if "Loky" in str(child.cmdline())).kill()
        err = process.communicate()[1]
    assert process.returncode == 1
    assert "a worker died" in err
    assert "Traceback" not in err


@pytest.mark.parametrize("limit", [200_000, 1_000_000], ids=["while sampling", "while publishing"])
def test_a_full_disk_is_a_clear_error_with_the_checkpoint_intact(cli, limit):
    settings = {"sampler__bridge": {"method": "pcn", "warmup": 0, "draws": 2000}, "output__checkpoint_seconds": 0.003}
    unbroken = sample("bridge", **settings | {"output__checkpoint_seconds": 30})

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    code, _, err = finish("bridge", written(**settings), "-o", "a.h5", "-j", 1, preexec_fn=fill)
    assert code == 1
    assert "cannot write" in err and "a.h5.checkpoint/" in err
    assert STATE.exists()
    assert not Path("a.h5").exists()
    assert cli("bridge", "well.yaml", "-o", "a.h5", "--resume", "--set", "output.checkpoint_seconds=30").code == 0
    assert_same_arrays("a.h5", unbroken.path)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        (["export", "a.h5", "-o", "table.csv"], "table.csv"),
        (["plot", "a.h5"], "figures/a.heatmaps.png"),
        (["init", "invasion"], "invasion.yaml"),
        (["export", "a.h5", "-o", "-"], "standard output"),
        (["summary", "a.h5"], "standard output"),
        (["summary", "a.h5", "--json"], "standard output"),
    ],
)
def test_every_command_names_the_file_that_it_cannot_write(arguments, name):
    sample("forward", options={"output": Path("a.h5")})

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))

    with Path("log").open("w") as log:
        code, _, err = finish(
            *arguments, preexec_fn=fill, stdout=log, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        )
    assert code == 1 and f"cannot write (File too large: {name})" in err
    assert "Exception" not in err


def _blas_threads():
    import numpy  # noqa: F401

    return {pool["num_threads"] for pool in threadpool_info()}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_workers_use_one_blas_thread_and_respect_the_affinity():
    with local_workers(2, Stop()) as (pool, _):
        assert pool.submit(_blas_threads).result() == {1}
    one_core = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    script = f"{one_core}; from spdebridge_cli.scheduling.workers import *"
    assert subprocess.check_output([sys.executable, "-c", f"{script}; print(available_cores())"]) == b"1\n"


def test_a_worker_that_grows_is_not_restarted():
    def grow(megabytes):
        sys.kept = b"x" * (megabytes * 10**6)
        time.sleep(1.1)  # loky looks once a second
        return os.getpid()

    with local_workers(2, Stop()) as workers:
        pids = [set(workers.pool.map(grow, [megabytes] * 2)) for megabytes in (0, 350, 0)]
    assert len(set.union(*pids)) <= 2


def test_a_worker_of_another_version_refuses_its_task():
    with pytest.raises(RunError, match="install the same version"):
        perform("0.0.1", "run", None, None)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])  # which compiles anew
def test_a_run_without_a_writable_home_writes_a_plain_log(backend):
    Path("home").touch()  # not even root can make a folder in a file
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(Path("home").resolve()))
    environment = os.environ | blocked | {"PYTHONDONTWRITEBYTECODE": "1"}
    file = written(sampler__bridge__method="pcn")
    code, out, err = finish("bridge", file, "-o", "a.h5", "--backend", backend, env=environment)
    assert (code, Result("a.h5").attrs["status"]) == (0, "complete")
    assert "100%, acceptance" in err
    assert "\x1b" not in out + err


def test_a_cluster_gives_the_same_arrays_also_when_a_worker_is_killed():
    import distributed

    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "n_workers": 0}
    with distributed.LocalCluster(**local) as cluster, contextlib.ExitStack() as cleanup:
        address, workers = cluster.scheduler_address, []
        for name in ("one", "two"):
            Path(name).mkdir()  # neither sees the experiment's folder
            start = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
            flags = ["--nthreads", "1", "--no-nanny", "--no-dashboard"]
            workers.append(cleanup.enter_context(subprocess.Popen(start + flags, cwd=name, stderr=subprocess.DEVNULL)))
            cleanup.callback(workers[-1].kill)
        wait_until(lambda: len(cluster.scheduler.workers) == 2)
        paths = {"sampler__guide__draws": 30_000}
        assert_same_arrays(sample("guide", options={"scheduler": address}, **paths).path, sample("guide", **paths).path)
        written(**LONG)
        with running("--scheduler", address) as process:
            assert process.poll() is None
            workers[0].kill()
            assert process.wait(300) == 0
    assert_same_arrays("a.h5", sample("bridge", **LONG).path)


def test_a_lost_scheduler_is_a_clear_error():
    written(**ENDLESS)
    script = """
import distributed, time
cluster = distributed.LocalCluster(
    host="127.0.0.1", protocol="tcp", scheduler_port=0, dashboard_address=None, n_workers=1, processes=False
)
print(cluster.scheduler_address, flush=True)
time.sleep(600)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as cluster:
        try:
            with running("--scheduler", cluster.stdout.readline().strip(), "-q") as process:
                cluster.kill()
                err = process.communicate(timeout=300)[1]
        finally:
            cluster.kill()
    assert process.returncode == 1
    assert len(err.splitlines()) == 1, err
    assert "lost the Dask scheduler" in err
    assert STATE.exists()
