"""The stored experiment as typeset mathematics."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from ..config.experiment import load_experiment
from ..config.formulas.parameters import is_prior
from ..config.specs.domain import shown_box
from ..reports.domain import domain_rows
from ..storage.quantities import quantity_text
from .mathml import PRODUCT, Node, bracketed, formula, math, name, node, row

Line = tuple[str, Markup | str]


def _is_there(given: object) -> bool:
    return given not in (None, 0, "0", "0.0")


def _factor(given: object) -> list[Node]:
    return [] if given in (None, 1, "1", "1.0") else [formula(given, PRODUCT), node("mspace", width="0.17em")]


def _has_noise(noise: Mapping[str, Any] | None) -> bool:
    return noise is not None and (noise["kind"] != "white" or _is_there(noise["sigma"]))


def _terms(u: str, keys: Mapping[str, Any]) -> Iterator[tuple[str, Node]]:
    """Yield each term of the right side, with its sign."""
    divergence = node("mi", "∇"), node("mo", "⋅")
    if _is_there(keys.get("diffusivity")):
        yield "+", row(*divergence, bracketed(*_factor(keys["diffusivity"]), node("mi", "∇"), name(u)))
    if flux := keys.get("flux"):
        parts = [formula(flux[0]), ",", formula(flux[1])] if isinstance(flux, list) else [formula(flux)]
        yield "−", row(*divergence, bracketed(*parts))
    if _is_there(keys.get("damping")):
        yield "−", row(*_factor(keys["damping"]), name(u))
    if keys.get("decay"):
        yield "+", row(node("mi", "A"), name(u))
    if _is_there(text := keys.get("reaction")):
        yield "" if str(text).lstrip().startswith("-") else "+", formula(text, 1)
    if coupling := keys.get("coupling"):
        activation = formula(coupling.get("activation") or u, PRODUCT)
        yield (
            "+",
            row(
                "∫",
                *_factor(coupling["kernel"]),
                node("msub", row("[", activation, "]"), name("z")),
                node("mtext", "\u2009d"),
                name("z"),
            ),
        )
    if _has_noise(noise := keys.get("noise")):
        yield "+", row(*_factor((noise or {}).get("amplitude")), node("mi", "ξ"))


def _noise(noise: Mapping[str, Any]) -> Markup:
    keys = {key: value for key, value in noise.items() if key not in ("kind", "amplitude")}
    pairs = [part for key, value in keys.items() for part in (",", name(key), "=", formula(value))][1:]
    kind = {"matern": "Matérn", "white": "white", "spectrum": "for mode j"}[noise["kind"]]
    return math(node("mtext", f"{kind},\u00a0"), *pairs)


def _of_field(u: str, keys: Mapping[str, Any]) -> Iterator[Line]:
    rate = node("mfrac", row(node("mi", "∂"), name(u)), row(node("mi", "∂"), name("t")))
    terms = [part for sign, term in _terms(u, keys) for part in (sign, term) if part != ""] or [formula(0)]
    yield "equation", math(*_factor(keys.get("capacity")), rate, "=", *terms[terms[0] == "+" :])
    if keys.get("decay"):
        yield "A takes mode j down at the rate", math(formula(keys["decay"]))
    if _has_noise(keys.get("noise")):
        yield "noise ξ, white in time", _noise(keys["noise"])
    initial = keys.get("initial", 0)
    yield "start", "from a table or a list" if isinstance(initial, dict) else math(name(u), "=", formula(initial))
    if _has_noise(keys.get("initial_noise")):
        yield "noise of the start", _noise(keys["initial_noise"])


def _of_data(title: str, keys: Mapping[str, Any], u: str) -> Iterator[Line]:
    given, sd = keys.get("likelihood"), keys.get("noise_sd")
    has_column = isinstance(keys["values"], dict) and keys["values"].get("sd")
    if given is None:
        u = keys["operator"].get("field") or u
        sd = "sd" if has_column or isinstance(sd, list) else sd
        given = f"normal({u}, {sd})" if _is_there(sd) else None
    for label, text in (given if isinstance(given, dict) else {"value": given}).items():
        law = ("∼", formula(text)) if text else ("=", name(u))
        yield f"{title}, read at {keys['operator']['kind']}", math(node("mtext", label), *law)
    for along, reach in (keys.get("correlation") or {}).items():
        yield "correlation of the errors", math(formula(f"exp(-abs(Δ{along[0]}) / ({reach}))"))


def _of_parameter(label: str, given: Any) -> Line:
    if isinstance(given, dict):
        return f"prior, for each {given['by']}", math(name(label), "∼", formula(given["prior"]))
    return (
        ("prior", math(name(label), "∼", formula(given)))
        if is_prior(given)
        else ("parameter", math(name(label), "=", formula(given)))
    )


def model_lines(keys: Mapping[str, Any]) -> list[Line]:
    """Return what each line says, and the line, for the stored keys of one experiment."""
    spde = keys["spde"]
    fields = spde.get("fields") or {"u": spde}
    lines = [line for u, of_field in fields.items() for line in _of_field(u, of_field)]
    lines += domain_rows(load_experiment({key: keys[key] for key in ("spde", "grid")}).spec)
    for title, given in (keys.get("observations") or {"data": keys.get("observation")}).items():
        lines += _of_data(title, given, "u" if len(fields) > 1 else next(iter(fields))) if given else ()
    lines += (_of_parameter(*pair) for pair in spde.get("parameters", {}).items())
    for label, given in spde.get("functions", {}).items():
        scales = [part for scale in np.atleast_1d(given["scale"]).tolist() for part in (",", formula(scale))][1:]
        law = name(label), "∼", formula(given["prior"]), ",", node("mtext", "scale\u00a0"), *scales
        lines.append((f"function on {shown_box(*np.reshape(given['over'], (-1, 2)).T)}", math(*law)))
    return lines + [
        (
            "quantity" if isinstance(given, str) else "quantity, in each region",
            math(name(n), "=", formula(quantity_text(given))),
        )
        for n, given in (keys.get("quantities") or {}).items()
    ]
