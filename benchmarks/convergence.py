"""The tables of docs/sampler-tests.md: `python benchmarks/convergence.py TABLE...`, or all of them."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from common import CONFIGS, command, heading, row

from spdebridge_cli import Result
from spdebridge_cli.storage.field import StoredPaths

SEEDS = range(1, 6)
COLUMNS = "Sweeps", "Worst R-hat", "Least ESS", "Median ESS", "Converged"


def cells(report: dict[str, Any]) -> list[str]:
    """The worst figures are over the whole field too."""
    rhat, ess = max(report["rhat_max"], report["field_rhat_max"]), min(report["ess_bulk_min"], report["field_ess_min"])
    figures = f"{rhat:.3f}", f"{ess:,.0f}", f"{report['ess_bulk_median']:,.0f}"
    return [f"{report['sweeps']:,}", *figures, "yes" if report["converged"] else "no"]


def ladder_cells(ladder: dict[str, Any] | None) -> list[str]:
    if ladder is None:
        return ["none", "", "", ""]
    return [ladder["levels"], f"{ladder['weakest']:.1f}", f"{ladder['swap_rate']:.0%}", f"{ladder['round_trips']:,}"]


def per_sweep(report: dict[str, Any]) -> float:
    return float(report["ess_bulk_median"] / report["sweeps"])


def against_the_paper(model: str = "michaelis_menten") -> None:
    heading("Data set", *COLUMNS, "pCN: worst R-hat", "pCN: median ESS", "Gain in median ESS per sweep")
    for seed in SEEDS:
        hmc = command("bridge", model, observation__seed=seed)
        pcn = command("bridge", f"paper/{model}", observation__seed=seed, sampler__chains=4)
        row(seed, *cells(hmc), cells(pcn)[1], cells(pcn)[3], f"{per_sweep(hmc) / per_sweep(pcn):.0f}")


def largest_gap(*runs: Result) -> float:
    first, second = (run["posterior/field"].mean(axis=(0, 1)).ravel() for run in runs)
    return float(np.max(np.abs(first - second) / np.hypot(*(run["diagnostics/mcse_mean"][:-1] for run in runs))))


def patterns() -> None:
    heading("Data set", *COLUMNS, "Levels", "Weakest", "Swap rate", "Round trips")
    with TemporaryDirectory() as folder:
        for seed in SEEDS:
            report = command("bridge", "allen_cahn", output=Path(folder, f"{seed}.h5"), observation__seed=seed)
            row(seed, *cells(report), *ladder_cells(report["tempering"]))
        report = command("bridge", "allen_cahn", output=Path(folder, "other.h5"), observation__seed=1, seed=2)
        row("1, with `--seed 2`", *cells(report), *ladder_cells(report["tempering"]))
        gap = largest_gap(Result(Path(folder, "1.h5")), Result(Path(folder, "other.h5")))
    print(f"\nThe two runs on data set 1 differ by at most {gap:.1f} standard errors in a monitored mean.")


def refinement() -> None:
    heading("Michaelis-Menten", *COLUMNS, "Median ESS per 1,000 sweeps")
    smooth = {"spde__noise": {"kind": "spectrum", "variance": "1 / (1 + (j / 10)^4)"}}
    grids = {"200 steps": {}, "800 steps": {"grid__steps": 800}}
    grids |= {f"smooth noise, {modes} modes": smooth | {"grid__modes": modes} for modes in (50, 100)}
    for label, settings in grids.items():
        report = command("bridge", "michaelis_menten", **settings, sampler__bridge={})
        row(label, *cells(report), f"{1000 * per_sweep(report):.1f}")


def coverage() -> None:
    heading("Data set", *COLUMNS, "Truth inside the 90% band")
    simulated = {"observation__values": "simulate", "observation__times": [i / 10 for i in range(1, 21)]}
    for seed in SEEDS:
        with TemporaryDirectory() as folder:
            report = command("bridge", "rod", output=Path(folder, "run.h5"), observation__seed=seed, **simulated)
            paths = StoredPaths(Result(Path(folder, "run.h5")))
            low, high = paths.quantiles(paths.field(paths.states()[:, :, 1:]), [0.05, 0.95])
        truth = paths.field(paths.truth[1:])
        row(seed, *cells(report), f"{np.mean((low < truth) & (truth < high)):.1%}")


def truths(count: int = 40) -> None:
    reports = [command("bridge", "rod_fit", observation__seed=seed) for seed in range(1, count + 1)]
    heading("Unknown", "Truth inside the 90% interval", "Mean error, in sds", "Its root mean square")
    for name in reports[0]["parameters"]:
        fits = [report["parameters"][name] for report in reports]
        inside = sum(fit["q5"] < fit["truth"] < fit["q95"] for fit in fits)
        errors = np.array([(fit["mean"] - fit["truth"]) / fit["sd"] for fit in fits])
        row(f"`{name}`", f"{inside} of {count}", f"{errors.mean():+.1f}", f"{np.sqrt(np.mean(errors**2)):.1f}")
    print(f"\n{sum(report['converged'] for report in reports)} of {count} runs converged.")


def examples() -> None:
    heading("Example", *COLUMNS, "Processor seconds", "Peak MB")
    for name in sorted(path.stem for path in CONFIGS.glob("*.yaml") if path.stem != "allen_cahn"):
        report = command("bridge", name, output=Path("runs", f"{name}.bridge.h5"))
        row(f"`{name}`", *cells(report), f"{report['cpu']:.0f}", f"{report['megabytes']:.0f}")


TABLES = {
    "examples": examples,
    "michaelis_menten": against_the_paper,
    "patterns": patterns,
    "refinement": refinement,
    "coverage": coverage,
    "truths": truths,
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
