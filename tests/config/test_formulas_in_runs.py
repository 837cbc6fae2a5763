"""What a formula says is what a run does."""

import numpy as np
import pytest
from support import sample

from spdebridge_cli import summary

pytestmark = pytest.mark.usefixtures("unchecked_grid")


@pytest.mark.parametrize(
    ("reaction", "function"),
    [
        ("e⁻ᵗ", lambda t: np.exp(-t)),
        ("2ᵗ⁺¹ − 10⁻¹ × t²", lambda t: 2 ** (t + 1) - t**2 / 10),
        ("(1 + t)⁻² · k₁", lambda t: 0.001 / (1 + t) ** 2),
        ("-t¹⁰", lambda t: -(t**10)),
    ],
)
def test_superscripts_are_powers(reaction, function):
    spde = {
        "parameters": {"k₁": "10⁻³"},
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 0,
        "reaction": reaction,
        "noise": {"kind": "white", "sigma": 0},
    }
    result = sample("forward", {"spde": spde, "grid": {"modes": 1, "horizon": 1, "dt": "2⁻³"}})
    assert result["summary/mean"][-1] == pytest.approx(function(np.arange(8) / 8).mean())


@pytest.mark.parametrize("backend", ["numba", "numpy"])
@pytest.mark.parametrize("term", ["sqrt(max(u, 0))", "(u > 0) * abs(u)^0.5", "(max(u, 0)^2)^0.25"])
def test_a_term_that_is_flat_in_places_mixes_like_its_guarded_form(term, backend):
    def work(term):
        bridge = {"warmup": 30, "draws": 30} if backend == "numpy" else {"warmup": 100, "draws": 200}
        settings = {"sampler__chains": 1, "sampler__bridge": bridge | {"centring": 0.5}}
        result = sample(
            "bridge", options={"backend": backend}, spde__reaction=f"2 * (u - u^3) + 0.1 * {term}", **settings
        )
        return summary(result)["sweeps"], result["tuning/step_size"].item()

    assert work(term) == pytest.approx(work("where(u > 0, sqrt(u), 0)"), rel=0.3)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("switch", [0.55, "uniform(0.5499999, 0.5500001)"], ids=["known", "unknown"])
@pytest.mark.parametrize(
    ("reaction", "total", "error"),
    [
        ("where(t < a, 1, P(t))", 1, 1e-6),
        ("where(t >= a and t < 2, P(t), 1)", 1, 1e-6),
        ("where(not (t < a or t > 0.58), 100 * P(t), 0)", 3, 1e-4),  # all within one step
        ("where(t < a, 0, 1 + 0 * log(t - a))", 0.45, 1e-6),
        ("where(t < a, 1 + 0 * sqrt(a - t), 2 * t)", 1.2475, 1e-6),
        ("where(t < a, 0, 1 + exp(-(t - a) / 0.001))", 0.451, 2e-3),  # huge, before the switch
        ("where(t > a and u > -1, P(t), 0)", 0.45, 1e-6),
    ],
)
def test_a_branch_is_read_only_where_its_condition_holds(reaction, total, error, switch, backend):
    spde = {
        "parameters": {"a": switch},
        "tables": {"P": {"time": [0.54999, 1], "value": [1, 1]}},
        "domain": {"length": 1, "boundary": "neumann"},
        "diffusivity": 1,
        "reaction": reaction,
        "noise": {"kind": "white", "sigma": 0},
    }
    grid = {"horizon": 1, "modes": 4, "steps": 10, "scheme": "second-order"}
    result = sample("forward", {"spde": spde, "grid": grid}, {"backend": backend}, sampler__forward__draws=1)
    assert result["summary/mean"][-1] == pytest.approx(total, abs=error)
