"""The data in the result file, and where and how they were taken."""

from typing import Any

import numpy as np

from ..config.problem.build import Problem
from ..config.readings.layout import Sites
from ..config.specs.observation import ObservationSpec
from .netcdf import Group


def observed_axes(problem: Problem) -> dict[str, Any]:
    assert problem.observation is not None
    times, count = problem.model.times[problem.observation.steps], problem.observation.values.shape[1]
    return {"time": times, "component": np.arange(count) + 1}


def _write_sites(group: Group, sites: Sites) -> None:
    if sites.centres is not None and sites.widths is not None:
        for axis, centres, widths in zip("xy", sites.centres.T, sites.widths.T, strict=False):
            group.add(f"site_{axis}", "site", centres)
            group.add(f"site_width_{axis}", "site", widths)
    if sites.fields is not None:
        group.add_texts("site_field", "site", sites.fields)


def write_observed(file: Any, problem: Problem, given: ObservationSpec) -> None:
    observation, readings, axes = problem.observation, given.readings, observed_axes(problem)
    assert observation is not None
    Group(file, "observed_data", **axes).add("y", "time component", observation.values)
    sites, modes = (np.arange(count) + 1 for count in observation.rows.shape)
    group = Group(file, "constant_data", **axes, mode=modes, site=sites)
    if readings.moving:
        group.add("site_operator", "site mode", observation.rows)
    else:
        group.add("operator", "component mode", observation.rows[observation.site[0]])
    group.add("noise_sd", "component", np.ravel(given.noise_sd)[given.noise_entries[0]])
    if readings.sd is not None:
        group.add("value_sd", "time component", np.where(np.isnan(observation.values), np.nan, observation.noise_sd))
    if readings.given_times is not None:
        group.add("value_time", "time component", readings.given_times)
    group.add("value_site", "time component", readings.site + 1)
    if readings.headings is not None:
        group.add_texts("heading", "component", readings.headings)
    _write_sites(group, readings.sites)
