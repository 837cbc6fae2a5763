"""Makes the synthetic table of scratch_assay.yaml: python configs/scratch_assay.py > configs/scratch_assay.csv"""

import tempfile
from pathlib import Path

import numpy as np

import spdebridge_cli as sb

TRUTH = {"D": 600, "growth": 0.055, "capacity": 20}
HOURS, STRIPS, REPLICATES = [0, 12, 24, 36, 48], list(range(25, 1500, 50)), 3
AREA = 10  # of a strip, in squares of 100 by 100 micrometres

simulated = {
    "grid": {"modes": 60, "horizon": 48, "dt": 0.5, "scheme": "second-order"},
    "observation.operator.at": STRIPS,
    "observation.times": HOURS,
    "observation.values": "simulate",
    "spde.parameters": TRUTH | {"sigma": 5, "error": 0},
    "spde.noise.amplitude": "sqrt(max(u, 0) / 10)",  # where there are no cells, none are born
    "spde.initial_noise": None,
    "sampler.forward.draws": 1,
}
with tempfile.TemporaryDirectory() as folder:
    experiment = sb.load(Path(__file__).with_suffix(".yaml"), simulated)
    density = sb.run("forward", experiment, output=Path(folder, "truth.h5"), backend="numpy")["observed_data/y"]
# Cells take up room, so their counts are binomial. A full sheet covers two thirds of a strip.
places = 1.5 * TRUTH["capacity"] * AREA
counts = np.random.default_rng(1).binomial(int(places), density.clip(0) * AREA / places, (REPLICATES, *density.shape))

print("# Synthetic: no cell was counted. The counts were drawn around a path that spdebridge simulated,")
print("# with seed 1, at", ", ".join(f"{name} = {value}" for name, value in TRUTH.items()))
print("Hours,Position (µm),First,Second,Third")
for hour, strips in zip(HOURS, np.moveaxis(counts / AREA, 0, -1), strict=True):
    for x, readings in zip(STRIPS, strips, strict=True):
        print(hour, x, *(f"{reading:.1f}" for reading in readings), sep=",")
