from pathlib import Path

import numpy as np
from support import problem_of

from spdebridge_cli import Result
from spdebridge_cli.discretisation.study import Study
from spdebridge_cli.samplers.chain import Chain
from spdebridge_cli.storage.chain_recorder import ChainRecorder, Series, monitored_values
from spdebridge_cli.storage.netcdf import new_file
from spdebridge_cli.storage.records import Records


def test_several_series_keep_their_order_and_their_own_scales():
    rng, chains = np.random.default_rng(0), [Chain({}), Chain({})]
    series = [Series("z", "first", {"component": np.arange(2) + 1}), Series("fixed", "second"), Series("a", "third")]
    recorder = ChainRecorder(study := Study({(): problem_of()}), study.target(), series, 0, Records(Path()))
    for chain in range(2):
        z, fixed, a, log_weight = rng.standard_normal((50, 2)), *rng.standard_normal((3, 50))
        stats = {"log_weight": log_weight, "accepted": np.ones(50), "diverging": np.zeros(50)}
        recorder.record(chain, {"first": z, "second": 1 + 1e-15 * fixed, "third": 1e-20 * (a + 9 * chain), **stats})
    diagnostics = recorder.diagnose(chains, 50, 400)
    diagnostics.pinned[0] = True  # as if thinning had skipped every draw in which it differs
    with new_file(Path("a.h5")) as file:
        recorder.write(file, chains, None, 50, diagnostics)
        file.attrs.update(dict.fromkeys(["command", "config", "seed", "status", "spdebridge_version"], ""))
        file.attrs.update(dict.fromkeys(["format_version", "seconds", "sweeps", "draws", "stiffness"], 1))
    result = Result("a.h5")
    monitored = monitored_values(result)
    assert [value.name for value in monitored] == ["z[1]", "z[2]", "fixed", "a", "the log weight"]
    assert np.flatnonzero(result["diagnostics/pinned"]).tolist() == [0, 2]
    assert np.ptp(monitored[2].read(result)) == 0
    assert np.flatnonzero(result["diagnostics/rhat"] > 1.5).tolist() == [3]
    for i in range(2):
        np.testing.assert_array_equal(monitored[i].read(result)[1], z[:, i])
