"""Writes and reads the data in a result, and the sensors: where they are, what they read, and what to call them."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..config.experiment import load_experiment
from ..config.faults import OBSERVATION, Key, dotted
from ..config.formulas.likelihood import family_of
from ..config.readings.components import Readings, Sites
from ..config.specs.kinds import as_tuple
from ..config.specs.observation import ObservationSpec
from ..config.tables.account import Account
from ..diagnostics.neighbours import Layout
from ..discretisation.links import possible_link_advice
from ..engine.arrays import Floats, Indices
from ..engine.families import FAMILIES
from ..engine.formulas.algebra import plus
from ..engine.formulas.expression import Expression, evaluate, variables
from ..engine.guides.pseudo_data import as_field
from ..engine.model import Model
from ..engine.observation import Observation
from .coordinates import field_names, state_axes
from .netcdf import Group
from .result import Result, settings, texts


def observed_axes(model: Model, observation: Observation) -> dict[str, Any]:
    return {"time": model.times[observation.steps], "component": np.arange(observation.values.shape[1]) + 1}


def _write_sites(group: Group, sites: Sites) -> None:
    if sites.centres is not None and sites.widths is not None:
        for axis, centres, widths in zip("xy", sites.centres.T, sites.widths.T, strict=False):
            group.add(f"site_{axis}", "site", centres)
            group.add(f"site_width_{axis}", "site", widths)
    if sites.fields is not None:
        group.add_texts("site_field", "site", sites.fields)


def _noise_sds(observation: Observation, given: ObservationSpec) -> Iterator[tuple[float | str, Expression]]:
    """Yield the noise sd of each component, as given and as a formula."""
    for component, entry in enumerate(given.noise_entries[0]):
        yield as_tuple(given.noise_sd)[entry], observation.unknown_sd[component] if observation.unknown_sd else 0.0


def write_columns(file: Any, tables: Iterable[Account], key: Key) -> None:
    """Write the user's headings for the figures and for `predict`, since the stored experiment has others."""
    for table in tables:
        if table.key == dotted((*key, "values")):
            file.attrs["columns"] = json.dumps(
                {role: names for role, names in table.columns.items() if role != "columns"}
            )


def write_observed(
    file: Any, model: Model, observation: Observation, given: ObservationSpec, unknowns: Mapping[str, float]
) -> None:
    """Write the data and the sensors. A noise that is not known is taken at these values of the unknowns."""
    readings, axes = given.readings, observed_axes(model, observation)
    Group(file, "observed_data", **axes).add("y", "time component", observation.values)
    state = state_axes(model.space)
    group = Group(file, "constant_data", **axes, **state, site=np.arange(len(observation.rows)) + 1)
    if readings.moving:
        group.add("site_operator", " ".join(["site", *state]), observation.rows)
    else:
        group.add("operator", " ".join(["component", *state]), observation.rows[observation.site[0]])
    sds = [
        sd if isinstance(sd, float) else float(evaluate(tree, **unknowns))
        for sd, tree in _noise_sds(observation, given)
    ]
    group.add("noise_sd", "component", np.add(sds, np.nan if observation.likelihood else 0))
    if readings.censored is not None:
        group.add("censored", "time component", readings.censored.astype(np.int8))
    if advice := possible_link_advice(observation, unknowns):
        file.attrs["link_advice"] = advice
    if observation.likelihood:
        found = as_field(observation, model.at(unknowns).x0, unknowns)
        for part in observation.likelihood.parts:  # a zero says only that the mean is small
            slopes = (variables(plus(*part.arguments)) & observation.likelihood.fields.keys()) - {*model.space.fields}
            is_zero = (observation.values == 0) & FAMILIES[part.family].has_mass(observation.values)
            found[part.chosen & (is_zero | bool(slopes))] = np.nan
        group.add("value_as_field", "time component", found)
        for name, values in readings.covariates.items():
            group.add(f"covariate_{name}", "time component", values)
    if readings.sd is not None:
        noise_sd = observation.at(unknowns).noise_sd
        group.add("value_sd", "time component", np.where(np.isnan(observation.values), np.nan, noise_sd))
    if readings.given_times is not None:
        group.add("value_time", "time component", readings.given_times)
    group.add("value_site", "time component", readings.site + 1)
    if readings.headings is not None:
        group.add_texts("heading", "component", readings.headings)
    _write_sites(group, readings.sites)


def _repeats(heading: str, number: float) -> bool:
    try:
        return bool(np.isclose(float(heading), number, rtol=1e-6, atol=0))
    except ValueError:
        return False


class Sensors:
    """Describes the sensors of a result, one for each site. In format 1 each component is a site."""

    def __init__(self, result: Result) -> None:
        self.result, self.times, self.values = result, result["observed_data/time"], result["observed_data/y"]
        self.moving = "constant_data/site_operator" in result
        self.site: Indices = np.broadcast_to(np.arange(self.values.shape[1]), self.values.shape)  # -1 in an empty slot
        self.count = self.values.shape[1]
        if "constant_data/value_site" in result:
            self.site, self.count = result["constant_data/value_site"] - 1, len(result["constant_data/site"])

    @cached_property
    def operator(self) -> dict[str, Any]:
        operator: dict[str, Any] = settings(self.result)["observation"]["operator"]
        return operator

    @cached_property
    def _first_component(self) -> Indices:
        return np.unique(self.site[0], return_index=True)[1]

    @cached_property
    def rows(self) -> Floats:  # (sites, D)
        if self.moving:
            return self.result["constant_data/site_operator"].reshape(self.count, -1)
        return self.result["constant_data/operator"][self._first_component].reshape(self.count, -1)

    @cached_property
    def errors(self) -> Floats:  # (times, k)
        name = "constant_data/value_sd" if "constant_data/value_sd" in self.result else "constant_data/noise_sd"
        return np.broadcast_to(self.result[name], self.values.shape)

    @cached_property
    def has_likelihood(self) -> bool:
        """Say whether the values have a likelihood.

        They then have no one sd, and may be on another scale than the field.
        """
        return "constant_data/value_as_field" in self.result

    @cached_property
    def families(self) -> NDArray[np.str_]:  # (times, k)
        """Return the family of each value's likelihood, which is `normal` under `noise_sd`."""
        written = settings(self.result)["observation"].get("likelihood") or "normal(u, noise_sd)"
        if isinstance(written, str):
            return np.full(self.values.shape, family_of(written))
        by_name = {name: family_of(text) for name, text in written.items()}
        return np.asarray(np.array([by_name.get(name, "normal") for name in self._site_fields or ()])[self.site])

    @cached_property
    def as_field(self) -> Floats:  # (times, k)
        """Return the values on the field's scale, with NaN for a censored one."""
        values = self.result["constant_data/value_as_field"] if self.has_likelihood else self.values
        return np.where(self.censored, np.nan, values)

    @cached_property
    def censored(self) -> Floats:  # (times, k)
        return (
            self.result["constant_data/censored"]
            if "constant_data/censored" in self.result
            else np.zeros(self.site.shape)
        )

    @cached_property
    def quantities(self) -> list[str] | None:
        """Return what each site measures, where they may differ: a field, or another name that has a likelihood."""
        if (names := self._site_fields) is None:
            return [self._fields[i] for i in self.field] if self._fields else None
        return names if self._fields or len({*names}) > 1 else None

    @cached_property
    def given_times(self) -> Floats:  # (times, k)
        if "constant_data/value_time" in self.result:
            return self.result["constant_data/value_time"]
        return np.broadcast_to(self.times[:, None], self.values.shape)

    @cached_property
    def _readings(self) -> Readings:
        """Read the data again from the stored experiment, for what has no array."""
        keys = settings(self.result)
        spec = load_experiment(keys | {"observation": None} if "observations" in keys else keys).spec
        return spec.instruments[
            ("observations", self.result.attrs["name"]) if spec.observations else OBSERVATION
        ].readings

    @cached_property
    def labels(self) -> dict[str, NDArray[np.object_]]:  # each (times, k)
        """Return the labels from the columns that parameters name in `by`."""
        values = settings(self.result)["observation"]["values"]
        return self._readings.labels if isinstance(values, dict) and values.get("labels") else {}

    @cached_property
    def places(self) -> tuple[Floats, Floats] | None:  # (sites, d)
        """Return the centres and the widths, for points and windows."""
        if "constant_data/value_site" not in self.result:  # format 1 has them in its experiment alone
            _, centres, widths, _ = self._readings.sites
            return None if centres is None or widths is None else (centres, widths)
        if not (axes := [axis for axis in "xy" if f"constant_data/site_{axis}" in self.result]):
            return None
        centres, widths = (
            np.column_stack([self.result[f"constant_data/{name}_{axis}"] for axis in axes])
            for name in ("site", "site_width")
        )
        return centres, widths

    @cached_property
    def layout(self) -> Layout | None:
        return Layout.of(self.places[0] if self.places else None, self._site_fields)

    @cached_property
    def _site_fields(self) -> list[str] | None:
        """Return the name that the table or the operator gives to what each site measures."""
        return texts(self.result, "constant_data/site_field") if "constant_data/site_field" in self.result else None

    @cached_property
    def _fields(self) -> list[str] | None:
        return field_names(self.result)

    @cached_property
    def field(self) -> Indices:  # (sites,)
        if self._fields and self.has_likelihood:
            return np.asarray(np.abs(self.rows).reshape(self.count, len(self._fields), -1).sum(axis=2).argmax(axis=1))
        if self._fields is None or self._site_fields is None:
            return np.zeros(self.count, dtype=np.int64)
        return np.array([self._fields.index(name) for name in self._site_fields])

    @cached_property
    def headings(self) -> list[str] | None:
        """Return the heading of each component's column, if there was a table."""
        return texts(self.result, "constant_data/heading") if "constant_data/heading" in self.result else None

    @cached_property
    def _site_headings(self) -> list[str] | None:
        """Return each site's heading, if they tell the sites apart, as in a wide table.

        In a long one they name replicates.
        """
        if self.headings is None or len(set(self.headings)) != self.count:
            return None
        by_site = [self.headings[i] for i in self._first_component]
        return by_site if len(set(by_site)) == self.count else None

    @cached_property
    def _site_labels(self) -> dict[int, str]:
        """Return the label of each site that has just one.

        A label that fixed sensors at several places share names none.
        """
        present, found = ~np.isnan(self.values), dict[int, str]()
        for cells in sorted(self.labels.values(), key=lambda cells: len({*cells[present]})):  # the finest wins
            labels_at, places_of = defaultdict(set), defaultdict(set)
            for site, label in {*zip(self.site[present].tolist(), cells[present], strict=True)}:
                labels_at[site].add(label)
                places_of[label].add(self.places[0][site].tobytes() if self.places else site)
            for site, (label, *others) in labels_at.items():
                if label and not others and (self.moving or len(places_of[label]) == 1):
                    found[site] = label
        return found

    @cached_property
    def _listed(self) -> list[str]:
        """Return a name for each site of an operator without positions."""
        if self.operator["kind"] == "projection":
            by_field = self.rows.reshape(self.count, len(self._fields or "u"), -1)
            return [f"mode {mode + 1}" for mode in (by_field == 1).any(axis=1).argmax(axis=1)]
        if names := self.operator.get("only"):
            return [names[site % len(names)] for site in range(self.count)]
        if not (weights := self.operator.get("weights")):
            return [f"sensor {site + 1}" for site in range(self.count)]
        return [f"weight {weights[site % len(weights)]}" for site in range(self.count)]

    def reads(self, site: int) -> str:
        if self.places is None:
            what = self._listed[site]
        else:
            what = ", ".join(f"{axis} = {x:.7g}" for axis, x in zip("xy", self.places[0][site], strict=False))
        return f"{self.quantities[site]}, {what}" if self.quantities else what

    def heading(self, site: int) -> str | None:
        """Return a site's label in a long table, or the heading of its column, unless that repeats the position."""
        heading = self._site_headings[site] if self._site_headings else None
        if heading is None or self.count == 1:  # the one column of a long table is not named for its sensor
            heading = self._site_labels.get(site, heading)
        return None if heading and self.places and _repeats(heading, self.places[0][site, 0]) else heading

    def name(self, site: int) -> str:
        heading = self.heading(site)
        return f"{heading} ({self.reads(site)})" if heading else self.reads(site)
