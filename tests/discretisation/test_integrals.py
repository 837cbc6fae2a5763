"""`integral` and `mean` in the equation, against closed forms."""

import numpy as np
import pytest
from scipy import optimize, special
from support import changed, sample

from spdebridge_cli import InputError

TIMES = np.array([0.05, 0.3, 1])
STILL = {
    "spde": {"domain": {"length": 2, "boundary": "neumann"}, "diffusivity": 0.5},
    "grid": {"horizon": 1},
    "observation": {"operator": {"kind": "averages", "weights": [1]}, "times": TIMES.tolist(), "noise_sd": 1},
    "sampler": {"forward": {"draws": 1}},
}


def totals(**changes):
    return sample("forward", STILL, **changes)["prior/y"].ravel()


def test_a_sheet_in_a_stirred_bath_follows_cranks_series():
    roots = [optimize.brentq(lambda q: np.tan(q) + 2 * q, (n - 0.499999) * np.pi, n * np.pi) for n in range(1, 60)]
    terms = [12 / (3 + 4 * q**2) * np.exp(-0.5 * q**2 * TIMES / 4) for q in roots]
    found = totals(spde__domain__boundary={"left": "neumann", "right": {"value": "1 - integral(u) / 4"}})
    np.testing.assert_allclose(found, 4 / 3 * (1 - sum(terms)), atol=0.003)


@pytest.mark.parametrize(
    "domain", [{"length": 2}, {"length": [1, 2]}, {"shape": "ball", "length": (1.5 / np.pi) ** (1 / 3)}]
)
def test_growth_that_the_total_limits_is_logistic(domain):
    start = "(1 + x) / integral(1 + x)"
    found = totals(
        spde__domain=domain | {"boundary": "neumann"}, spde__reaction="u * (3 - integral(u))", spde__initial=start
    )
    np.testing.assert_allclose(found, 3 / (1 + 2 * np.exp(-3 * TIMES)), atol=0.01)


def test_a_nonlinear_mean_conserves_the_mass():
    found = totals(spde__reaction="4 * (u - u^3 - mean(u - u^3))", spde__initial="0.2 + cos(pi * x / 2)")
    np.testing.assert_allclose(found, 0.4, atol=1e-9)


def test_a_mean_between_held_ends_counts_the_ends_too():
    changes = {"spde__domain__boundary": "dirichlet", "spde__diffusivity": 1e-9, "grid__modes": 6, "grid__steps": 20}
    found = [totals(spde__reaction=f"{factor} * sin(pi * x / 2)", **changes) for factor in ("mean(exp(1e-9 * u))", 1)]
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_erfc_keeps_its_digits_and_a_released_file_its_names():
    named = {"spde__parameters": {"mean": 2}, "spde__tables": {"integral": {"x": [0, 2], "value": [3, 3]}}}
    found = totals(spde__initial="mean * integral(x) * erfc(9)", **named)
    np.testing.assert_allclose(found, 12 * special.erfc(9), rtol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spde__damping": "mean(u)"}, "is over the whole domain, and cannot stand here"),
        ({"spde__reaction": "maximum(u)"}, "use it in quantities"),
        ({"spde__parameters": {"a": "normal(0, 1)"}, "spde__initial": "mean(exp(a * x))"}, "depends on the unknown a"),
        ({"spde__domain__boundary": {"left": {"value": "mean(u^2)"}, "right": "neumann"}}, "write it as an inflow"),
    ],
)
def test_where_it_cannot_stand(changes, message):
    with pytest.raises(InputError, match=message):
        sample("forward", changed(STILL, **changes))
