"""From a fit's stored paths to the states of a scenario, at any times."""

from dataclasses import replace

import numpy as np

from ..config.faults import Fault
from ..discretisation.discrete import Discrete
from ..engine.arrays import Floats
from ..refinement.check import check_noise_free
from ..refinement.fields import nearest_steps
from ..reports.grid import grid_warnings
from .paths import PathDraws


def _grid_warnings(fitted: PathDraws, changed: Discrete) -> list[str]:
    """Warn if the fit's grid is far worse for the changed equation than for its own."""
    old, new = (check_noise_free(each, fitted.backend, True, fitted.medians) for each in (fitted.member, changed))
    if not new.is_noticeable or not new.error > 2 * old.error:
        return []
    return [
        f"under the changed inputs, which keep the fit's grid, {text} Fit again on that grid."
        for text in grid_warnings(new)
    ]


class Scenario:
    """The paths of one experiment, run on as far as the `wanted` times go."""

    def __init__(
        self, paths: PathDraws, changed: Discrete, wanted: Floats, rng: np.random.Generator, is_filtered: bool = False
    ) -> None:
        """A filter's draws are whole paths only after its last data, and so are read at the nearest step."""
        (start, end), clock = paths.member.problem.span, paths.member.problem.clock
        if len(wanted) and wanted[0] < start - 1e-9 * (end - start):
            trouble = f"has the time {clock.shown(wanted[0])}, but the fit begins at {clock.shown(start)}"
            raise Fault("--at", f"{trouble}; remove such rows, or fit again from an earlier grid.start")
        self.warnings, is_later = list[str](), wanted > end + 1e-9 * (end - start)
        if changed.model is not paths.model:
            if is_filtered:
                raise Fault("spde", "cannot change for a filter, whose draws are not whole paths; use a `bridge`")
            self.warnings += _grid_warnings(paths, changed)
            paths = paths.rerun(changed, rng)
        self.paths = paths = replace(paths, member=changed)
        self.states = paths.states_for(wanted[~is_later & (not is_filtered)], rng)
        self.times = paths.model.times
        if is_filtered:
            nearest = paths.states.swapaxes(0, 1)
            self.states |= {
                time: nearest[n] for time, n in zip(wanted[~is_later], nearest_steps(paths.model, wanted), strict=False)
            }
        if is_later.any():
            later = paths.forecast(wanted[is_later], rng)
            self.states |= later.states_for(wanted[is_later], rng) | {self.times[-1]: paths.states[:, -1]}
            self.times = np.append(self.times, later.model.times[1:])

    @property
    def failed(self) -> int:
        """Return the number of paths that have blown up."""
        return int(np.isnan(self.states[self.times[-1]]).any(axis=1).sum())

    def quantities(self) -> dict[str, Floats]:  # each (draws, times)
        if (quantities := self.paths.member.quantities) is None:
            return {}
        unknowns = {name: values[:, None, None] for name, values in self.paths.unknowns.items()}
        table = np.hstack([quantities(self.states[t][:, None], np.array([t]), unknowns) for t in self.times])
        return dict(zip(quantities.formulas, np.moveaxis(table, 2, 0), strict=True))
