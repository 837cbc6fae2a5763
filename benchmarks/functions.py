"""Unknown functions: what more coefficients cost, and a diffusivity over a square."""

import tempfile
from pathlib import Path

import numpy as np
import yaml
from common import command, heading, row

from spdebridge_cli import Result

SQUARE = {
    "spde": {
        "functions": {
            "K": {"prior": "lognormal(log(0.05), 0.5)", "over": [[0, 1]] * 2, "scale": 0.3, "coefficients": 200}
        },
        "domain": {"length": [1, 1], "boundary": "neumann"},
        "diffusivity": "K(x, y)",
        "initial": "cos(2 * pi * x) + cos(2 * pi * y) + cos(pi * x) * cos(pi * y)",
    },
    "grid": {"horizon": 1},
    "observation": {
        "operator": {"kind": "points", "at": np.random.default_rng(0).uniform(0.05, 0.95, (50, 2)).round(3).tolist()},
        "times": [(i + 1) / 10 for i in range(10)],
        "noise_sd": 0.02,
    },
    "sampler": {"bridge": {"until": {}, "draws": 5000}},
}


def more_coefficients() -> None:
    heading("Example", "Coefficients", "Sweeps for one effective sample", "Seconds")
    for name, function, count in (("borehole", "surface", 50), ("growth_law", "rate", 25)):
        for coefficients in (count, 4 * count):
            keys = {f"spde__functions__{function}__coefficients": coefficients, "sampler__bridge__until": None}
            found = command("bridge", name, sampler__bridge__draws=2000, sampler__bridge__evidence="none", **keys)
            row(f"`{name}`", coefficients, f"{found['sweeps'] / found['ess_bulk_min']:.1f}", f"{found['wall']:.0f}")


def square(folder: Path) -> None:
    heading("Seed", "Converged", "Seconds", "Share of the truth in the 90% band")
    (file := folder / "square.yaml").write_text(yaml.safe_dump(SQUARE))
    for seed in (1, 2, 3):
        found, result = command("bridge", str(file), output=folder / "a.h5", seed=seed), Result(folder / "a.h5")
        (low, high), truth = np.quantile(result["posterior/K"], [0.05, 0.95], axis=(0, 1)), result["functions/K/truth"]
        row(seed, found["converged"], f"{found['wall']:.0f}", f"{np.mean((low < truth) & (truth < high)):.0%}")


if __name__ == "__main__":
    more_coefficients()
    with tempfile.TemporaryDirectory() as scratch:
        square(Path(scratch))
