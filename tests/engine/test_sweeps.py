"""The adjoint against finite differences, and the compiled back end against numpy."""

import numpy as np
import pytest
from scipy import stats
from support import LIMIT, engine_of, problem_of

from spdebridge_cli.engine.compiled.engine import CompiledEngine
from spdebridge_cli.engine.formulas.operations import FUNCTIONS
from spdebridge_cli.engine.guides.guide import Approximation, no_guide
from spdebridge_cli.engine.noise import draw_seeds, normals
from spdebridge_cli.samplers.guide_choice import expanded_about
from spdebridge_cli.samplers.independent import window


def grid(boundary, modes, points=None, **more):
    length = [2, 1.5] if isinstance(modes, list) else 2
    return {
        "spde__domain": {"length": length, "boundary": boundary},
        "grid__modes": modes,
        "grid__points": points,
    } | more


SENSORS = {"operator": {"kind": "points", "at": [0.3, 1.1, 1.8]}, "times": [0.25, 0.5, 0.75], "noise_sd": [0, 0.1, 0.2]}
ONE = {"observation": {"operator": {"kind": "projection", "modes": 1}}}
FIELD = {"kernel": "exp(-r^2) * (1 + x - z / 2)", "activation": "1 / (1 + exp(-3 * u))"}
SHEET = {"spde__coupling": {"kernel": "exp(-r^2)", "activation": "tanh(u + t)"}, "spde__reaction": "x * y - u^3"}
SIZES = [(1, 1), (7, 7), (6, 14), (301, 301), (160, 700), (1001, 1001)]
CASES = {
    "well": {},
    "sensors": {"observation": SENSORS},
    "coupling": {"spde__coupling": FIELD},
    "coupling on an FFT grid": grid("periodic", 201, spde__coupling=FIELD),
    "a mode without noise": {"spde__noise": {"kind": "spectrum", "variance": "0.3 * (j < 4) / j^8"}},
    "x and t": {"spde__reaction": "sin(x * t) * u + cos(3 * t) - x * u^2 / (1 + u^2)"},
    **{f"twinned {J}": grid("dirichlet", J) for J in (2, 6, 16, 18, 100, 128, 140, 200, 1000)},
    **{f"{b} {J} {M}": grid(b, J, M, **ONE) for b in ("dirichlet", "neumann", "periodic") for J, M in SIZES},
    **{f"plate {b}": grid(b, [3, 10], [7, 11], **SHEET) for b in ("dirichlet", "periodic")},
}


PRIORS = {"a": "lognormal(-1, 0.3)", "b": "uniform(0.2, 1)", "c": "normal(0.3, a)"}
UNKNOWN = {"spde__parameters": PRIORS, "observation": SENSORS | {"noise_sd": [0, 0.1, "a"]}}
OPEN = {"left": {"value": "c + t"}, "right": {"inflow": "a * (1 - u^2)"}}
HELD = {"left": {"value": "1 + t"}, "right": {"value": 0.5}}
QUIET = {"spde__noise__sigma": 0.05, "spde__flux": "u^2 / 200"}
TWO_FIELDS = {
    "parameters": PRIORS,
    "domain": {"length": 2, "boundary": {"left": {"inflow": {"u": "a - v"}}, "right": {"value": {"v": "b * t"}}}},
    "fields": {
        "u": {"diffusivity": "a", "reaction": "u - u^3 - b * v", "noise": {"kind": "white", "sigma": 0.3}},
        "v": {
            "damping": 0.1,
            "reaction": "0.2 * u + c * u * v_x / 9",
            "coupling": {"kernel": "exp(-r)"},
            "initial": "x",
        },
    },
}
NEW_TERMS = {
    "unknown spectra and start": UNKNOWN
    | {
        "spde__diffusivity": "a",
        "spde__reaction": "b * u - u^3 + c * sin(a * x * t)",
        "spde__noise": {"kind": "matern", "sigma0": "9 * b", "rho": "a", "nu": "b"},
        "spde__initial": "c * cos(x) + exp(-(x - b)^2)",
        "spde__initial_noise": {"kind": "spectrum", "variance": "a / j^2"},
        "grid__scheme": "exponential",
        "observation__times": [0, 0.5, 0.75],
    },
    "unknown noise on a projection": UNKNOWN
    | {"spde__noise__sigma": "b", "observation__operator": {"kind": "projection", "modes": [3, 1, 4]}},
    "unknown kernel": UNKNOWN | {"spde__coupling": {"kernel": "a * exp(-r / b) + c * x", "activation": "tanh(b * u)"}},
    "a table at an unknown place": UNKNOWN
    | {"spde__tables": {"f": {"x": [-9, 0.2, 0.7, 9], "value": [3, 0, 1, -2]}}, "spde__reaction": "f(u) + f(t - b)"},
    "a held and an open end": UNKNOWN
    | {"spde__domain__boundary": OPEN, "spde__flux": "b * u^2 / 9", "spde__damping": "a"},
    "held ends, varying diffusivity": {"spde__domain__boundary": HELD, "spde__diffusivity": "0.1 + 0.05 * u^2"},
    "held ends, twinned": grid(HELD, 8, spde__reaction="-u * sin(u)"),
    "slope on a ring": grid("periodic", 7, 12, spde__flux="u^2 / 2", spde__reaction="0.1 * u_x^2 + log(3 + u)"),
    "two fields": {"spde": TWO_FIELDS, "observation": SENSORS, "observation__operator__field": "u"},
    "plate with a flux": grid("dirichlet", [3, 4], [7, 9])
    | {
        "spde__parameters": PRIORS,
        "spde__flux": ["a * u^2", "c * u"],
        "spde__reaction": "b * u_y - u^3",
        "spde__coupling": {"kernel": "exp(-r^2 / b)"},
        "spde__initial": "exp(-(x - b)^2 - y)",
    },
}
SECOND = {"grid__scheme": "second-order"}
NOISY = {"observation__noise_sd": [0.2, 0.1, "a"]}
NEW_TERMS |= {f"{name}, second order": NEW_TERMS[name] | SECOND for name in NEW_TERMS} | {
    "a ball": UNKNOWN
    | SECOND
    | {"spde__domain": {"shape": "ball", "length": 2, "boundary": OPEN["right"]}, "spde__diffusivity": "a"},
    "a disc": UNKNOWN
    | {"spde__domain": {"shape": "disc", "length": 2, "boundary": OPEN["left"]}, "spde__flux": "b * u"},
    "layers": UNKNOWN | SECOND | {"spde__domain__boundary": OPEN, "spde__diffusivity": "where(x < 0.7, 9 * a, b / 9)"},
    "unknown switches": UNKNOWN
    | SECOND
    | {
        "spde__reaction": "where(t > b and not x < a, sqrt(x - a + 9) * u, c) + floor(3 * t + a) + sign(x - b)",
        "spde__initial": "where(x < b, 1, 0)",
        "spde__domain__boundary": {"left": {"value": "where(t > b, 1, 0)"}, "right": "neumann"},
    },
    "a source in time alone": UNKNOWN | SECOND | {"spde__reaction": "sin(5 * t)", "spde__damping": "a"},
    "fewer modes steered": UNKNOWN | NOISY | grid(OPEN, 40, spde__noise={"kind": "spectrum", "variance": "b / j^4"}),
    "linear transport": UNKNOWN
    | SECOND
    | {"spde__domain__boundary": OPEN, "spde__flux": "(b * cos(t) - x / 3) * u / a / 9", "spde__reaction": "c * u_x"},
    "a wind on a ring": UNKNOWN | SECOND | grid("periodic", 8, 12, spde__reaction="-b * u_x / a", spde__damping="a"),
    "a wind on a torus": SECOND
    | grid(
        "periodic", [5, 4], [5, 9], spde__parameters=PRIORS, spde__flux=["a * u", "u * c"], spde__reaction="b * u_y"
    ),
    "no noise": UNKNOWN | NOISY | {"spde__noise__sigma": 0},
    "noisy data in two fields": NEW_TERMS["two fields"] | NOISY | SECOND,
}
TABLE = """time,x,value,n,field,plot
0,0.3,2,5,u,A
0.25,0.3,1,4,v,B
0.25,1.1,4,4,u,A
0.25,1.1,3,9,eggs,C
0.75,1.8,14,20,v,B
"""
LONG = {"text": TABLE, "value": "value", "covariates": {"n": "n"}}
BY = {"g": {"prior": "gamma(9, 9 + a)", "by": "sensor"}, "o": {"prior": "normal(c, b)", "by": "plot"}}


def measured(likelihood, values=LONG, **more):
    observation = {"operator": {"kind": "points"}, "likelihood": likelihood, "values": values}
    return {"spde__parameters": PRIORS, "spde__noise__sigma": "b", "observation": observation} | more


CENSORED = LONG | {"text": TABLE.replace(",1,4", ",<1,4").replace(",4,4", ",>4,4")}
NEW_TERMS |= {
    text: measured(text)
    for text in [
        "normal(n * u + c, a + u^2)",
        "student_t(9 * a, u + x, b)",
        "gamma(20 * a, b / softplus(u + t))",
        "poisson(n * exp(u + c))",
        "neg_binomial(n * exp(u), 30 * a)",
        "binomial(n, inv_logit(b * u))",
    ]
} | {
    "censored": measured("lognormal(u + c, a)", CENSORED),
    "censored noise_sd": measured(None, CENSORED, observation__noise_sd="3 * a"),
    "with labels": measured("normal(g * u + o, n * a)", spde__parameters=PRIORS | BY),
    "only labels": measured("poisson(exp(u + o))", spde__noise__sigma=0.6)
    | {"spde__parameters": {"o": {"prior": "uniform(0, 1)", "by": "plot"}}},
    "a likelihood for each name": measured(
        {"u": "poisson(exp(u + o))", "v": "student_t(4, v, n * a)", "eggs": "gamma(3, g * exp(u - v))"},
        LONG | {"field": "field"},
        spde=TWO_FIELDS | {"parameters": PRIORS | BY},
    ),
    "counts of modes": measured(
        "poisson(9 * exp(u))", [3, 0], observation__operator={"kind": "projection", "modes": 2}
    ),
}
GAUGE = {"operator": {"kind": "points", "at": [0.2]}, "times": [0.25, 1], "likelihood": "normal(-a * u_x, 0.3)"}
NEW_TERMS |= {
    "tweedie": measured("tweedie(exp(u), 3 * a, 1 + b / 1.1)"),
    "a hurdle": measured("hurdle(inv_logit(c - u), neg_binomial(n * exp(u), 9 * a))"),
    "errors that persist": UNKNOWN | {"observation__noise_sd": "a", "observation__correlation": {"time": "b"}},
    "errors along a profile": UNKNOWN
    | {"spde__parameters": PRIORS | {"g": BY["g"]}, "observation__correlation": {"x": "b"}}
    | {"observation__noise_sd": 0, "observation__likelihood": "lognormal(g * u, a)"},
    "instruments": UNKNOWN
    | {
        "observation": None,
        "observations": {"probe": UNKNOWN["observation"], "gauge": GAUGE | {"correlation": {"time": 1}}},
    },
    "integrals": UNKNOWN
    | {
        "spde__reaction": "u - u^3 - b * mean(u - u^3 * mean(x * u^2)) + c * integral(exp(-a * x * t))",
        "spde__diffusivity": "a / (1 + mean(u)^2)",
    },
    "integrals at the ends": UNKNOWN
    | SECOND
    | {
        "spde__domain__boundary": {"left": {"value": "1 - a * integral(u)"}, "right": {"inflow": "b * mean(u^2) - u"}},
        "spde__reaction": "c * integral(cos(x) * u) + erfc(u)",
    },
}
GROWING = {"spde__noise": {"kind": "spectrum", "variance": "b / j^2", "amplitude": "a * sqrt(c^2 + u^2) + x * t / 4"}}
NEW_TERMS |= {
    f"an amplitude, {name}": NEW_TERMS[name] | NOISY | GROWING
    for name in ["unknown spectra and start", "a held and an open end", "a ball", "fewer modes steered"]
} | {
    "an amplitude, known": {"spde__noise__amplitude": "1 + u / 2", "observation__noise_sd": 0.1},
    "an amplitude in x alone": grid(HELD, 5, spde__noise__amplitude="x", observation__noise_sd=0.1),
    "an amplitude on a plate": NEW_TERMS["plate with a flux"] | GROWING | {"observation__noise_sd": 0.1},
    "an amplitude and counts": measured("poisson(exp(u))", spde__noise__amplitude="cos(a * u)") | SECOND,
    "an amplitude in one of two fields": NEW_TERMS["noisy data in two fields"]
    | {"spde__fields__v__noise": {"kind": "white", "sigma": "a", "amplitude": "u * v + b"}},
}
UNEVEN = {"grid__steps": None, "grid__times": [0, 0.01, 0.02, 0.1, 0.25, 0.31, 0.4, 0.5, 0.625, 0.75, 0.8, 0.9, 1]}
EXACT = SECOND | {"grid__linear": "exact"}
CAPACITY = {"spde__domain__boundary": OPEN, "spde__capacity": "where(x < 0.7, 9 * a, b + x)"}
MATERN = {"kind": "matern", "sd": "b", "range": "3 * a", "nu": 0.5}
NEW_TERMS |= {
    f"uneven, {name}": NEW_TERMS[name] | UNEVEN | {"grid__scheme": scheme}
    for name, scheme in [
        ("unknown spectra and start", "exponential"),
        ("a held and an open end", "semi-implicit"),
        ("unknown switches", "second-order"),
        ("an amplitude, a ball", "second-order"),
        ("a wind on a torus", "second-order"),
    ]
} | {
    f"exact, {name}": NEW_TERMS[name] | EXACT | steps
    for name, steps in [
        ("two fields", {}),
        ("noisy data in two fields", UNEVEN),
        ("layers", UNEVEN),
        ("linear transport", {}),
        ("plate with a flux", UNEVEN),
        ("an amplitude, a held and an open end", UNEVEN),
    ]
}
NEW_TERMS |= {
    "a capacity": UNKNOWN | UNEVEN | CAPACITY,
    "a linear term of unknown shape": UNKNOWN | EXACT | {"spde__reaction": "-9 * exp(-(x - b)^2 / a) * u - u^3"},
    "a ring with thin layers": UNKNOWN
    | UNEVEN
    | {"spde__domain": {"shape": "disc", "origin": 0.01, "length": 2, "boundary": OPEN}, "grid__layers": 2}
    | {"spde__diffusivity": "a", "spde__reaction": "-c * u^2 / 9", "spde__noise__sigma": 0.1},
    "beyond the modes": UNKNOWN
    | UNEVEN
    | {"spde__noise": MATERN, "spde__initial_noise": MATERN, "spde__damping": "a", "grid__subgrid": True},
}
CURVE = {"prior": "lognormal(c - 1, a)", "over": [-0.3, 1.7], "scale": "b", "coefficients": 4}
SURFACE = {"prior": "normal(0.2, 0.5)", "over": [[-1, 0.4], [0, 1.5]], "scale": [1, "2 * b"], "coefficients": 5}
MAP = "x,time,value\n" + "".join(f"{x},{t},{np.sin(x + 2 * t)}\n" for x in (-9, 0, 0.3, 9) for t in (0, 0.4, 1))
CALLED = UNKNOWN | {"spde__functions": {"f": CURVE, "g": SURFACE}}
NEW_TERMS |= {
    "functions of the field": CALLED
    | SECOND
    | {"spde__reaction": "g(u, x) - f(u + c) * u + f(0.5) * g(t, x)", "spde__initial": "g(c, x)"}
    | {"spde__domain__boundary": {"left": {"value": "f(t)"}, "right": {"inflow": "g(u, t)"}}},
    "a function as the diffusivity": CALLED | EXACT | {"spde__diffusivity": "f(x) / 4", "spde__damping": "f(1)"},
    "functions in the noise and the likelihood": CALLED
    | measured("normal(g(u, t), f(x))")
    | {"spde__noise": {"kind": "spectrum", "variance": "f(omega / 4) / j^2", "amplitude": "f(u)"}},
    "a map": UNKNOWN
    | {"spde__tables": {"m": {"text": MAP, "x": "x", "time": "time"}}, "spde__reaction": "m(u + c, t)"},
}
NEW_TERMS |= {
    "uneven, functions of the field": NEW_TERMS["functions of the field"] | UNEVEN,
    "uneven, functions in the noise": NEW_TERMS["functions in the noise and the likelihood"] | UNEVEN,
    "a function as the kernel": CALLED | {"spde__coupling": {"kernel": "f(r) * exp(-r / b)", "activation": "tanh(u)"}},
    "a function as the start on a plate": NEW_TERMS["plate with a flux"]
    | {"spde__functions": {"g": SURFACE}, "spde__initial": "g(x, y) * cos(b * x * y)"},
}
WALLS = [
    {"where": "x > 1.99", "value": "c * y + sin(y - t)"},
    {"where": "y > 1.5", "inflow": "a * (x + t - u) - u^3 / 9"},
]
ROOM = UNKNOWN | {"spde__domain": {"outline": [[0, 0], [2, 0], [2, 1], [0.5, 2], [0, 1]], "boundary": WALLS}}
ROOM |= {"grid__modes": 5, "grid__points": 12}
ROOM |= {"spde__reaction": "b * t * exp(-x^2 - y^2) - u^3", "spde__initial": "cos(b * x)", "spde__noise__sigma": 0.2}
ROOM["observation"] = UNKNOWN["observation"] | {"operator": {"kind": "points", "at": [[0.3, 0.4], [1, 1], [1.7, 0.2]]}}
NEW_TERMS |= {
    "a polygon": ROOM | {"spde__coupling": SHEET["spde__coupling"]},
    "a polygon with transport": ROOM | EXACT | {"spde__flux": ["c * u", "u^2 / 9"], "spde__diffusivity": "(a + x) / 9"},
}
MIXED = {"left": "neumann", "right": {"value": 0.1}}
CASES |= NEW_TERMS | {
    f"flux {name} {J}": grid(b, J, 2 * J + 1, **ONE | QUIET)
    for name, b in [("dirichlet", "dirichlet"), ("neumann", "neumann"), ("periodic", "periodic"), ("mixed", MIXED)]
    for J in (39, 401)
}
VARIANTS = [("discrete", 0.0, 1), ("discrete", 0.6, 0.8), ("linearised", 0.0, 1), ("linearised", 0.6, 0.8)]
AS_PRINTED = [(case, "continuous", 0.0, 1) for case in [*list(CASES)[:6], "plate periodic", "twinned 16"]]


def engines(case, guiding="discrete", centring=0.0, strength=1):
    problem, rng = problem_of(**case), np.random.default_rng(0)
    model, count = problem.model, len(problem.prior)
    approximation = Approximation(None, problem.prior.median + 0.1, 0.2 * np.eye(count) + 0.02)
    if guiding == "linearised":
        paths = rng.standard_normal((3, model.steps + 1, model.space.size)) / np.arange(3, model.space.size + 3) ** 2
        approximation = expanded_about(problem.target(), approximation, paths)
    both = (engine_of(problem, approximation, guiding, backend) for backend in ("numpy", "numba"))
    reference, compiled = (engine.varied(centring, strength) for engine in both)
    return reference, compiled, rng.standard_normal(reference.size)


def assert_back_ends_agree(reference, compiled, w):
    assert compiled.sweep(w, record=True) == pytest.approx(reference.sweep(w, record=True), rel=1e-10, abs=1e-9)
    assert np.isfinite(reference.sweep(w, record=True))
    for name in ("path", "gradient"):
        np.testing.assert_allclose(getattr(compiled, name)(), getattr(reference, name)(), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("case", "guiding", "centring", "strength"),
    [(c, *v) for c in CASES for v in VARIANTS[::3]]
    + [(c, *v) for c in ["well", *NEW_TERMS] for v in VARIANTS[1:3]]
    + AS_PRINTED,
)
def test_back_ends_agree(case, guiding, centring, strength):
    reference, compiled, w = engines(CASES[case], guiding, centring, strength)
    assert compiled.sweep(np.nan * w, record=True) == -np.inf  # a blow-up must leave nothing in the work space
    compiled.gradient()
    assert_back_ends_agree(reference, compiled, w)


SMALL = [*list(CASES)[:6], "plate dirichlet", "plate periodic", *NEW_TERMS]


@pytest.mark.parametrize(
    ("case", "guiding", "centring", "strength"),
    [(c, *v) for c in SMALL for v in [*VARIANTS, ("discrete", 1, 1)]] + AS_PRINTED,
)
def test_gradient_matches_finite_differences(case, guiding, centring, strength):
    engine, _, w = engines(CASES[case], guiding, centring, strength)
    each_unknown = np.eye(len(w))[len(w) - len(engine.z) :]
    h = 1e-4 if case == "integrals at the ends" else 1e-6  # an end that follows the field is stiff, and loses digits
    directions = np.vstack([np.random.default_rng(1).standard_normal((2, len(w))), each_unknown])
    differences = [(engine.sweep(w + h * d) - engine.sweep(w - h * d)) / (2 * h) for d in directions]
    engine.sweep(w, record=True)
    np.testing.assert_allclose(directions @ engine.gradient(), differences, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "reaction",
    [f"{name}(0.5 + 0.4 * sin(u))" for name in FUNCTIONS]
    + [
        "min(u, x) + max(u, 0.1, t)",
        "-u if u <= 0 else u^2 * (u != 1)",
        "(2 + sin(u))^-3 + (2 + cos(u))^0.3",
        "2^sin(u)",
    ]
    + ["1 / (1 + exp(-5000 * u))", "floor(3 * u) / 9 + sign(u)", "t", "u"],
)
def test_back_ends_agree_on_every_operation(reaction):
    assert_back_ends_agree(*engines({"spde__reaction": reaction}))


@pytest.mark.parametrize("guiding", ["discrete", "linearised"])
@pytest.mark.parametrize(
    "case",
    [
        "well",
        "sensors",
        "a mode without noise",
        "unknown spectra and start",
        "two fields",
        "an amplitude, known",
        "an amplitude and counts",
    ],
)
def test_a_change_of_centring_or_of_guide_keeps_the_path(case, guiding):
    *both, w = engines(CASES[case], guiding)
    for guided in both:
        centred = guided.varied(0.7)
        density, path = guided.sweep(w, record=True) - w @ w / 2, guided.path()
        moved = guided.position_for(centred, w)
        assert centred.sweep(moved) - moved @ moved / 2 == pytest.approx(density)
        np.testing.assert_allclose(centred.path(), path, atol=1e-12)
    other = engines(CASES[case], {"discrete": "linearised"}.get(guiding, "discrete"), 0.3)[0]
    other.sweep(other.position_of(path, guided.z, 0 * w))
    np.testing.assert_allclose(other.path(), path, atol=1e-10)


@pytest.mark.parametrize("reaction", ["sqrt(u)", "min(log(u), 1)", "where(sqrt(u) > 1, 0, 1)", "100 * u^3"])
def test_a_path_that_fails_has_weight_zero(reaction):
    for engine in engines({"spde__reaction": reaction})[:2]:
        assert engine.sweep(np.ones((12, 4))) == -np.inf


KNOWN_FIELDS = NEW_TERMS["two fields"] | {"spde__parameters": {"a": 0.3, "b": 0.5, "c": 0.2}}


@pytest.mark.parametrize(
    "case", [{}, {"spde__reaction": "x", "spde__initial_noise": {"kind": "white", "sigma": 1}}, KNOWN_FIELDS]
)
def test_ensembles_agree_and_their_moments_are_the_weighted_ones(case):
    reference, compiled, _ = engines(case)
    shape = reference.model.shape
    seeds, readout = draw_seeds(np.random.default_rng(0), 200), window(np.eye(shape[1])[2:3], np.array([6]), 0.0, 0.3)
    log_weight, field = reference.sweep_batch(normals(seeds, shape)), reference.model.space.synthesise(reference.path())
    weight = np.exp(log_weight) * (np.abs(reference.path()[:, 6, 2]) < 0.3)
    mean = np.average(field, axis=0, weights=weight)
    for engine in (reference, compiled):
        ensemble = engine.ensemble(seeds, readout)
        np.testing.assert_allclose(ensemble.log_weight, log_weight, atol=1e-12)
        np.testing.assert_allclose(ensemble.moments.mean, mean, atol=1e-12)
        np.testing.assert_allclose(ensemble.moments.variance, np.average((field - mean) ** 2, 0, weight), atol=1e-12)


@pytest.fixture
def noise_engine():
    model = problem_of(grid={"modes": 101, "horizon": 1, "steps": 199}).model
    return CompiledEngine(model, no_guide(model))


def test_compiled_normals_are_box_muller_on_numpys_sfc64(noise_engine):
    seeds = draw_seeds(np.random.default_rng(0))
    np.testing.assert_allclose(noise_engine.normals(seeds), normals(seeds, (199 * 101,)), rtol=0, atol=2e-14)


def test_normals_have_the_right_law_tails_included(noise_engine):
    rng, edges = np.random.default_rng(0), np.array([-np.inf, *np.linspace(-5, 5, 41), np.inf])
    counts, lags, products = 0, np.array([1, 8, 16, 101]), 0
    for _ in range(2500):
        z = noise_engine.normals(draw_seeds(rng)).ravel()
        counts += np.bincount(np.floor(4 * z + 21).clip(0, 41).astype(int), minlength=42)
        products += np.array([[v[:-lag] @ v[lag:] for lag in lags] for v in (z, (z**2 - 1) / 2**0.5)])
    expected = counts.sum() * np.diff(stats.norm.cdf(edges))
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < LIMIT
    assert np.abs(products).max() / np.sqrt(counts.sum()) < LIMIT
