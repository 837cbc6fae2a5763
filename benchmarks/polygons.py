"""A fit on 500 modes of the bundled lake, with 60 sensors at 20 times."""

import numpy as np
from common import CONFIGS, command, heading, row

from spdebridge_cli import load

domain = load(CONFIGS / "lake.yaml").spec.spde.domain
places = np.random.default_rng(0).uniform(domain.origins, domain.ends, (200, 2)).round(2)
sensors = {"kind": "points", "at": places[domain.distances(places) == 0][:60].tolist()}
found = command(
    "bridge",
    "lake",
    grid__modes=500,
    observation__values="simulate",
    observation__operator=sensors,
    observation__times=[(i + 1) / 2 for i in range(20)],
    observation__truth={"D": 0.6, "decay": 0.1, "spilt": 200, "sigma": 0.8},
)
heading("Steps", "Converged", "Sweeps", "Seconds", "Memory, GB")
row(
    found["grid"]["steps"],
    found["converged"],
    found["sweeps"],
    f"{found['wall']:.0f}",
    f"{found['megabytes'] / 1e3:.1f}",
)
