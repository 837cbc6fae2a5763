"""Fits beside NumPyro's NUTS, on the same discrete model and all cores: `python versus_nuts.py [NAME]`."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import built, command, heading, row
from scipy.interpolate import CubicSpline

from spdebridge_cli import Result, load
from spdebridge_cli.diagnostics.mixing import mixing_statistics
from spdebridge_cli.engine.arrays import Floats
from spdebridge_cli.storage.result import settings
from spdebridge_cli.storage.unknowns import draws_of

EXAMPLES = "scratch_assay", "rod_fit", "invasion", "wall"
LONG = 10_000  # draws for each of our chains, in the run that gives the rate


def arrays_of(result: Result) -> dict[str, object]:
    """The grid that a run chose, and its data. The peer writes the equation itself."""
    problem = built(load(settings(result)).spec)
    model, observation, basis = problem.model, problem.observation, problem.model.basis
    assert model.scheme == "second-order"
    units = np.eye(basis.modes)
    grid = {"times": model.times, "x": basis.nodes["x"], "weights": basis.weights}
    modes = {
        "omega": basis.omega,
        "is_noisy": np.arange(basis.modes) < basis.noisy_modes,
        "x0": model.at(problem.prior.typical).x0,
    }
    modes |= {"to_grid": basis.on_nodes(units), "to_slopes": basis.on_nodes(units, along=0)}
    data = {key: getattr(observation, key) for key in ("rows", "steps", "site", "values")}
    data |= {name.split("/")[1]: result[name] for name in result if "/covariate_" in name}
    if function := problem.problem.parameters.functions.get("K"):
        at = np.append(basis.nodes["x"], [0.2, 0.5, 0.8])
        waves = CubicSpline(function.grids[0], function.matrix, axis=1)(at)
        data |= {"waves": np.array([prior.arguments[1] for prior in function.priors])[:, None] * waves}
        return grid | modes | data | {"left": basis.ends["left"].values, "names": [*problem.problem.parameters.derived]}
    return grid | modes | data | {"names": problem.prior.names}


def judged(draws: Floats) -> tuple[float, Floats, Floats]:  # (chain, draw, unknown)
    """The least bulk ESS; the means and sds; and their Monte Carlo errors."""
    _, bulk, _, *errors = mixing_statistics(np.moveaxis(draws, -1, 0))
    return float(bulk.min()), np.array([draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))]), np.array(errors)


def compare(name: str, folder: Path) -> None:
    output = folder / "ours.h5"
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "empty")
    file = str(Path(__file__).with_name("wall.yaml")) if name == "wall" else name
    first, cold = command("bridge", file), command("bridge", file, output=output)
    assert cold["converged"]
    np.savez(folder / "given.npz", **(given := arrays_of(Result(output))))
    # With one draw, a run has all that the long one spends before its draws.
    settings_of_both = ({"draws": draws, "evidence": "none"} for draws in (1, LONG))  # NUTS gives no evidence
    short, long = (command("bridge", file, output=output, sampler__bridge=own) for own in settings_of_both)
    ess, moments, errors = judged(np.stack([draws_of(Result(output), each) for each in given["names"]], axis=-1))

    began = time.perf_counter()
    peer = [sys.executable, Path(__file__).with_name("nuts.py"), name, folder / "given.npz", folder / "theirs.npz"]
    subprocess.run(peer, check=True)
    wall, theirs = time.perf_counter() - began, np.load(folder / "theirs.npz")
    their_ess, their_moments, their_errors = judged(theirs["draws"])
    gap = np.max(np.abs(moments - their_moments) / np.hypot(errors, their_errors))
    assert gap < 4.5, f"the posteriors differ: {moments} and {their_moments}"

    rates = ess / (long["wall"] - short["wall"]), their_ess / theirs["seconds"]
    costs = (long["sweeps"] - short["sweeps"]) / ess, 2 * theirs["gradients"] / their_ess
    row(f"`{name}`", "Least ESS per second", *(f"{rate:.3g}" for rate in rates), f"{rates[0] / rates[1]:.0f}")
    row("", "Sweeps for one such sample", *(f"{cost:,.0f}" for cost in costs), f"{costs[1] / costs[0]:.0f}")
    for label, run in (("Seconds to converge", cold), ("The same, if it has never run", first)):
        row("", label, f"{run['wall']:.1f}", f"{wall:.0f}", f"{wall / run['wall']:.2g}")
    row("", "Largest gap in a mean or sd", f"{gap:.1f} standard errors", "", "")


if __name__ == "__main__":
    heading("Example", "", "spdebridge", "NumPyro", "Gain")
    for example in sys.argv[1:] or EXAMPLES:
        with TemporaryDirectory() as scratch:
            compare(example, Path(scratch))
