"""The time to convergence on fine grids of a square: Fisher-KPP, simulated at 60 sensors and 20 times."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml
from common import command, heading, row

TRUTH = {"D": 0.01, "rate": 1, "sigma": 0.05}
SQUARE = {
    "seed": 1,
    "spde": {
        "parameters": {name: f"lognormal(log({value}), 0.5)" for name, value in TRUTH.items()},
        "domain": {"length": [1, 1], "boundary": "neumann"},
        "diffusivity": "D",
        "reaction": "rate * u * (1 - abs(u))",
        "noise": {"kind": "spectrum", "variance": "sigma^2 / (1 + omega^2 / 64)^2"},
        "initial": "0.1 + 0.5 * exp(-30 * ((x - 0.6)^2 + (y - 0.35)^2))",
    },
    "grid": {"horizon": 2, "steps": 60, "scheme": "exponential"},
    "observation": {
        "operator": {"kind": "points", "at": np.random.default_rng(0).random((60, 2)).tolist()},
        "times": [i / 10 for i in range(1, 21)],
        "noise_sd": 0.05,
        "truth": TRUTH,
    },
    "sampler": {"bridge": {"until": {"ess": 400, "rhat": 1.01}, "draws": 5000}},
}

if __name__ == "__main__":
    heading("Modes", "Converged", "Sweeps", "Seconds", "Peak MB")
    with TemporaryDirectory() as folder:
        (file := Path(folder, "square.yaml")).write_text(yaml.safe_dump(SQUARE))
        for modes in (32, 100):
            report = command("bridge", str(file), "--workers", 2, grid__modes=[modes, modes])
            figures = f"{report['sweeps']:,}", round(report["wall"]), round(report["megabytes"])
            row(f"{modes} by {modes}", report["converged"], *figures)
