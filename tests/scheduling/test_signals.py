"""A signal must end a run that is busy with anything at all."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import assert_same_arrays, sample, written

from spdebridge_cli.scheduling.signals import Stopped, listening

# The command line, in which one function never returns. Workers import this file too.
SCRIPT = """
import hashlib, os, pathlib, pkgutil

def hang(*_):
    pathlib.Path("busy").touch()
    while os.environ["HOW"] == "python":
        pass
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # like BLAS or LLVM, one long call that no handler interrupts

def install():
    owner, _, name = os.environ["WHERE"].rpartition(".")
    setattr(pkgutil.resolve_name(f"spdebridge_cli.{owner}"), name, hang)

def follow(parent):
    from spdebridge_cli.scheduling.workers import _follow
    _follow(parent)
    install()

if __name__ == "__main__":
    import hanging, spdebridge_cli.cli.app, spdebridge_cli.scheduling.workers
    spdebridge_cli.scheduling.workers._follow = hanging.follow
    install()
    spdebridge_cli.cli.app.main()
"""
GUIDE = "engine.target.Target.guide"


def stopped(where, command, *flags, how="python", number=signal.SIGTERM):
    """The facts that a run prints if it gets the signal while it hangs."""
    Path("hanging.py").write_text(SCRIPT)
    path = os.pathsep.join([str(Path.cwd()), *sys.path])
    call = [sys.executable, "hanging.py", command, written(), "-o", "a.h5", "--json", *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(call, env=os.environ | {"WHERE": where, "HOW": how, "PYTHONPATH": path}, **pipes) as process:
        try:
            while not Path("busy").exists():
                assert process.poll() is None, process.communicate()
                time.sleep(0.02)
            time.sleep(0.1)
            process.send_signal(number)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert "Traceback" not in err
    facts = json.loads(out)
    assert (process.returncode, facts["status"], facts["trusted"]) == (128 + number, "interrupted", False)
    assert "--resume" in err
    return facts


@pytest.mark.parametrize("where", ["config.experiment.load_experiment", "scheduling.run.study_of"])
def test_a_stop_before_the_sampling_leaves_nothing(where):
    assert stopped(where, "bridge")["output"] is None
    assert not list(Path().glob("a.h5*"))


@pytest.mark.parametrize(
    ("command", "workers", "how", "number"),
    [
        ("guide", "1", "python", signal.SIGTERM),
        ("bridge", "1", "python", signal.SIGINT),
        ("bridge", "2", "c", signal.SIGTERM),
    ],
)
def test_a_stop_while_the_guide_is_built_leaves_a_result(cli, command, workers, how, number):
    assert stopped(GUIDE, command, "-j", workers, how=how, number=number)["draws"] == 0
    assert "nan" not in cli("summary", "a.h5").out


def test_a_call_that_cannot_be_interrupted_is_cut_off_with_the_checkpoint_intact(cli):
    stopped("scheduling.run.Run.publish", "forward", how="c")
    assert Path("a.h5.checkpoint/state.npz").exists()
    assert cli("forward", "well.yaml", "-o", "a.h5", "--resume").code == 0
    assert_same_arrays("a.h5", sample("forward").path)


def test_a_first_ctrl_c_can_be_deferred_and_a_second_cannot():
    before, reached = signal.getsignal(signal.SIGINT), []
    with pytest.raises(Stopped), listening() as stop, stop.deferred():
        for count in (1, 2):
            signal.raise_signal(signal.SIGINT)
            reached.append(count)
    assert reached == [1]
    assert signal.getsignal(signal.SIGINT) is before


def test_a_stop_that_a_library_turns_into_an_error_is_still_a_stop():
    with pytest.raises(Stopped), listening():
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as interruption:
            raise ImportError("initialisation failed") from interruption


def test_a_stop_that_lands_in_a_finaliser_is_not_lost(capsys):
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(Stopped), listening():
        Finalised()
        for _ in range(3000):
            time.sleep(0.01)
    assert not capsys.readouterr().err


def test_workers_are_deaf_to_ctrl_c_from_their_first_moment():
    script = """
import signal
from spdebridge_cli.scheduling.signals import Stop
from spdebridge_cli.scheduling.workers import local_workers
with local_workers(2, Stop()) as (pool, _):
    assert signal.SIGINT in pool.submit(signal.pthread_sigmask, signal.SIG_BLOCK, []).result()
assert not signal.pthread_sigmask(signal.SIG_BLOCK, [])
"""
    subprocess.run([sys.executable, "-c", script], check=True)
