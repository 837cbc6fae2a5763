"""A paragraph on the method, for a paper. It says only what the result holds."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..reports.report import Report, number_text
from ..storage.result import Result, settings
from ..storage.sections import experiments_of

CITATION = "Pieper-Sethmacher, van der Meulen and van der Vaart, arXiv:2503.13177"
_SCHEMES = {
    "semi-implicit": "a semi-implicit Euler-Maruyama scheme",
    "exponential": "an exponential Euler scheme",
    "second-order": "a second-order exponential scheme",
}


def _span(numbers: list[int]) -> str:
    return " to ".join(f"{number:,}" for number in dict.fromkeys([min(numbers), max(numbers)]))


def _sampling(facts: Mapping[str, Any], keys: Mapping[str, Any], attrs: Mapping[str, Any]) -> Iterator[str]:
    what = (
        "the paths and the unknown parameters"
        if any(map(facts.get, ("parameters", "labelled", "functions")))
        else "the paths"
    )
    guided = f"guided proposals ({CITATION})"
    if facts.get("approximate"):
        yield f"The posterior of {what} was approximated by importance sampling from a Laplace fit, with {guided}."
        yield f"The weights had an effective sample size of {number_text(facts['ess'], ',.0f')}."
    elif "rhat_max" in facts:
        method = {"hmc": "Hamiltonian Monte Carlo", "pcn": "a preconditioned Crank-Nicolson sampler"}
        sampler = method.get(facts["method"], "a correlated pseudo-marginal sampler")
        sampler += " and replica exchange" * bool(facts.get("tempering"))
        yield f"The posterior of {what} was sampled by {sampler} on the driving noise of {guided}."
        warmup = attrs["warmup"] if "warmup" in attrs else keys["sampler"][facts["command"]]["warmup"]
        yield f"We ran {facts['chains']} chain(s) for {facts['draws']:,} draws each,"
        yield f"after {warmup:,} iterations of warm-up."
        yield (
            f"The largest rank-normalised R-hat was {number_text(facts['rhat_max'], '.3f')}, the least bulk effective"
            f" sample size was {number_text(facts['ess_bulk_min'], ',.0f')} (Vehtari et al., 2021), and"
            f" {facts['divergences']:,} proposal(s) diverged."
        )
    elif facts["command"] == "filter":
        yield f"We ran a filter of {keys['sampler']['filter']['particles']:,} particles, with {guided}."
    elif facts["command"] == "predict":
        yield "Predictions were read off paths from the posterior, which were run on with new noise beyond their end."
    elif facts["command"] == "guide":
        yield f"We drew {facts['draws']:,} weighted paths from {guided}."
    else:
        yield f"We simulated {facts['draws']:,} paths."


def methods_paragraph(result: Result, report: Report) -> str:
    facts, grids = report.facts, [settings(view)["grid"] for view in experiments_of(result).values()]
    modes, steps = _span([int(np.prod(grid["modes"])) for grid in grids]), _span([grid["steps"] for grid in grids])
    sentences = [
        f"We used spdebridge {result.attrs['spdebridge_version']}.",
        f"The equation{f's of the {len(grids)} experiments were' if grids[1:] else ' was'} discretised by a spectral"
        f" Galerkin method on {modes} modes, and by {_SCHEMES[grids[0]['scheme']]} on {steps} time steps.",
        *["The modes were eigenfunctions of the Laplacian on quadratic finite elements."] * ("outline" in result),
        *(
            f"The function {name} had a Gaussian process prior with the Matérn correlation of smoothness 5/2,"
            f" expanded in {function['coefficients']:,} sines and cosines."
            for name, function in facts.get("functions", {}).items()
        ),
        *_sampling(facts, settings(result), result.attrs),
    ]
    if np.isfinite(shift := (facts.get("grid") or {}).get("shift") or np.nan):
        sentences.append(
            f"Finer grids were estimated to move the posterior by {shift:.2g} standard deviations at most."
        )
    if "folds" in facts:
        by = result.attrs["validated_by"]
        sentences.append(f"Predictions were scored by cross-validation over {len(facts['folds'])} fold(s), by {by}.")
    return " ".join(sentences)
