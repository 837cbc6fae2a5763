import json
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ROOT, assert_same_arrays, changed, sample, written

from spdebridge_cli import InputError, Result, RunError, load
from spdebridge_cli.commands import COMMANDS
from spdebridge_cli.config.experiment import load_experiment
from spdebridge_cli.engine.noise import BATCH, CHAIN, TRUTH, stream
from spdebridge_cli.scheduling import libraries
from spdebridge_cli.scheduling.archive import pack, unpack
from spdebridge_cli.scheduling.driver import Interrupted, Options, run_command

WITH_DRAWS = [name for name, own in COMMANDS.items() if own.size_key == "draws"]  # test_online.py has the filter


def lengths(command):
    return (50, 150) if command in ("bridge", "cpm") else (9000, 20_000)  # a batch has 8192 paths


@pytest.mark.parametrize("command", WITH_DRAWS)
def test_an_extended_run_equals_an_unbroken_one(command):
    key, (short, long) = f"sampler__{COMMANDS[command].section}__draws", lengths(command)
    first = sample(command, **{key: short})
    sample(command, options={"output": first.path, "resume": True}, **{key: long})
    assert_same_arrays(first.path, sample(command, **{key: long}).path)
    assert not list(Path().glob("*.checkpoint"))


def test_an_extension_by_any_amount_keeps_distinct_true_paths():
    first = sample("bridge", sampler__bridge__draws=50)
    extended = sample("bridge", options={"output": first.path, "resume": True}, sampler__bridge__draws=57)
    everything, draws = sample("bridge", sampler__bridge__draws=57, output__paths=57), extended["paths/draw"]
    assert len(set(draws)) == 10
    np.testing.assert_array_equal(extended["paths/modes"], everything["paths/modes"][:, draws])


class Crash(Exception):
    pass


@pytest.mark.parametrize("command", WITH_DRAWS)
@pytest.mark.parametrize("backend", ["numba", "numpy"])
def test_a_run_that_crashes_again_and_again_equals_an_unbroken_one(command, backend):
    """Slices of one iteration, and a crash after every few, so that each part of warm-up is saved and read back."""
    draws = {f"sampler__{COMMANDS[command].section}__draws": 20 if command in ("bridge", "cpm") else 20_000}
    settings = draws | {"sampler__chains": 1, "sampler__bridge__warmup": 80, "seed": 5}
    experiment, crashes = load(changed(**settings, output__checkpoint_seconds=1e-9)), 0
    while not Path("broken.h5").exists():
        calls = iter(range(9 if command in ("bridge", "cpm") else 1))

        def crash(_, calls=calls):
            if next(calls, None) is None:
                raise Crash

        try:
            run_command(
                COMMANDS[command],
                experiment,
                Options(Path("broken.h5"), resume=True, workers=1, backend=backend),
                crash,
            )
        except Crash:
            crashes += 1
    assert crashes >= 3
    assert_same_arrays("broken.h5", sample(command, options={"backend": backend}, **settings).path)


LADDER = {"sampler__bridge__tempering": {"weakest": 0.7}}
UNKNOWN = {"spde__parameters": {"D": "lognormal(-2, 0.5)"}, "spde__diffusivity": "D"}


@pytest.mark.parametrize(
    "settings",
    [LADDER, UNKNOWN, pytest.param(LADDER | UNKNOWN, marks=pytest.mark.slow)],
    ids=["ladder", "unknown", "both"],
)
def test_stages_survive_crashes_and_any_number_of_workers(settings):
    settings = settings | {"sampler__chains": 2, "sampler__bridge__draws": 40}
    experiment, crashes = load(changed(**settings, output__checkpoint_seconds=0.01)), 0
    while not Path("broken.h5").exists():
        calls = iter(range(8))

        def crash(_, calls=calls):
            if next(calls, None) is None:
                raise Crash

        try:
            run_command(COMMANDS["bridge"], experiment, Options(Path("broken.h5"), resume=True, workers=1), crash)
        except Crash:
            crashes += 1
    assert crashes >= 2
    first = sample("bridge", options={"workers": 2}, **settings | {"sampler__bridge__draws": 20})
    sample("bridge", options={"output": first.path, "resume": True}, **settings)
    assert_same_arrays("broken.h5", first.path)


def test_until_stops_when_both_targets_are_met_and_not_before():
    until = {"warmup": 200, "until": {"ess": 900, "rhat": 1.01}}
    result = sample("bridge", sampler__bridge=until | {"draws": 50_000})
    assert result.attrs["draws"] < 5000
    assert min(np.nanmin(result["diagnostics/ess_bulk"]), np.nanmin(result["diagnostics/ess_tail"])) >= 900
    assert result["paths/modes"].shape[1] == 10
    capped = sample("bridge", sampler__bridge=until | {"draws": 200})
    assert (capped.attrs["draws"], capped.attrs["status"]) == (200, "complete")
    sample("bridge", options={"output": capped.path, "resume": True}, sampler__bridge=until | {"draws": 50_000})
    assert_same_arrays(capped.path, result.path)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "exists; replace it with --force"),
        (["-r", "--set", "spde.noise.sigma=0.7"], "spde.noise.sigma: was 0.6"),
        (["-r", "--set", "sampler.forward.draws=10"], "sampler.forward.draws: was 300"),
        (["-r", "--seed", "2"], "seed: was 1"),
        (["-r", "--backend", "numpy"], "the backend numba"),
    ],
)
def test_other_changes_are_refused_with_the_files_untouched(cli, flags, message):
    cli("forward", written(), "-o", "a.h5")
    before = {path: path.read_bytes() for path in Path().rglob("*")}
    outcome = cli("forward", "well.yaml", "-o", "a.h5", *flags)
    assert outcome.code == 2
    assert message in outcome.err
    assert {path: path.read_bytes() for path in Path().rglob("*")} == before


def test_unknowns_in_another_order_are_refused(cli):
    priors = {"a": "normal(0, 0.1)", "b": "normal(0, 0.2)"}
    cli("forward", written(spde__parameters=priors, spde__initial="a + b"), "-o", "a.h5")
    swapped = "--set", "spde.parameters={b: 'normal(0, 0.2)', a: 'normal(0, 0.1)'}"
    outcome = cli("forward", "well.yaml", "-o", "a.h5", "--resume", *swapped)
    assert outcome.code == 2 and "was 'a, b' in a.h5, and is now 'b, a'" in outcome.err


def test_resuming_keeps_a_drawn_seed_and_leaves_a_finished_run_alone(cli):
    started = cli("forward", written(seed=None), "-o", "a.h5", "--resume")
    assert f"seed {Result('a.h5').attrs['seed']}" in started.err
    before = Path("a.h5").read_bytes()
    harmless = "--set", "output.checkpoint_seconds=5", "--set", "sampler.bridge.draws=7"
    assert cli("forward", "well.yaml", "-o", "a.h5", "--resume", *harmless).code == 0
    assert Path("a.h5").read_bytes() == before


def test_a_failed_forced_run_keeps_the_old_result(cli):
    cli("forward", written(), "-o", "a.h5")
    before = Path("a.h5").read_bytes()
    assert cli("forward", "well.yaml", "-o", "a.h5", "-f", "--set", "spde.reaction=100 * u^3").code == 1
    assert Path("a.h5").read_bytes() == before


def test_a_reader_and_a_forced_run_do_not_harm_each_other():
    old = sample("forward")
    before = old["summary/mean"]
    with h5py.File(old.path) as reader:
        new = sample("forward", options={"output": old.path, "force": True}, seed=2)
        np.testing.assert_array_equal(reader["summary/mean"], before)
    assert new.attrs["seed"] == "2"


def test_a_checkpoint_does_not_grow_with_the_run_and_damage_to_it_is_named():
    experiment, sizes = (
        load(changed(sampler__bridge={"method": "pcn", "warmup": 0, "draws": 10**5}, output__checkpoint_seconds=0.03)),
        [],
    )

    def measure(progress):
        if progress.done > 1000:
            sizes.append(Path("a.h5.checkpoint/state.npz").stat().st_size)
        if progress.done > 30_000:
            raise Crash

    with pytest.raises(Crash):
        run_command(COMMANDS["bridge"], experiment, Options(Path("a.h5"), workers=1), measure)
    assert sizes[-1] < 1.05 * sizes[len(sizes) // 4]
    with pytest.raises(InputError, match="unfinished run"):
        run_command(COMMANDS["bridge"], experiment, Options(Path("a.h5")))
    next(Path().glob("a.h5.checkpoint/*/log_weight.0")).write_bytes(b"")
    with pytest.raises(InputError, match="state is damaged"):
        run_command(COMMANDS["bridge"], experiment, Options(Path("a.h5"), resume=True))


def test_chains_batches_and_the_truth_have_their_own_streams():
    keys = [(TRUTH,), *((family, kind, i) for family in (CHAIN, BATCH) for kind in range(3) for i in range(9))]
    assert len({stream(1, *key).random() for key in keys}) == len(keys)
    results = [sample(command, observation__values="simulate") for command in ("bridge", "forward", "guide")]
    assert len(np.unique(results[0]["sample_stats/log_weight"][:, 0])) == 4
    for result in results:
        np.testing.assert_array_equal(result["truth/modes"], results[0]["truth/modes"])
    other = sample("forward", observation__values="simulate", observation__seed=1, seed=9)
    np.testing.assert_array_equal(other["truth/modes"], results[0]["truth/modes"])


def interrupt(command, experiment):
    with pytest.raises(Interrupted):
        run_command(COMMANDS[command], experiment, Options(Path("a.h5")), lambda _: signal.raise_signal(signal.SIGINT))


@pytest.mark.parametrize("command", WITH_DRAWS)
def test_a_signal_before_the_first_draw_leaves_a_readable_result(cli, command):
    interrupt(command, load(changed()))
    table = cli("summary", "a.h5").out
    assert "Interrupted" in table
    assert "nan" not in table
    assert cli("plot", "a.h5").code == 0
    assert_same_arrays(sample(command, options={"output": Path("a.h5"), "resume": True}).path, sample(command).path)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("growth_law", []), ("release", []), ("lake", ["grid.modes=12", "grid.steps=10"])],
    ids=["function", "study", "polygon"],
)
def test_a_signal_in_warm_up_leaves_a_result_that_every_command_reads(cli, name, settings):
    def stop_in_warm_up(progress):
        if progress.done:
            signal.raise_signal(signal.SIGINT)

    experiment = load_experiment(ROOT / f"configs/{name}.yaml", settings)
    with pytest.raises(Interrupted) as stop:
        run_command(COMMANDS["bridge"], experiment, Options(Path("a.h5"), workers=1), stop_in_warm_up)
    assert stop.value.result.attrs["draws"] == 0
    assert "Interrupted" in cli("summary", "a.h5").out
    assert cli("plot", "a.h5").code == cli("report", "a.h5").code == 0
    for table in ([], ["--unknowns"], ["--functions"], ["--residuals"], ["--quantities"]):
        assert cli("export", "a.h5", "--force", *table).code in (0, 2)
    assert cli("predict", "a.h5").code == 2


@pytest.mark.parametrize("source", ["checkpoint", "result"])
@pytest.mark.parametrize("command", ["bridge", "reject-sample"])
def test_resuming_keeps_the_simulated_data_and_says_which_libraries_changed(cli, monkeypatch, command, source):
    settings = {"observation__values": "simulate", "sampler__reject__modes": "extreme"}
    unbroken = sample(command, **settings)
    assert json.loads(unbroken.attrs["libraries"])["numpy"] == np.__version__
    if source == "checkpoint":
        interrupt(command, load(changed(**settings)))
    else:
        shorter = {f"sampler__{COMMANDS[command].section}__draws": 50}
        sample(command, options={"output": Path("a.h5")}, **settings, **shorter)
    monkeypatch.setattr("spdebridge_cli.discretisation.truth.TRUTH", 99)  # as if numpy drew other numbers
    monkeypatch.setitem(libraries.versions(), "numpy", "9.0")
    assert not np.array_equal(sample(command, **settings)["truth/modes"], unbroken["truth/modes"])
    outcome = cli(command, written(**settings), "-o", "a.h5", "--resume")
    assert_same_arrays("a.h5", unbroken.path)
    assert outcome.err.count(f"(numpy {np.__version__} to 9.0)") == 1
    assert "other versions" in cli("summary", "a.h5").err


def test_an_interrupted_run_has_not_converged_however_well_its_chains_agree():
    experiment = load(changed(spde__reaction=0, sampler__bridge__draws=10**6, output__checkpoint_seconds=0.1))

    def stop_late(progress):
        if progress.done > 12_000:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(Interrupted) as stop:
        run_command(COMMANDS["bridge"], experiment, Options(Path("a.h5"), workers=1), stop_late)
    assert np.nanmax(stop.value.result["diagnostics/rhat"]) < 1.01
    assert stop.value.result.attrs["converged"] == 0


def test_until_goes_on_for_its_r_hat_alone():
    def run(rhat):
        return sample("bridge", sampler__bridge={"warmup": 100, "draws": 20_000, "until": {"ess": 10, "rhat": rhat}})

    loose, tight = run(1.5), run(1.002)
    assert loose.attrs["draws"] == 200 < tight.attrs["draws"] < 20_000
    assert np.nanmax(tight["diagnostics/rhat"]) <= 1.002 < np.nanmax(loose["diagnostics/rhat"])


@pytest.mark.parametrize("cap", [200, 20_000])
def test_after_a_lenient_until_the_advised_flags_go_on_as_a_strict_run_would_have(cli, cap):
    file = written(sampler__bridge={"warmup": 100, "draws": cap, "until": {"ess": 10, "rhat": 1.5}}, sampler__chains=2)
    verdict = json.loads(cli("bridge", file, "-o", "a.h5", "-j", 1, "--json").out)["verdict"]
    assert "--force" not in verdict
    flags = verdict.partition("To go on from here:")[2].split()
    assert cli("bridge", file, "-o", "a.h5", "-j", 1, *flags).code == 0
    assert cli("bridge", file, "-o", "b.h5", "-j", 1, *flags).code == 0
    assert Result("a.h5").attrs["draws"] > 200
    np.testing.assert_array_equal(Result("a.h5")["posterior/field"], Result("b.h5")["posterior/field"])
    assert "until.ess: was 400" in cli("bridge", file, "-o", "a.h5", "--resume").err


def test_an_interrupted_forced_run_leaves_the_complete_result_in_place():
    before = sample("forward", options={"output": Path("a.h5")}).path.read_bytes()
    with pytest.raises(Interrupted) as stop:
        options = Options(Path("a.h5"), force=True)
        run_command(COMMANDS["forward"], load(changed()), options, lambda _: signal.raise_signal(signal.SIGINT))
    assert stop.value.result.path.name == "a.interrupted.h5"
    assert Path("a.h5").read_bytes() == before


def checkpointed(command="bridge", **overrides):
    """Leaves a checkpoint with some draws in it, as a crash would."""
    experiment = load(changed(**overrides, output__checkpoint_seconds=1e-9))

    def crash(progress):
        if progress.done > 0.7 * progress.total:
            raise Crash

    with pytest.raises(Crash):
        run_command(COMMANDS[command], experiment, Options(Path("a.h5"), workers=1), crash)
    return written(**overrides)


SHORT = {"sampler__chains": 2, "sampler__bridge": {"method": "pcn", "warmup": 0, "draws": 20}}


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [zero, flip_a_bit, Path.unlink])
def test_damage_to_any_record_is_refused_by_name(cli, damage):
    file = checkpointed(**SHORT, observation__values="simulate")
    records = [path for path in Path().glob("a.h5.checkpoint/*/*") if any(path.read_bytes())]
    assert len(records) > 8
    for path in records:
        sound = path.read_bytes()
        damage(path)
        outcome = cli("bridge", file, "-o", "a.h5", "--resume")
        assert outcome.code == 2 and f"damaged, in {path}" in outcome.err
        path.write_bytes(sound)
    assert cli("bridge", file, "-o", "a.h5", "--resume").code == 0


def test_records_that_change_under_a_run_are_not_published():
    def damage(progress):
        if progress.done == progress.total:
            zero(next(Path().glob("a.h5.checkpoint/*/log_weight")))

    with pytest.raises(RunError, match="log_weight was damaged"):
        run_command(COMMANDS["guide"], load(changed()), Options(Path("a.h5"), workers=1), damage)
    assert not Path("a.h5").exists()


@pytest.mark.parametrize("pattern", ["state.npz", "*/monitored.0"])
def test_with_both_flags_a_damaged_checkpoint_is_replaced(cli, pattern):
    file = checkpointed(**SHORT)
    zero(next(Path("a.h5.checkpoint").glob(pattern)))
    outcome = cli("bridge", file, "-o", "a.h5", "--resume", "--force", "--seed", 2)
    assert outcome.code == 0 and "the run starts again" in outcome.err
    assert not any("--force" in line for line in outcome.err.splitlines() if "damaged" in line)
    assert_same_arrays("a.h5", sample("bridge", **SHORT, seed=2).path)
    assert not Path("a.h5.checkpoint").exists()


def test_with_both_flags_a_sound_checkpoint_of_another_run_is_kept(cli):
    file = checkpointed(**SHORT)
    before = Path("a.h5.checkpoint/state.npz").read_bytes()
    outcome = cli("bridge", file, "-o", "a.h5", "--resume", "--force", "--seed", 2)
    assert outcome.code == 2 and "leave out --resume" in outcome.err and "--force" not in outcome.err
    assert Path("a.h5.checkpoint/state.npz").read_bytes() == before


def test_a_checkpoint_without_checksums_resumes(cli):
    file, state_file = checkpointed(**SHORT), Path("a.h5.checkpoint/state.npz")
    state = unpack(state_file.read_bytes())
    del state["checksums"]
    state_file.write_bytes(pack(state))
    assert cli("bridge", file, "-o", "a.h5", "--resume").code == 0
    assert_same_arrays("a.h5", sample("bridge", **SHORT).path)


def test_a_crash_after_new_data_have_replaced_a_forecast_leaves_a_sound_checkpoint():
    def run(values, stop_at=None, **more):
        times = [0.25, 0.5][: len(values)]
        settings = {"observation__noise_sd": 0.3, "observation__times": times, "observation__values": values}

        def crash(progress):
            if stop_at and progress.done >= stop_at:
                raise Crash

        options = Options(Path(more.pop("output", "a.h5")), resume=True, workers=1)
        return run_command(COMMANDS["filter"], load(changed(**settings, **more)), options, crash)

    values = [[0.6, -0.2], [0.1, 0.3]]
    with pytest.raises(Crash):
        run(values[:1], stop_at=13, output__checkpoint_seconds=1e-9)
    with pytest.raises(Crash):
        run(values, stop_at=7)
    assert_same_arrays(run(values).path, run(values, output="b.h5").path)
