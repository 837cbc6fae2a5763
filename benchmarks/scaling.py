"""What an effective sample costs as a fit grows: the bundled scratch assay. Further data are simulated."""

from typing import Any

import numpy as np
from common import command, heading, row

GRID = {"grid__modes": 30, "grid__points": 64, "grid__steps": 72, "grid__scheme": "exponential"}
TRUTH = {"D": 600, "growth": 0.055, "capacity": 20, "sigma": 5, "error": 1}


def observation(times: list[int]) -> dict[str, Any]:
    operator = {"kind": "windows", "width": 50, "at": np.arange(25, 1500, 50).repeat(3).tolist()}
    return {"operator": operator, "times": times, "noise_sd": "error", "truth": TRUTH}


SIZES = {  # with enough draws to outlast the noise in the seconds before them
    "30 modes, 72 steps": (GRID, 10_000),
    "10 times the modes": (GRID | {"grid__modes": 300, "grid__points": 640}, 2000),
    "10 times the steps": (GRID | {"grid__steps": 720}, 2000),
    "10 times the observations": (GRID | {"observation": observation(list(range(50)))}, 10_000),
}

if __name__ == "__main__":
    heading("Scratch assay", "Sweeps for a sample", "Milliseconds for a sample", "Ratio", "Seconds before the draws")
    costs = []
    for label, (settings, draws) in SIZES.items():
        runs = ({"draws": n, "evidence": "none"} for n in (1, draws))
        short, long = (command("bridge", "scratch_assay", sampler__bridge=run, **settings) for run in runs)
        ess = min(unknown["ess"] for unknown in long["parameters"].values())
        costs.append(1000 * (long["wall"] - short["wall"]) / ess)
        sweeps = (long["sweeps"] - short["sweeps"]) / ess
        row(label, f"{sweeps:.0f}", f"{costs[-1]:.2g}", f"{costs[-1] / costs[0]:.1f}", f"{short['wall']:.0f}")
