"""The paths of a posterior under other inputs, beyond their horizon, and between their steps."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..config.faults import Fault
from ..config.specs.grid import SECOND_ORDER
from ..discretisation.discrete import Discrete
from ..discretisation.grid import Grid
from ..discretisation.model import build_model
from ..discretisation.study import Study
from ..engine.arrays import Floats
from ..engine.drift import stretches
from ..engine.formulas.expression import evaluate, variables
from ..engine.model import Model
from ..engine.priors import FAMILIES, Prior, Unknowns
from ..engine.scheme import Coefficients, coefficients
from ..engine.spacing import marks
from ..engine.target import Part, Target
from ..problem.problem import Problem
from ..refinement.breakpoints import breakpoints, with_pulses, without_repeats
from ..refinement.fields import transferred
from ..refinement.grid import MOST_STEPS, Grids
from ..refinement.steps import choose_steps

MOST_NEW_TIMES = 400  # off the grid that get states of their own; any others lie on lines between those


def drawn(prior: Prior, unknowns: Mapping[str, Floats], rngs: Iterable[np.random.Generator], count: int) -> Floats:
    """Return (generators, count) draws from a prior, each given the same draw of the unknowns that it depends on."""
    family = FAMILIES[prior.family]
    z = np.array([family.law.draw(rng, count, *prior.shapes) for rng in rngs])
    formula = family.value("z", *prior.arguments)
    return evaluate(formula, z=z, **{name: unknowns[name] for name in variables(formula) - {"z"}})


@dataclass(frozen=True)
class PathDraws:
    """Draws of one experiment's path, each with its unknowns."""

    member: Discrete  # its model is that of these paths; its data may be those of an earlier time
    states: Floats  # (draws, N + 1, D); NaN for a path that has blown up
    unknowns: Mapping[str, Floats]  # by symbol, each (draws,)
    backend: str = "numba"

    @property
    def model(self) -> Model:
        return self.member.model

    @property
    def _free(self) -> list[str]:
        return self.member.prior.symbols[: len(self.member.prior.free)]

    def _of_draw(self, i: int) -> dict[str, float]:
        return {name: float(self.unknowns[name][i]) for name in self._free}

    @property
    def medians(self) -> dict[str, float]:
        return {name: float(np.median(values)) for name, values in self.unknowns.items()}

    def swept(self, member: Discrete, innovations: Iterable[Floats], model: Model | None = None) -> "PathDraws":
        """Return the paths of this member, or of a variant of its model, for innovations of (N + 1, D) each."""
        model, priors = model or member.model, member.prior.priors[: len(self._free)]
        plain = Unknowns(tuple(prior._replace(family="normal", arguments=(0.0, 1.0)) for prior in priors))
        engine = Target(plain, (Part(model),), backend=self.backend).forward_engine()
        states = np.full((len(self.states), model.steps + 1, model.space.size), np.nan)
        for i, w in enumerate(innovations):
            if engine.sweep(np.append(w[-model.shape[0] :], [*self._of_draw(i).values()])) > -math.inf:
                states[i] = engine.path()
        return replace(self, member=member, states=states)

    def _innovations(self, other: Model, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield each path's own, in the modes of another model. A mode that had no noise gets new ones."""
        for i, path in enumerate(self.states):
            w = rng.standard_normal(path.shape)
            if self.model.noise != 0 or self.model.initial_noise is not None:
                known = self.model.at(self._of_draw(i))
                np.divide(known.pushes(path), known.noise_sd, out=w, where=known.noise_sd > 1e-10 * np.abs(path))
            yield transferred(w, self.model, other)

    def rerun(self, changed: Discrete, rng: np.random.Generator) -> "PathDraws":
        """Return the paths that the same unknowns and the same noise give under a changed equation."""
        return self.swept(changed, self._innovations(changed.model, rng))

    def _later_grid(self, later: Problem, wanted: Floats) -> Grid:
        """Return steps that are no longer than those of the fit, and that end at the wanted times if those are few."""
        grid, ends = self.member.grid, breakpoints(later, wanted[: len(wanted) * (len(wanted) <= MOST_NEW_TIMES)])
        counts = np.ceil(np.diff(ends) / np.diff(self.model.times).max() - 1e-6).clip(1)
        if counts.sum() > max(MOST_STEPS, grid.steps):
            cure = "check the unit of the times, or predict less far ahead"
            raise Fault("--at", f"a forecast to {later.clock.shown(ends[-1])} takes {counts.sum():,.0f} steps; {cure}")
        pieces = (marks(a, b, int(n), range(1, int(n) + 1)) for (a, b), n in zip(pairwise(ends), counts, strict=True))
        times = np.concatenate([ends[:1], *pieces])
        if grid.scheme != SECOND_ORDER:
            return grid.with_times(times)
        grids, plain = Grids(replace(later, data=())), grid._replace(subgrid=False)
        chosen = choose_steps(grids, plain, [self.medians], self.backend, with_pulses(later, times))
        return chosen._replace(subgrid=grid.subgrid)

    def forecast(self, wanted: Floats, rng: np.random.Generator) -> "PathDraws":
        """Return the paths that go on from these with new noise, to the last of the wanted times."""
        later = replace(self.member.problem, span=(float(self.model.times[-1]), float(wanted[-1])))
        model = build_model(later, grid := self._later_grid(later, wanted))[0]
        innovations = (np.vstack([x, rng.standard_normal((model.steps, len(x)))]) for x in self.states[:, -1])
        from_innovations = replace(model, initial=0.0, initial_noise=1.0, shapes=())
        return self.swept(replace(self.member, problem=later, grid=grid, model=model), innovations, from_innovations)

    def _inner_times(self, wanted: Floats) -> dict[int, Floats]:
        """Return, by step, the times within it that get states."""
        inner = np.setdiff1d(without_repeats(wanted, self.model.times), self.model.times)
        steps, firsts = np.unique(np.searchsorted(self.model.times, inner) - 1, return_index=True)
        most, found = max(1, MOST_NEW_TIMES // len(steps)) if len(inner) > MOST_NEW_TIMES else len(inner), {}
        for step, times in zip(steps.tolist(), np.split(inner, firsts)[1:], strict=True):
            count = min(most, len(times))
            found[step] = times[(2 * np.arange(count) + 1) * len(times) // (2 * count)]
        return found

    def _between(self, inner: dict[int, Floats], rng: np.random.Generator) -> Iterator[tuple[float, Floats]]:
        """Yield each inner time with its states.

        Each mode decays as in the model, under a forcing that gives the model's own half step and whole step. The noise
        of the step is spread over it by an Ornstein-Uhlenbeck bridge.
        """
        model, steps, halved = self.model, [*inner], build_model(self.member.problem, self.member.grid.split(2))[0]
        a, q = np.zeros((2, len(self.states), model.space.size))
        ends, amplitudes = np.zeros((2, len(steps), *a.shape)), []
        for i, path in enumerate(self.states):
            known, half = (each.at(self._of_draw(i)) for each in (model, halved))
            a[i], q[i] = known.by_mode(known.decay) * ~model.space.is_held, known.by_mode(known.noise)
            runs = stretches(steps[-1] + 1, len(model.basis.weights))
            means = [
                (half.stages.mean(slice(2 * n.start, 2 * n.stop, 2), path[n]), known.stages.mean(n, path[n]))
                for n in runs
            ]
            ends[:, :, i] = np.concatenate(means, axis=1)[:, steps]
            amplitudes.append(known.noise_amplitude)

        def over(time: float) -> Coefficients[Floats]:
            return coefficients("exponential", a, q, time)

        for (n, times), at_half, at_end in zip(inner.items(), *ends, strict=True):
            x, start, h = self.states[:, n], model.times[n], float(np.diff(model.times)[n])
            early, whole = ((mean - k.E * x) / k.Phi for mean, k in ((at_half, over(h / 2)), (at_end, over(h))))
            noises, variance = [0 * x], over(h).s ** 2
            for k in map(over, np.diff([start, *times, start + h])):
                noises.append(k.E * noises[-1] + k.s * rng.standard_normal(x.shape))
            for time, noise in zip(times, noises[1:], strict=False):
                k = over(time - start)
                gain = np.where(variance > 0, over(start + h - time).E * k.s**2 / variance, (time - start) / h)
                bridge = noise - gain * noises[-1]
                if model.amplitude:
                    bridge = np.array([g.value(n, *of) for g, *of in zip(amplitudes, x, bridge, strict=True) if g])
                mean = k.E * x + k.Phi * (early + (2 * (time - start) / h - 1) * (whole - early))
                yield time, mean + gain * (self.states[:, n + 1] - at_end) + bridge

    @np.errstate(all="ignore")
    def states_for(self, wanted: Floats, rng: np.random.Generator) -> dict[float, Floats]:
        """Return the states (draws, D) at the grid's times, and at enough others to read the wanted ones off lines."""
        found = dict(zip(self.model.times.tolist(), self.states.swapaxes(0, 1), strict=True))
        return found | dict(self._between(inner, rng)) if (inner := self._inner_times(wanted)) else found


def paths_of(study: Study, states: Iterable[Floats], values: Floats, backend: str) -> Iterator[PathDraws]:
    """Yield the paths of each experiment, with its own unknowns and all that are shared. `values` is (draws, P)."""
    columns = zip(study.prior.priors, study.prior.symbols, values.T, strict=True)
    shared = {name: column for prior, name, column in columns if prior.name in study.shared}
    for member, part, table in zip(study.members.values(), study.parts, states, strict=True):
        unknowns = shared | dict(zip(member.prior.symbols, values.T[part.places], strict=True))
        yield PathDraws(member, table.reshape(len(values), member.model.steps + 1, -1), unknowns, backend)
