"""How often the check of fit warns: on data simulated from the model, and on the same with the sensors shuffled.

python benchmarks/fit.py [RUNS]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import spdebridge_cli as sb

KNOWN = {"D": 0.02, "sigma": 0.15, "error": 0.05}
UNKNOWN = {name: f"lognormal(log({value}), 0.7)" for name, value in KNOWN.items()}
CASES = {
    "known parameters": KNOWN,
    "a stiff field, which leaves the residuals their full size": KNOWN | {"sigma": 0.005},
    "a supple field, which follows any data": KNOWN | {"sigma": 0.3, "error": 0.005},
    "unknown diffusivity and noise levels, drawn from their priors": UNKNOWN,
}


def heated_rod(parameters: dict[str, object], seed: int) -> dict[str, object]:
    return {
        "seed": seed,
        "spde": {
            "parameters": parameters,
            "domain": {"length": 1, "boundary": "neumann"},
            "diffusivity": "D",
            "reaction": "3 * exp(-((x - 0.3) / 0.15)^2) - u - u^3",
            "noise": {"kind": "white", "sigma": "sigma"},
        },
        "grid": {"modes": 16, "horizon": 2, "steps": 40, "scheme": "exponential"},
        "observation": {
            "operator": {"kind": "points", "at": ((np.arange(8) + 0.5) / 8).tolist()},
            "times": (np.arange(1, 21) / 10).tolist(),
            "noise_sd": "error",
        },
        "sampler": {"chains": 2, "bridge": {"warmup": 150, "draws": 100, "tempering": "none"}},
        "output": {"paths": 25},
    }


def main(runs: int) -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        options = {"output": Path(folder, "fit.h5"), "force": True, "workers": 1}
        for name, parameters in CASES.items():
            false_alarms = caught = 0
            for seed in range(runs):
                experiment = heated_rod(parameters, seed)
                result = sb.run("bridge", experiment, **options)
                false_alarms += not sb.summary(result)["fit"]["agrees"]
                shuffled = np.random.default_rng(seed).permutation(result["observed_data/y"], axis=1)
                result = sb.run("bridge", sb.load(experiment, {"observation.values": shuffled}), **options)
                caught += not sb.summary(result)["fit"]["agrees"]
            print(f"{name}: {false_alarms} of {runs} false alarms, {caught} of {runs} shuffles caught", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
