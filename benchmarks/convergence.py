"""The tables of docs/convergence.md: `python benchmarks/convergence.py TABLE...`, or all of them."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from common import command, heading, row

from spdebridge_cli import Result
from spdebridge_cli.analysis.draws import StoredPaths

SEEDS = range(1, 6)
COLUMNS = "Sweeps", "Worst R-hat", "Least ESS", "Median ESS", "Converged"
SWEEPS = 3_000_000


def cells(report: dict[str, Any]) -> list[str]:
    figures = f"{report['rhat_max']:.3f}", f"{report['ess_bulk_min']:,.0f}", f"{report['ess_bulk_median']:,.0f}"
    return [f"{report['sweeps']:,}", *figures, "yes" if report["converged"] else "no"]


def per_sweep(report: dict[str, Any]) -> float:
    return float(report["ess_bulk_median"] / report["sweeps"])


def against_the_paper(model: str, **settings: object) -> None:
    heading("Data set", *COLUMNS, "pCN: worst R-hat", "pCN: median ESS", "Gain in median ESS per sweep")
    for seed in SEEDS:
        hmc = command("bridge", model, observation__seed=seed, **settings)
        pcn = command("bridge", f"paper/{model}", observation__seed=seed, sampler__chains=4)
        row(seed, *cells(hmc), cells(pcn)[1], cells(pcn)[3], f"{per_sweep(hmc) / per_sweep(pcn):.0f}")


def largest_gap(*runs: Result) -> float:
    first, second = (run["posterior/field"].mean(axis=(0, 1)).ravel() for run in runs)
    return float(np.max(np.abs(first - second) / np.hypot(*(run["diagnostics/mcse_mean"][:-1] for run in runs))))


def patterns() -> None:
    """As many draws as fit the budget, judged from the sweeps that a short stretch takes."""
    heading("Data set", *COLUMNS, "Largest gap to an independent run")
    for seed in SEEDS:
        with TemporaryDirectory() as folder:
            settings = {"output": Path(folder, "run.h5"), "observation__seed": seed, "sampler__bridge__warmup": 2000}
            first = command("bridge", "allen_cahn", **settings, sampler__bridge__draws=1)
            second = command("bridge", "allen_cahn", "--resume", **settings, sampler__bridge__draws=1001)
            draws = int(0.99 * (SWEEPS - first["sweeps"]) / (second["sweeps"] - first["sweeps"]) * 1000)
            report = command("bridge", "allen_cahn", "--resume", **settings, sampler__bridge__draws=draws)
            gap = ""
            if report["converged"]:
                other = settings | {"output": Path(folder, "other.h5"), "seed": 2}
                command("bridge", "allen_cahn", **other, sampler__bridge__draws=draws // 3)
                gap = f"{largest_gap(Result(settings['output']), Result(other['output'])):.1f} standard errors"
        row(seed, *cells(report), gap)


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
        low, high = paths.quantiles(paths.field(paths.modes[:, :, 1:]), [0.05, 0.95])
        truth = paths.field(paths.truth[1:])
        row(seed, *cells(report), f"{np.mean((low < truth) & (truth < high)):.1%}")


def examples() -> None:
    heading("Example", *COLUMNS, "Seconds", "Peak MB")
    for name in ("allen_cahn", "michaelis_menten", "amari", "rod", "transition", "pattern_2d"):
        report = command("bridge", name, output=Path("runs", f"{name}.bridge.h5"))
        row(f"`{name}`", *cells(report), f"{report['wall']:.0f}", f"{report['megabytes']:.0f}")


TABLES = {
    "examples": examples,
    "michaelis_menten": lambda: against_the_paper("michaelis_menten"),
    "allen_cahn": lambda: against_the_paper("allen_cahn", sampler__bridge__draws=1000),
    "patterns": patterns,
    "refinement": refinement,
    "coverage": coverage,
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
