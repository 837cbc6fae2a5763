"""What a map shows: some layers of a field, or of a formula in the fields, with the data that go with them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config.faults import Fault, shown
from ..config.specs.spde import SpdeSpec
from ..discretisation.instruments import Instrument
from ..engine.arrays import Floats, Indices
from ..engine.chart import PLAIN, Chart
from ..engine.families import FAMILIES
from ..engine.formulas.expression import Expression, evaluate, substitute, variables
from ..engine.priors import symbol
from ..errors import InputError
from ..prediction.paths import PathDraws
from ..prediction.rows import COVARIATE, LABEL, NewRows, measured_rows
from ..problem.formula import formula_of, means_in
from ..refinement.fields import nearest_steps
from ..storage.field import StoredPaths
from ..storage.filtered import is_filtered
from ..storage.result import Result, settings
from .axes import Labels
from .placed import PlacedValues, edges, placed_values
from .style import shortened

MOST_FIELDS = 4  # in one figure
FEWEST_PIXELS = 96  # along an axis of a map
ONE_SD = (0.1587, 0.5, 0.8413)


class ShownPaths(StoredPaths):
    """The stored paths, with the fields that figures show: those that are asked for, or first the observed ones."""

    def __init__(self, result: Result, names: Sequence[str] = ()) -> None:
        super().__init__(result)
        observed = {*self.sensors.field.tolist()} if self.sensors else set()
        first = sorted(range(len(self.fields)), key=lambda i: i not in observed)[:MOST_FIELDS]
        self.shown = [self.fields.index(name) for name in names if name in self.fields] or sorted(first)

    @cached_property
    def pixels(self) -> dict[str, Floats]:
        """Return the axes of a map. In two dimensions they are fine enough to look smooth."""
        fine = {
            axis: np.linspace(edges(x)[0], edges(x)[-1], 2 * FEWEST_PIXELS + 1)[1::2] for axis, x in self.space.items()
        }
        is_plane = len(self.space) == 2
        return {a: fine[a] if is_plane and 1 < len(x) < FEWEST_PIXELS else x for a, x in self.space.items()}

    @cached_property
    def is_inside(self) -> NDArray[np.bool_]:  # (x[, y]), on the pixels
        nearest = (
            np.abs(x - fine[:, None]).argmin(axis=1)
            for x, fine in zip(self.space.values(), self.pixels.values(), strict=True)
        )
        return np.asarray(np.isfinite(self.basis[0])[np.ix_(*nearest)])

    @cached_property
    def chart(self) -> Chart:
        if self.outline is None or "coordinates" not in settings(self.result)["spde"]["domain"]:
            return PLAIN
        longitude, latitude = ((np.nanmin(along) + np.nanmax(along)) / 2 for along in self.outline.T)
        return Chart((longitude, latitude))

    def on_pixels(self, values: Floats) -> Floats:  # (..., x[, y]) both
        """Interpolate by cubic splines. Beyond a shore, which a figure then cuts along, the nearest value goes on."""
        from scipy.interpolate import make_interp_spline
        from scipy.ndimage import distance_transform_edt

        if self.outline is not None:
            values = values[
                ..., *distance_transform_edt(np.isnan(self.basis[0]), return_distances=False, return_indices=True)
            ]
        for axis, (x, fine) in enumerate(zip(self.space.values(), self.pixels.values(), strict=True), -len(self.space)):
            if len(fine) > len(x):
                degree = min(3 if self.outline is None else 1, len(x) - 1)  # a cubic would ring at a spit
                weights = make_interp_spline(x, np.eye(len(x)), degree)(fine.clip(x[0], x[-1]))
                values = np.moveaxis(np.moveaxis(values, axis, -1) @ weights.T, -1, axis)
        return values


@dataclass
class Layers:
    name: str  # for titles; empty if the figure has no other
    label: str  # of the colour bar
    tables: dict[str, Floats]  # each (time, x[, y]), on the pixels
    data: PlacedValues | None = None
    may_be_logarithmic: bool = False


def _is_known(values: Floats) -> bool:
    """Tell whether a layer has values at all times. Outside a polygon it has none."""
    return bool(np.isfinite(values).reshape(len(values), -1).any(axis=1).all()) and not np.isinf(values).any()


def of_fields(paths: ShownPaths, steps: Sequence[int]) -> list[Layers]:
    """Under priors, one wild draw could take the mean and the sd, so quantiles stand in for them."""
    tables = {} if paths.truth is None else {"truth": paths.field(paths.truth[steps])}
    if len(paths.draws) and not is_filtered(paths.result):
        tables["one sample"] = paths.field(paths.states(0, -1)[steps])
    if "unknowns" in paths.result and "prior" in paths.result and len(paths.draws) > 1:
        wanted = {*steps}
        each = (paths.quantiles(paths.field(x), ONE_SD) for n, x in enumerate(paths.by_step()) if n in wanted)
        low, middle, high = np.stack([*each], axis=1)
        tables |= {"median": middle, "sd": (high - low) / 2}
    elif "summary/mean" in paths.result:
        tables["mean" if paths.weights is None else "weighted mean"] = paths.summary("mean")[steps]
        tables["sd"] = paths.summary("sd")[steps]
    tables, labels = {name: values for name, values in tables.items() if _is_known(values)}, Labels(paths)
    return [
        Layers(
            paths.fields[i] * paths.named,
            labels.field(i),
            {
                name: paths.on_pixels(values[:, i]).clip(0 if name == "sd" else -np.inf)
                for name, values in tables.items()
            },
            placed_values(paths, i),
        )
        for i in (paths.shown if tables else ())
    ]


@np.errstate(all="ignore")
def _of_formula(
    paths: ShownPaths, steps: Sequence[int], tree: Expression, unknowns: Callable[[int], Mapping[str, Floats]]
) -> dict[str, Floats]:
    """Return the mean and the sd over the stored paths. `unknowns` gives their draws, for a step."""
    places = paths.chart.to_model(np.stack(np.meshgrid(*paths.pixels.values(), indexing="ij"), axis=-1))
    found, wanted, axes = [], {*steps}, dict(zip(paths.pixels, np.moveaxis(places, -1, 0), strict=True))
    for n, states in ((n, states) for n, states in enumerate(paths.by_step()) if n in wanted):
        fields = paths.field(states.reshape(-1, states.shape[-1]))
        known = {name: paths.on_pixels(fields[:, i]) for i, name in enumerate(paths.fields) if name in variables(tree)}
        known |= {
            name: values.reshape(-1, *[1] * len(axes))
            for name, values in unknowns(n).items()
            if name in variables(tree)
        }
        values = evaluate(
            tree, t=float(paths.times[n]), draws=np.zeros((len(fields), *[1] * len(axes))), **axes, **known
        )
        found.append(np.array([values.mean(axis=0), values.std(axis=0)]))
    return dict(zip(("mean", "sd"), np.stack(found, axis=1), strict=True))


def of_formula(paths: ShownPaths, steps: Sequence[int], text: str, spde: SpdeSpec, draws: PathDraws) -> list[Layers]:
    try:
        tree = formula_of(spde, ("--formula",), text, *paths.fields, *paths.space, "t").tree
        if means_in(tree):
            raise Fault((), "cannot take a mean over the domain; put that in `quantities`")
    except Fault as fault:
        raise InputError(f"--formula: {fault}") from None
    tables = _of_formula(paths, steps, tree, lambda _: draws.unknowns)
    if not all(map(_is_known, tables.values())):
        raise InputError(f"--formula: {shown(text)} is undefined or infinite on some paths; change it")
    return [Layers("", shortened(text), tables, may_be_logarithmic=True)]


def of_expected_values(
    paths: ShownPaths, steps: Sequence[int], instrument: Instrument, draws: PathDraws
) -> list[Layers]:
    """Return the mean of each likelihood, with covariates at their medians and labels as they are at each time."""
    rows, found, by = measured_rows(instrument), [], draws.member.problem.parameters.by
    rows = rows.only(~np.isnan(rows["value"]))
    for name, written in [*instrument.data.likelihoods.items()][:MOST_FIELDS]:
        mine = rows if name is None else rows.only(rows["field"] == name)
        if written.slopes or not len(mine) or (centres := mine.sites.centres) is None:
            continue
        step = nearest_steps(draws.model, mine["time"])

        def unknowns(
            n: int, mine: NewRows = mine, step: Indices = step, used: Any = written.variables
        ) -> dict[str, Floats]:
            now = mine.only(np.abs(step - n) == np.abs(step - n).min())
            each = {
                p: [draws.unknowns[symbol(f"{p}[{label}]")] for label in {*now[LABEL + c]}]
                for p, c in by.items()
                if symbol(p) in used
            }
            return {**draws.unknowns, **{symbol(p): np.mean(members, axis=0) for p, members in each.items()}}

        usual = {name: float(np.median(cells)) for name, cells in mine.of_kind(COVARIATE).items()}
        tables = _of_formula(
            paths, steps, substitute(FAMILIES[written.family].expected(*written.arguments), {**usual}), unknowns
        )
        data = PlacedValues(step, centres, 0 * centres, mine["value"], 0 * mine["value"])
        if all(map(_is_known, tables.values())):
            at = "".join(f", at {key} = {value:.3g}" for key, value in usual.items() if key in written.variables)
            label = f"expected {Labels(paths).value}{at}"
            found.append(Layers(name or "", label, tables, data, may_be_logarithmic=True))
    return found
