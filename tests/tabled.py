"""Experiments whose data come from a table."""

from pathlib import Path

import numpy as np
from support import changed

from spdebridge_cli import load
from spdebridge_cli.config.experiment import load_experiment

SENSORS = {
    "seed": 1,
    "spde": {
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0.1,
        "noise": {"kind": "white", "sigma": 1},
    },
    "grid": {"modes": 4, "horizon": 4, "dt": 0.25, "scheme": "exponential"},
    "observation": {"operator": {"kind": "points", "at": [0.3, 0.7]}, "noise_sd": 0.1},
    "sampler": {"forward": {"draws": 20}, "guide": {"draws": 20}},
}
UNPLACED = {"observation__operator": {"kind": "points"}}
JANUARY = {"grid": {"modes": 4, "start": "2024-01-01", "horizon": "2024-02-01", "unit": "day", "dt": 0.25}}


def tabled(text, keys=None, **overrides):
    """The experiment's mapping, with `text` in its data.csv."""
    if text is not None:
        Path("data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return changed(SENSORS, **{"observation__values": {"file": "data.csv", **(keys or {})}} | overrides)


def checked(data):
    """The experiment, whose stored form must give the same again."""
    experiment = load(data)
    Path("stored.yaml").write_text(experiment.to_yaml(), encoding="utf-8")
    assert load_experiment("stored.yaml").spec == experiment.spec
    return experiment


def experiment_of(text, keys=None, **overrides):
    return checked(tabled(text, keys, **overrides))


def readings_of(text, keys=None, **overrides):
    return experiment_of(text, keys, **overrides).spec.observation.readings


def listed(values):
    return np.where(np.isnan(values), None, values).tolist()
