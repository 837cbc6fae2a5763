"""Over many simulated truths, the truth's rank among a sampler's draws is uniform."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import problem_of

from spdebridge_cli.engine.guide import no_guide
from spdebridge_cli.engine.reference import Engine
from spdebridge_cli.samplers.chain import Chain, advance
from spdebridge_cli.samplers.cpm import Cpm
from spdebridge_cli.samplers.hmc import Hmc
from spdebridge_cli.samplers.pcn import Pcn
from spdebridge_cli.samplers.target import Target

DRAWS = 9
SAMPLERS = {"pcn": (Pcn, 200, 30), "hmc": (Hmc, 80, 5), "cpm": (Cpm, 300, 50)}  # warm-up and thinning


def features(path):
    return np.array([path[3, 0], path[6, 0] ** 2, path[9, 1], path[12, 2], np.sum(path**2)])


@pytest.mark.parametrize("truths", [150, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SAMPLERS)
def test_ranks_are_uniform(name, truths):
    kernel, warmup, every = SAMPLERS[name]
    problem = problem_of(spde__reaction="2 * sin(2 * u) + 0.5")
    engine, ranks = Engine(problem.model, no_guide(problem.model)), []
    for rng in np.random.default_rng(0).spawn(truths):
        engine.sweep(rng.standard_normal(problem.model.shape))
        truth = engine.path()
        target = Target(problem.model, replace(problem.observation, values=problem.observation.of(truth)))
        stored = range(every - 1, every * DRAWS, every)
        paths = advance(kernel(target, warmup), Chain(rng.bit_generator.state), every * DRAWS, stored, np.inf).records[
            "path"
        ]
        ranks.append(sum(features(path) < features(truth) for path in paths))
    for feature in np.transpose(ranks):
        assert stats.chisquare(np.bincount(feature, minlength=DRAWS + 1)).pvalue > 1e-4
        assert abs(feature.mean() - DRAWS / 2) < 4.5 * np.sqrt(((DRAWS + 1) ** 2 - 1) / 12 / truths)
