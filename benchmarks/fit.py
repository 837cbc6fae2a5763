"""How often the check of fit warns: on data simulated from the model, and on the same data with a fault.

python benchmarks/fit.py [RUNS]
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import spdebridge_cli as sb

KNOWN = {"D": 0.02, "sigma": 0.15, "error": 0.05}
SAMPLER = {"chains": 2, "bridge": {"warmup": 150, "draws": 100, "tempering": "none", "evidence": "none"}}
UNKNOWN = {name: f"lognormal(log({value}), 0.7)" for name, value in KNOWN.items()}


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
        "sampler": SAMPLER,
        "output": {"paths": 25},
    }


def survey(axes: int, sensors: int, seed: int) -> dict[str, object]:
    """Returns an experiment in which sensors at random places read a smoothed step once, with an unknown error."""
    places = np.random.default_rng(seed).random((sensors, axes))
    return {
        "seed": seed,
        "spde": {
            "parameters": {"D": 0.002, "error": "lognormal(log(0.02), 1)"},
            "domain": {"length": [1, 1] if axes == 2 else 1, "boundary": "neumann"},
            "diffusivity": "D",
            "initial": "tanh(20 * (x - 0.5))",
            "noise": {"kind": "spectrum", "variance": "1e-4 / (1 + omega^2)^2"},
        },
        "grid": {"modes": [12, 4] if axes == 2 else 12, "horizon": 1, "steps": 4, "scheme": "exponential"},
        "observation": {"operator": {"kind": "points", "at": places.squeeze().tolist()}, "noise_sd": "error"},
        "sampler": SAMPLER,
        "output": {"paths": 25},
    }


def shuffled(values: np.ndarray, seed: int) -> dict[str, object]:
    return {"observation.values": np.random.default_rng(seed).permutation(values, axis=1)}


def too_diffusive(values: np.ndarray, seed: int) -> dict[str, object]:
    return {"observation.values": values, "spde.parameters.D": 0.02}


CASES = {  # the experiment for a seed, and the settings that spoil it
    "known parameters": (partial(heated_rod, KNOWN), shuffled),
    "a stiff field, which leaves the residuals their full size": (
        partial(heated_rod, KNOWN | {"sigma": 0.005}),
        shuffled,
    ),
    "a supple field, which follows any data": (partial(heated_rod, KNOWN | {"sigma": 0.3, "error": 0.005}), shuffled),
    "unknown diffusivity and noise levels, drawn from their priors": (partial(heated_rod, UNKNOWN), shuffled),
    "one profile of 30 sensors": (partial(survey, 1, 30), too_diffusive),
    "one survey of 60 sensors on a square": (partial(survey, 2, 60), too_diffusive),
}


def main(runs: int) -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        options = {"output": Path(folder, "fit.h5"), "force": True, "workers": 1}
        for name, (experiment_of, fault) in CASES.items():
            false_alarms = caught = 0
            for seed in range(runs):
                experiment = experiment_of(seed)
                result = sb.run("bridge", experiment, **options)
                false_alarms += not sb.summary(result)["fit"]["agrees"]
                result = sb.run("bridge", sb.load(experiment, fault(result["observed_data/y"], seed)), **options)
                caught += not sb.summary(result)["fit"]["agrees"]
            print(f"{name}: {false_alarms} of {runs} false alarms, {caught} of {runs} faults caught", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
