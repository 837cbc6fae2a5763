"""How fast the discrete model tends to its equation, for each kind of end and shape."""

import numpy as np
import pytest
import sympy
from scipy import integrate, optimize, special
from support import LIMIT, changed, problem_of, sample, target_of

SILENT = {"kind": "white", "sigma": 0}
AT = np.array([0, 0.03, 0.4, 0.61, 0.97, 1])
x, t = sympy.symbols("x t")


def readings(spde, modes, steps, scheme="second-order", at=AT, operator=None, **keys):
    """At the horizon, 1, of the path without noise."""
    grid = {"modes": modes, "points": 2 * modes, "horizon": 1, "steps": steps, "scheme": scheme} | keys
    observation = {"operator": {"kind": "points", "at": at} | (operator or {}), "noise_sd": 1, "values": 0 * at}
    spde = spde if "fields" in spde else {"noise": SILENT} | spde
    problem = problem_of({"spde": spde, "grid": grid, "observation": observation})
    engine = problem.target().forward_engine()
    assert np.isfinite(engine.sweep(np.zeros(engine.size)))
    return problem.observation.of(engine.path())[0]


def manufactured(shape, ends):
    """An equation with transport and a reaction, whose solution is chosen; and that solution at the horizon."""
    power = {None: 0, "disc": 1, "ball": 2}[shape]
    u, speed = 3 + sympy.cos(2 * t + 1) * sympy.cos(2.3 * x**2 if shape else 2.3 * x + 0.7), x / 3 if shape else 0.3
    flux = speed * u - 0.2 * u.diff(x)
    source = u.diff(t) + flux.diff(x) + power * sympy.expand(flux / x) + u**2 / 9

    def end(kind, place, inward):
        value = u.subs(x, place)
        return {"value": str(value)} if kind == "held" else {"inflow": f"{inward * flux.subs(x, place) + value} - u"}

    right = end(ends[-1], 1, -1)
    domain = {"length": 1, "shape": shape, "boundary": right if shape else {"left": end(ends[0], 0, 1), "right": right}}
    terms = {
        "diffusivity": 0.2,
        "flux": f"{speed} * u",
        "reaction": f"{source} - u^2 / 9",
        "initial": str(u.subs(t, 0)),
    }
    return {"domain": domain, **terms}, sympy.lambdify(x, u.subs(t, 1))(AT)


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


KINDS = [(None, (left, right)) for left in ("held", "open") for right in ("held", "open")]
KINDS += [(shape, (end,)) for shape in ("disc", "ball") for end in ("held", "open")]


@pytest.mark.parametrize(("shape", "ends"), KINDS)
def test_the_error_falls_fast_with_the_modes(shape, ends):
    spde, exact = manufactured(shape, ends)
    errors = [np.abs(readings(spde, modes, 8000) - exact).max() for modes in (3, 6, 12)]
    assert order((3, 6, 12), errors) > 2.2
    assert errors[-1] < 3e-4


@pytest.mark.parametrize(("scheme", "expected"), [("semi-implicit", 1), ("exponential", 1), ("second-order", 2)])
@pytest.mark.parametrize(("shape", "ends"), KINDS)
def test_the_error_falls_with_the_order_of_the_scheme(shape, ends, scheme, expected):
    spde, _ = manufactured(shape, ends)
    limit, steps = readings(spde, 4, 8000), (100, 200, 400)
    errors = [np.abs(readings(spde, 4, count, scheme, linear="explicit") - limit).max() for count in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.3)  # the stiff modes of an open end cost a little


@pytest.mark.parametrize(
    ("scheme", "linear", "expected"),
    [
        ("semi-implicit", None, 1),
        ("exponential", None, 1),
        ("second-order", "diagonal", 2),
        ("second-order", "exact", 2),
    ],
)
@pytest.mark.parametrize(("shape", "ends"), KINDS[::3])
def test_uneven_steps_keep_the_order(shape, ends, scheme, linear, expected):
    spde, _ = manufactured(shape, ends)
    times = [0, *np.cumsum(np.random.default_rng(0).dirichlet(np.ones(10) * 2))[:-1], 1]
    limit, splits = readings(spde, 4, 8000), (20, 40, 80)
    found = [readings(spde, 4, None, scheme, times=times, split=split, linear=linear) for split in splits]
    assert order(splits, np.abs(found - limit).max(axis=1)) == pytest.approx(expected, abs=0.3)


def ends(left, right, length=1):
    return {"length": length, "boundary": {"left": left, "right": right}}


HELD = {"value": 283}
CONSTANT = {
    "outflow": {"domain": ends(HELD, {"inflow": "-u"}), "diffusivity": 0.01, "flux": "u"},
    "throughflow": {"domain": ends({"inflow": 283}, {"inflow": "-u"}), "diffusivity": 0.01, "flux": "u"},
    "coupling": {"domain": ends(HELD, HELD), "diffusivity": 0.05, "damping": 1, "coupling": {"kernel": 1}},
    "layers": {"domain": ends(HELD, HELD), "diffusivity": "where(x < 0.3, 1, 0.01)", "flux": "u / 9"},
    "ball": {"domain": {"shape": "ball", "length": 1, "boundary": HELD}, "diffusivity": "1 + x", "reaction": "283 - u"},
}


@pytest.mark.parametrize("scheme", ["semi-implicit", "exponential", "second-order"])
@pytest.mark.parametrize("name", CONSTANT)
def test_a_constant_stays(name, scheme):
    np.testing.assert_allclose(readings(CONSTANT[name] | {"initial": 283}, 8, 400, scheme), 283, rtol=1e-11)


def test_the_zero_of_the_scale_makes_no_difference():
    def river(zero):
        domain = ends({"value": f"{zero} + 3 * sin(2 * pi * t)"}, {"inflow": "-u / 2"})
        return readings({"domain": domain, "diffusivity": 0.04, "flux": "u / 2", "initial": zero}, 6, 50, "exponential")

    np.testing.assert_allclose(river(288.15) - 273.15, river(15), atol=1e-9)


@pytest.mark.parametrize("noise", [SILENT, {"kind": "spectrum", "variance": "1 / j^2"}])
def test_layers_reach_their_steady_state(noise):
    spde = {"domain": ends({"value": 1}, "dirichlet"), "diffusivity": "where(x < 0.3, 60, 3)", "noise": noise}
    resistance = np.interp(AT, [0, 0.3, 1], np.cumsum([0, 0.3 / 60, 0.7 / 3]))
    np.testing.assert_allclose(readings(spde, 3, 1000), 1 - resistance / resistance[-1], atol=1e-7)


def test_a_slow_layer_needs_no_short_steps():
    spde = {"domain": {"length": 1}, "diffusivity": "where(x < 0.3, 1, 0.004)", "initial": "exp(-((x - 0.7) / 0.06)^2)"}
    assert readings(spde, 40, 1, at=np.array([0.7])) == pytest.approx((1 + 4 * 0.004 / 0.06**2) ** -0.5, abs=1e-3)


@pytest.mark.parametrize("boundary", ["dirichlet", {"left": {"value": 1}, "right": {"inflow": 5}}])
def test_a_field_that_does_not_move_has_no_boundary_condition(boundary):
    fields = {"u": {"diffusivity": 0.1}, "v": {"damping": 1, "reaction": "x", "initial": "cos(x)"}}
    found = readings({"domain": {"length": 1, "boundary": boundary}, "fields": fields}, 8, 20, operator={"field": "v"})
    np.testing.assert_allclose(found, AT + (np.cos(AT) - AT) / np.e, atol=1e-4)


@pytest.mark.parametrize("scheme", ["exponential", "second-order"])
@pytest.mark.parametrize(
    ("reaction", "total"),
    [
        ("t > a", lambda a: 1 - a),
        ("x <= a and not t < 0.5", lambda a: a / 2),
        ("where(a < t < 2 * a, 3, 1)", lambda a: 1 + 2 * a),
        ("heaviside(a - x) + sign(t - a)", lambda a: 1 - a),
        ("floor(2 * t + a)", lambda a: 0.5 + a),
        ("where(t > a, 1 + 0 * sqrt(t - a + 0.1), 0)", lambda a: 1 - a),
    ],
)
def test_a_condition_on_an_unknown_counts_by_its_share(reaction, total, scheme):
    spde = {"parameters": {"a": "uniform(0, 1)"}, "domain": ends("neumann", "neumann"), "damping": 0, "noise": SILENT}
    grid = {"modes": 1, "points": 7, "horizon": 1, "steps": 10, "scheme": scheme}
    model = problem_of({"spde": spde | {"reaction": reaction}, "grid": grid}).model
    for a in (0.123, 0.377):
        engine = target_of(model.at({"@a": a}), backend="numpy").forward_engine()
        engine.sweep(np.zeros(engine.size))
        assert engine.path()[-1, 0] == pytest.approx(total(a), abs=1e-12)


def radial_roots(shape, boundary, count):
    """Where the profile or its slope changes its sign."""
    bessel = (lambda n, z: special.jv(n, z)) if shape == "disc" else special.spherical_jn
    n, z = int(boundary == "neumann"), np.arange(0.5, 4 * count)
    brackets = z[:-1][np.diff(np.sign(bessel(n, z))) != 0]
    roots = [0.0] * n + [optimize.brentq(lambda z: bessel(n, z), low, low + 1) for low in brackets]
    return roots[:count], lambda z: bessel(0, z)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann"])
@pytest.mark.parametrize(
    ("shape", "surface"), [("disc", lambda r: 2 * np.pi * r), ("ball", lambda r: 4 * np.pi * r**2)]
)
def test_a_noisy_radial_field_has_the_exact_variance(shape, surface, boundary):
    """At a point, and for the mean over a shell."""
    roots, profile = radial_roots(shape, boundary, 6)

    def integral(function, low=0, high=2):
        return integrate.quad(lambda r: surface(r) * function(r), low, high)[0]

    exact = np.zeros(2)
    for root in roots:
        a, mode = 0.3 * (root / 2) ** 2 + 0.5, lambda r, root=root: profile(root * r / 2)
        seen = np.array([mode(0.7), integral(mode, 1, 2) / integral(lambda r: 1, 1, 2)])
        exact += 4 * -np.expm1(-2 * a) / (2 * a) * seen**2 / integral(lambda r, mode=mode: mode(r) ** 2)
    domain = {"shape": shape, "length": 2, "boundary": boundary}
    data = {
        "seed": 1,
        "spde": {"domain": domain, "diffusivity": 0.3, "damping": 0.5, "noise": {"kind": "white", "sigma": 2}},
        "grid": {"modes": 6, "horizon": 1, "steps": 2, "scheme": "exponential"},
        "observation": {"operator": {"kind": "windows", "over": [[0.7 - 1e-6, 0.7 + 1e-6], [1, 2]]}, "noise_sd": 1},
    }
    y = sample("forward", changed(data, sampler__forward__draws=40_000))["prior/y"][0, :, 0]
    assert np.abs(y.var(axis=0) / exact - 1).max() < LIMIT * np.sqrt(2 / len(y))


@pytest.mark.parametrize("diffusivity", ["where(x < edge, 0.9, 3)", "1.95 + 1.05 * sign(x - edge)"])
def test_a_layer_of_unknown_depth_passes_the_right_flux(diffusivity):
    """In the steady state, the drop across each layer is in proportion to its resistance."""
    at, ends = np.array([0.05, 0.7, 0.9]), {"left": {"value": 1}, "right": "dirichlet"}
    spde = {"parameters": {"edge": "normal(0.37, 0.01)"}, "domain": {"length": 1, "boundary": ends}}
    resistance = np.minimum([*at, 1], 0.37) / 0.9 + np.maximum(np.array([*at, 1]) - 0.37, 0) / 3
    found = readings(spde | {"diffusivity": diffusivity}, 12, 400, at=at)
    np.testing.assert_allclose(found, 1 - resistance[:-1] / resistance[-1], atol=1e-4)
