"""The time and the memory of `predict` on 100,000 rows, each at a place and a time of its own."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import spdebridge_cli as sb

ROWS = 100_000
LAKE = {
    "seed": 1,
    "spde": {
        "parameters": {"D": "lognormal(log(0.02), 0.3)"},
        "domain": {"length": [1, 1], "boundary": "neumann"},
        "diffusivity": "D",
        "noise": {"kind": "matern", "sd": 0.5, "range": 0.5, "nu": 2},
    },
    "grid": {"modes": [12, 12], "horizon": 1, "steps": 20},
    "observation": {
        "operator": {"kind": "points", "at": np.random.default_rng(0).random((20, 2))},
        "times": [0.25, 0.5, 0.75, 1],
        "likelihood": "poisson(20 * exp(u))",
    },
    "sampler": {"bridge": {"quick": True}},
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        result, table = sb.run("bridge", LAKE, output=Path(folder, "fit.h5"), workers=1), Path(folder, "rows.csv")
        rows = np.random.default_rng(1).random((ROWS, 3)) * [1.5, 1, 1]  # a third lie beyond the horizon
        np.savetxt(table, rows, delimiter=",", header="time,x,y", comments="")
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "spdebridge_cli", "predict", result.path, "--at", table, "-q"], check=True
        )
        gigabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
        print(f"{ROWS:,} rows from 400 paths: {time.perf_counter() - began:.1f} s and {gigabytes:.2f} GB")
