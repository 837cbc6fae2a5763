"""How far each CPM sampler is from forward simulation, on the model of the paper's appendix."""

from pathlib import Path

import numpy as np
from common import command, heading, row

from spdebridge_cli import Result

FOLDER = Path("runs")
RUNS = {
    "The paper's settings": ("paper/cpm", {}),
    "Its guide, with tuned steps": ("paper/cpm_default", {"sampler__guiding": "continuous"}),
    "The defaults": ("paper/cpm_default", {}),
}

if __name__ == "__main__":
    command("forward", "paper/cpm", output=FOLDER / "cpm.forward.h5", sampler__forward__draws=100_000)
    exact = Result(FOLDER / "cpm.forward.h5")["prior/y"][0, :, 0]
    heading("Sampler", "Least ESS", "Figure", *(f"Mode {j + 1}" for j in range(exact.shape[1])))
    for i, (label, (config, settings)) in enumerate(RUNS.items()):
        report = command("cpm", config, output=FOLDER / f"cpm.{i}.h5", **settings)
        result = Result(FOLDER / f"cpm.{i}.h5")
        z = (result["posterior/y"] - exact.mean(axis=0)) / exact.std(axis=0)
        for name, values, first in (("mean", z.mean(axis=(0, 1)), True), ("sd", z.std(axis=(0, 1)), False)):
            errors = result[f"diagnostics/mcse_{name}"][:-1] / exact.std(axis=0)
            lead = (label, f"{report['ess_bulk_min']:,.0f}") if first else ("", "")
            row(*lead, name, *(f"{value:.2f} ± {error:.2f}" for value, error in np.transpose([values, errors])))
