"""Small experiments, and ways to run and compare them."""

import copy
import itertools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import yaml

from spdebridge_cli import load
from spdebridge_cli.commands import COMMANDS
from spdebridge_cli.discretisation.discrete import discretise
from spdebridge_cli.discretisation.grid import Grid
from spdebridge_cli.discretisation.truth import with_truth
from spdebridge_cli.engine.priors import NO_UNKNOWNS
from spdebridge_cli.engine.target import Part, Target
from spdebridge_cli.problem.problem import problem_of as gridless
from spdebridge_cli.samplers.chain import Chain, advance, next_stage
from spdebridge_cli.scheduling.driver import Options, run_command

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "spdebridge_cli"]
LIMIT = 4.5  # standard errors: fewer than one in 100,000 honest comparisons goes beyond

WELL = {
    "seed": 1,
    "spde": {
        "domain": {"length": 2, "boundary": "dirichlet"},
        "diffusivity": 0.1,
        "reaction": "1.5 * (u - u^3)",
        "noise": {"kind": "white", "sigma": 0.6},
        "initial": "-0.4 * sin(pi * x / 2)",
    },
    "grid": {"modes": 4, "points": 9, "horizon": 1, "steps": 12},
    "observation": {"operator": {"kind": "projection", "modes": 2}, "values": [0.6, -0.2]},
    "sampler": {
        "forward": {"draws": 300},
        "guide": {"draws": 300},
        "reject": {"draws": 3000, "tolerance": 0.3},
        "bridge": {"warmup": 100, "draws": 100},
        "cpm": {"warmup": 100, "draws": 100},
    },
    "output": {"paths": 10},
}
TWO_FIELDS = {  # with a held end, and unknowns
    "seed": 1,
    "spde": {
        "parameters": {"D": "lognormal(log(0.1), 0.3)", "λ": "uniform(0, 0.2)"},
        "domain": {"length": 2, "boundary": {"left": {"value": {"u": "9 * t"}}, "right": "dirichlet"}},
        "fields": {
            "u": {"diffusivity": "D", "noise": {"kind": "white", "sigma": 0.3}},
            "η": {"damping": 1, "reaction": "λ * u", "noise": {"kind": "white", "sigma": 0.1}},
        },
    },
    "grid": WELL["grid"],
    "observation": {"operator": {"kind": "points", "field": "η", "at": [0.5, 1.5]}, "times": [0.5, 1], "noise_sd": 0.1},
    "sampler": {"chains": 2, "forward": {"draws": 20}, "bridge": {"warmup": 30, "draws": 20}},
}
_numbers = itertools.count()


def changed(base=WELL, **overrides):
    """`grid__modes=8` sets grid.modes, and None removes a key."""
    data = copy.deepcopy(base)
    for key, value in overrides.items():
        *path, last = key.split("__")
        node = data
        for part in path:
            node = node.setdefault(part, {})
        node[last] = copy.deepcopy(value)
        if value is None:
            del node[last]
    return data


def written(name="well.yaml", **overrides):
    Path(name).write_text(yaml.safe_dump(changed(**overrides), allow_unicode=True), encoding="utf-8")
    return name


def built(spec):
    """The experiment on its own grid, with its values simulated if it asks for that."""
    return with_truth(discretise(gridless(spec), Grid.of(spec.grid)))


def target_of(model, observation=None, guiding="discrete", backend="numba", prior=NO_UNKNOWNS):
    return Target(prior, (Part(model, observation),), guiding, backend)


def problem_of(base=WELL, **overrides):
    return built(load(changed(base, **overrides)).spec)


def observed(problem, **changes):
    """The problem with other values, or other changes to its observation."""
    (instrument,) = problem.instruments
    return replace(problem, instruments=(instrument._replace(observation=replace(problem.observation, **changes)),))


def engine_of(problem, approximation=None, guiding="discrete", backend="numpy"):
    target = problem.target(guiding, backend)
    return target.engine(target.guide(approximation))


def sample(command, base=WELL, options=None, **overrides):
    options = {"output": Path(f"{next(_numbers)}.h5"), "workers": 1} | (options or {})
    return run_command(COMMANDS[command], load(changed(base, **overrides)), Options(**options))


def launch(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options)


def finish(*arguments, **options):
    process = launch(*arguments, **options)
    out, err = process.communicate(timeout=600)
    assert "Traceback" not in err, err
    return process.returncode, out, err


def arrays(path):
    """Every array of a result, except the resume state, which holds a clock reading."""
    found = {}

    def visit(name, node):
        if isinstance(node, h5py.Dataset) and not name.startswith("resume"):
            found[name] = node[()]

    with h5py.File(path) as file:
        file.visititems(visit)
        return found | {"sweeps": file.attrs["sweeps"]}


def assert_same_arrays(first, second):
    first, second = arrays(first), arrays(second)
    assert first.keys() == second.keys()
    for name, values in first.items():
        np.testing.assert_array_equal(values, second[name], err_msg=name)


def mean_and_error(draws):
    """Of (chain, draw, ...) values, by 40 batch means."""
    batches = np.array([part.mean(0) for chain in draws for part in np.array_split(chain, 40 // len(draws))])
    return batches.mean(0), batches.std(0, ddof=1) / np.sqrt(len(batches))


def assert_moments(draws, mean, sd):
    free = sd > 1e-6 * sd.max()
    z = (draws[:, :, free] - mean[free]) / sd[free]
    for moment in (z, z**2 - 1):
        estimate, error = mean_and_error(moment)
        assert error.max() < 0.15, "too few effective draws for the comparison to mean anything"
        assert np.abs(estimate / error).max() < LIMIT + 0.7  # the errors are estimates too: t with 39 degrees


def run_chain(method, rng, draws, stored):
    """The records of one chain, with all its stages, in this process."""
    plan, chain = None, Chain(rng.bit_generator.state)
    while plan is None or plan.end is not None:
        plan, (chain.state,), _ = next_stage(method, plan, [chain.state], rng.spawn(1)[0])
        stop = plan.warmup + draws if plan.end is None else plan.end
        chain, records, _ = advance(method, plan, chain, stop, stored, np.inf)
    return records
