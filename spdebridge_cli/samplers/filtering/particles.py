"""What a worker does for the filter: fit a guide, and propagate or move some of the particles.

A particle is a state at the beginning of a *window* of the last few observed times, and the innovations from there on.
When a time is added, the guide changes and the innovations stay, so that the whole window bends towards the new data.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats, Indices
from ...engine.guides.guide import Approximation
from ...engine.guides.linearisation import linearise
from ...engine.guides.matching import matched_to
from ...engine.moments import Moments
from ...engine.noise import FILTER, stream
from ...engine.target import Part, Target
from ..expectation_propagation import with_matched_data
from ..guide_choice import guide_kinds
from .segment import Segment, data_at, guide_after, model_between, value_order

MOST_LINEARISATIONS = 4
GOOD_SPREAD, WORTHWHILE_FALL = 0.5, 0.8  # of the log weights: small enough to stop, and the factor that pays a round
LINEARISED_PARTICLES = 32
# A window may hold data that rule out this share of the guide's proposals. The particles have no noise from there, so
# new data that bent that noise back into play would find it missing, and the evidence would lose as much.
MOST_RULED_OUT = 0.01


@dataclass(frozen=True)
class Window:
    """It spans the observed times `first` to `last`, and the steps since the one before them."""

    first: int
    last: int
    next_first: int  # that of the next window
    centre: Floats | None  # the particles' mean at its beginning; None if it holds the model's own start
    approximation: Approximation


class Particles(NamedTuple):
    start: Floats  # (particles, D)
    w: Floats
    log_old: Floats  # the weight for the window's data without the newest
    log_new: Floats  # and with them
    later: Floats  # the state at which the next window begins
    end: Floats

    def only(self, chosen: Indices | slice) -> "Particles":
        return Particles._make(column[chosen] for column in self)


class Forecast(NamedTuple):
    """Of some particles, over some steps without data."""

    field: Moments
    stored: Floats  # (steps, paths, D)
    end: Floats  # (particles, D); NaN for one that failed


def _with_a_step(paths: Floats) -> Floats:
    """Repeat the state of paths that have only one, since the model for data at the very start has one step."""
    return paths if paths.shape[1] > 1 else paths.repeat(2, axis=1)


class Propagator:
    def __init__(self, target: Target, lag: int) -> None:
        assert target.observation is not None
        self.target, self.model, self.observation, self.lag = target, target.model, target.observation, lag
        self.times = np.flatnonzero(~np.isnan(self.observation.values).all(axis=1))  # those with data
        self.steps: list[int] = self.observation.steps[self.times].tolist()
        self._segments: dict[tuple[str, int | None], Segment] = {}

    def begin(self, first: int) -> int:
        """Return the step at which a window begins, from the number of its first observed time."""
        return self.steps[first - 1] if first else 0

    def components(self, number: int) -> Indices:
        """Return the components that have a value at an observed time, in the order of their predictions."""
        return value_order(self.observation, self.times[number])

    def _keep(self, key: tuple[str, int | None], segment: Segment) -> Segment:
        self._segments = {other: kept for other, kept in self._segments.items() if other[0] != key[0]} | {key: segment}
        return segment

    def _target(self, window: Window, last: int) -> tuple[Target, int]:
        """Return the target for the window's data up to an observed time, and the number of its steps."""
        begin, end = self.begin(window.first), self.steps[last]
        model = model_between(self.model, begin, end, window.centre)
        observation = data_at(self.observation, self.times[window.first : last + 1], begin)
        return replace(self.target, parts=(Part(model, observation),)), end - begin

    def _new(self, window: Window) -> Segment:
        if (key := ("new", window.last)) in self._segments:
            return self._segments[key]
        target, steps = self._target(window, window.last)
        return self._keep(key, Segment(target, target.guide(window.approximation), steps))

    def _old(self, before: Window | None, window: Window) -> Segment | None:
        """Return the part of the window that the one before had too, under that one's guide."""
        if before is None or window.first == window.last:
            return None
        if (key := ("old", window.last)) in self._segments:
            return self._segments[key]
        guide, (target, steps) = self._new(before).engine.guide, self._target(window, before.last)
        if window.centre is not None:
            guide = guide_after(guide, self.begin(window.first) - self.begin(before.first), target.model)
        return self._keep(key, Segment(target, guide, steps))

    def _ahead(self, begin: int | None, end: int) -> Segment:
        """Return some steps without data. A `begin` of None is before the model's start."""
        if (key := ("ahead", begin)) in self._segments:
            return self._segments[key]
        model = model_between(self.model, begin or 0, end, None if begin is None else 0 * self.model.x0)
        target = replace(self.target, parts=(Part(model),))
        return self._keep(key, Segment(target, target.guide(), end - (begin or 0)))

    def _forecast(self, paths: Floats, is_alive: NDArray[np.bool_], stored: int) -> Forecast:
        alive = paths if is_alive.all() else paths[is_alive]
        field = Moments.empty(paths.shape[1], self.model.space.points)
        if len(alive):
            values = self.model.space.synthesise(alive)
            field.add(math.log(len(alive)), values.mean(axis=0), values.var(axis=0))
        source = alive if len(alive) else np.nan * paths
        kept = source[np.arange(stored) * len(source) // max(stored, 1)].swapaxes(0, 1)
        return Forecast(field, kept, np.where(is_alive[:, None], paths[:, -1], np.nan))

    def forecast(self, begin: int, end: int, starts: Floats, stored: int, seed: int) -> Forecast:
        ahead = self._ahead(begin, end)
        log_weights, paths = ahead.sweep(starts, ahead.normals(np.random.default_rng(seed), len(starts)))
        return self._forecast(paths[:, 1:], log_weights > -np.inf, stored)

    def _extended(
        self, before: Window | None, window: Window, starts: Floats, w: Floats, seed: int
    ) -> tuple[Floats, Floats, Floats, Floats, NDArray[np.bool_]]:
        """Return the innovations up to the new time, the old weights and paths, the paths ahead, and which survive."""
        old, ahead = (
            self._old(before, window),
            self._ahead(self.steps[before.last] if before else None, self.steps[window.last]),
        )
        log_old, past = old.sweep(starts, w) if old else (np.zeros(len(starts)), starts[:, None])
        fresh = ahead.normals(np.random.default_rng(seed), len(starts))
        log_weights, paths = ahead.sweep(past[:, -1], fresh)
        return np.hstack([w, fresh]), log_old, past, paths, log_weights > -np.inf

    def _matched(
        self, before: Window | None, window: Window, near: Approximation, starts: Floats, paths: Floats, seed: int
    ) -> tuple[Approximation, int]:
        """Return the approximation with pseudo-observations for the window, and the sweeps that this took.

        The old values start from those that they had, and the new ones from the prediction that `paths` make.
        """
        (target, steps), rng, sweeps = self._target(window, window.last), stream(seed, FILTER), 0
        assert target.observation is not None
        pseudo = matched_to(target.observation, paths, {})
        if before and (earlier := before.approximation.pseudo_data):
            back = np.arange(len(pseudo.shift)) - np.count_nonzero(target.observation.is_noisy[:-1])
            pseudo = pseudo.updated(back < 0, earlier.taken(back.clip(max=-1)))

        def draw_paths(approximation: Approximation) -> Floats:
            nonlocal sweeps
            segment, sweeps = Segment(target, target.guide(approximation), steps), sweeps + len(starts)
            found = segment.sweep(starts, segment.normals(rng, len(starts)))[1]
            return _with_a_step(found[np.isfinite(found).all(axis=(1, 2))])

        near = replace(near, pseudo_data=pseudo)
        if len(pseudo.shift) > 1:
            near = with_matched_data(target, near, draw_paths, near.linearisation is not None)
        return near, sweeps

    def _linearised(
        self, window: Window, near: Approximation, starts: Floats, w: Floats, log_old: Floats
    ) -> tuple[Approximation, int]:
        """Return the approximation under which these particles have the most even weights, and the sweeps."""
        (target, steps), tried = self._target(window, window.last), list[tuple[float, Segment]]()

        def trial(approximation: Approximation) -> Floats:
            segment = Segment(target, target.guide(approximation), steps)
            log_new, paths = segment.sweep(starts, w)
            alive = np.isfinite(log_new - log_old)
            spread = (log_new - log_old)[alive].var() - np.log(alive.mean()) if alive.sum() > 1 else math.inf
            tried.append((math.sqrt(spread), segment))
            return _with_a_step(paths[alive] if alive.any() else starts[:, None].repeat(steps + 1, axis=1))

        paths = trial(near)
        while len(tried) < MOST_LINEARISATIONS and tried[-1][0] >= GOOD_SPREAD:
            paths = trial(replace(near, linearisation=linearise(target.model, paths)))
            if tried[-1][0] > WORTHWHILE_FALL * tried[-2][0]:
                break
        if "discrete" in guide_kinds(target) and min(spread for spread, _ in tried) > 4 * GOOD_SPREAD:
            trial(replace(near, linearisation=None))
        best = self._keep(("new", window.last), min(tried, key=lambda pair: pair[0])[1])
        return best.engine.guide.approximation, len(starts) * len(tried)

    @np.errstate(all="ignore")
    def fit(self, before: Window | None, window: Window, starts: Floats, w: Floats, seed: int) -> tuple[Window, int]:
        """Return the window with a guide that is fitted to these particles, and the sweeps that this took."""
        target, steps = self._target(window, window.last)
        linearises = "linearised" in guide_kinds(target)
        if target.has_gaussian_data and not (linearises and target.is_nonlinear):
            return replace(window, approximation=Approximation({} if linearises else None)), 0
        few = slice(None, None, -(-len(starts) // LINEARISED_PARTICLES))
        if target.has_gaussian_data:
            starts, w, few = starts[few], w[few], slice(None)
        w, log_old, past, ahead, is_alive = self._extended(before, window, starts, w, seed)
        paths = np.concatenate([past[:, :-1], ahead], axis=1)
        paths = _with_a_step(paths[is_alive] if is_alive.any() else starts[:, None].repeat(steps + 1, axis=1))
        near, sweeps = Approximation(linearise(target.model, paths) if linearises else None), [len(starts), 0, 0]
        if not target.has_gaussian_data:
            near, sweeps[1] = self._matched(before, window, near, starts, paths, seed)
        if linearises and target.is_nonlinear:
            near, sweeps[2] = self._linearised(window, near, starts[few], w[few], log_old[few])
        if near.pseudo_data and near.pseudo_data.ruled_out.sum() > MOST_RULED_OUT:
            window = replace(window, next_first=window.last + 1)
        return replace(window, approximation=near), sum(sweeps)

    def _weighed(self, window: Window, starts: Floats, w: Floats, log_old: Floats) -> Particles:
        log_new, paths = self._new(window).sweep(starts, w)
        later = paths[:, self.begin(window.next_first) - self.begin(window.first)] if window.next_first else starts
        return Particles(starts, w, log_old, log_new, later.copy(), paths[:, -1].copy())

    def propagate(
        self, before: Window | None, window: Window, starts: Floats, w: Floats, stored: int, seed: int
    ) -> tuple[Particles, Forecast]:
        w, log_old, _, paths, is_alive = self._extended(before, window, starts, w, seed)
        return self._weighed(window, starts, w, log_old), self._forecast(paths[:, bool(before) :], is_alive, stored)

    @np.errstate(all="ignore")
    def move(
        self, before: Window | None, window: Window, now: Particles, power: float, beta: float, moves: int, seed: int
    ) -> tuple[Particles, int]:
        """Take pCN steps under the old weight to 1 - power times the new to `power`, and count those accepted."""
        old, new, rng = self._old(before, window), self._new(window), np.random.default_rng(seed)
        now, taken, count = Particles._make(map(np.copy, now)), 0, len(now.w)
        for _ in range(moves):
            w = new.normals(rng, count)
            w *= beta
            w += math.sqrt(1 - beta**2) * now.w
            log_old = old.sweep(now.start, w)[0] if old and power < 1 else now.log_old
            tried = self._weighed(window, now.start, w, log_old)
            log_ratio = power * (tried.log_new - now.log_new) + (1 - power) * (tried.log_old - now.log_old)
            accepted = np.flatnonzero(-rng.standard_exponential(count) < log_ratio)
            for column, proposed in zip(now[1:], tried[1:], strict=True):
                column[accepted] = proposed[accepted]
            taken += len(accepted)
        return now, taken
