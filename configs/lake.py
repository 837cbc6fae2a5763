"""Makes the synthetic table of lake.yaml: python configs/lake.py > configs/lake.csv"""

import tempfile
from pathlib import Path

import spdebridge_cli as sb

TRUTH = {"D": 0.6, "decay": 0.1, "spilt": 200, "sigma": 0.8}
DAYS = [1, 2, 3, 4, 6, 8, 10]
BUOYS = [[1.6, 1.0], [1.8, 2.6], [2.6, 0.2], [2.8, 3.3], [3.5, 1.8], [4.4, 2.7], [4.5, 1.0], [5.3, 0.1]]

simulated = {
    "grid": {"modes": 150, "horizon": 10, "steps": 40, "scheme": "second-order"},
    "observation.operator.at": BUOYS,
    "observation.times": DAYS,
    "observation.values": "simulate",
    "spde.parameters": TRUTH,
    "sampler.forward.draws": 1,
}
with tempfile.TemporaryDirectory() as folder:
    experiment = sb.load(Path(__file__).with_suffix(".yaml"), simulated)
    values = sb.run("forward", experiment, output=Path(folder, "truth.h5"), backend="numpy")["observed_data/y"]

print("# Synthetic: nothing was measured. spdebridge simulated these from the model in lake.yaml,")
print("# with seed 1, at", ", ".join(f"{name} = {value}" for name, value in TRUTH.items()))
print("Day,East (km),North (km),Concentration")
for day, readings in zip(DAYS, values, strict=True):
    for (x, y), reading in zip(BUOYS, readings, strict=True):
        print(f"{day},{x},{y},{reading:.2f}")
