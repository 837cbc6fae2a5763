"""The guide: tables that steer each step towards the data, built once, for an affine model near the true one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..cost import QUICK_PASS, pass_work
from ..formulas.expression import evaluate
from ..model import Model
from ..priors import Unknowns
from ..scheme import Coefficients, Stages
from .affine import Affine
from .backward import DataSets, Pass, Rows, dense_pass, diagonal_pass
from .data import GuideData, no_data
from .linearisation import PATH, Linearisation, linearised_drift, nonlinear_terms, steady_amplitude
from .pseudo_data import PseudoData
from .reduction import best_modes, steered_entries, whitened

# What a guide may leave out over a whole path, as a variance of log Psi.
EXACT_VARIANCE = 1e-18  # where the guide can be exact
HARMLESS_VARIANCE = 0.01  # where the weights vary anyway
SERVED_SDS = 4  # of the unknowns, out to which a guide must serve


@dataclass
class Approximation:
    """A rough picture of the posterior, which fixes a guide. It changes how well a run mixes, never its answer."""

    linearisation: Linearisation | None = None  # None: F = 0
    z: Floats = field(default_factory=lambda: np.zeros(0))  # the unknowns at which it is built
    root: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # of their covariance
    extremes: list[Floats] = field(default_factory=list)  # further unknowns that it must serve, beyond those near z
    modes: int | None = None  # of each field, that it steers; None: as many as pay
    pseudo_data: PseudoData | None = None  # for values that are not Gaussian; None: those taken at the data
    parts: list["Approximation"] = field(default_factory=list)  # of several, each has its own linearisation and data

    @property
    def is_linearised(self) -> bool:
        return any(each.linearisation is not None for each in (self, *self.parts))

    def changed(self, **changes: Any) -> "Approximation":
        """Return it with the same changes to all its parts."""
        return replace(self, parts=[replace(part, **changes) for part in self.parts], **changes)

    @classmethod
    def plain(cls, prior: Unknowns) -> "Approximation":
        return cls(None, np.zeros(len(prior)), np.eye(len(prior)))

    def _arrays(self) -> list[Floats]:
        pseudo_data = vars(self.pseudo_data).values() if self.pseudo_data else ()
        return [self.z, self.root, np.array(self.extremes), *(self.linearisation or {}).values(), *pseudo_data]

    def _form(self) -> tuple[object, ...]:
        return self.modes, len(self.parts), self.linearisation is None, self.pseudo_data is None

    def same_as(self, other: "Approximation") -> bool:
        is_alike = self._form() == other._form() and all(map(Approximation.same_as, self.parts, other.parts))
        return is_alike and all(map(np.array_equal, self._arrays(), other._arrays()))


class Frame(NamedTuple):
    """The coordinates of an engine's unknowns. Samplers move y, and the unknowns are at centre + root @ y."""

    centre: Floats
    root: Floats


@dataclass(frozen=True)
class Guide:
    approximation: Approximation
    affine: Affine
    rows: Rows  # with one set of data, and no axis for it
    first: Indices  # (N + 2,): where each step's rows begin
    data: GuideData
    variance: Floats  # of each level of the noisy data, at the guide's own unknowns
    log_g0: float = 0.0  # log density of the data under the affine model
    log_constant: float = 0.0  # its part of log Psi that depends on no position
    continuous: bool = False  # the paper's formulas as printed
    log_shrinkage: float = 0.0  # of the volume that the innovations fill, given the data, under the affine model
    parts: tuple["Guide", ...] = ()  # a guide for several has only these, its approximation and `log_g0`

    @property
    def frame(self) -> Frame:
        return Frame(self.approximation.z, self.approximation.root)

    @property
    def diagonal(self) -> bool:
        return self.rows.A.ndim == 1

    def span(self, n: int) -> slice:
        return slice(self.first[n], self.first[n + 1])

    def steered(self, x: Floats) -> Floats:  # (..., D) -> (..., steered entries)
        return x if self.affine.steered is None else x[..., self.affine.steered]

    @cached_property
    def U(self) -> Floats:
        """Return the rows as they read a step's noise. They are A, unless that has an amplitude."""
        if self.affine.amplitude is None:
            return self.rows.A
        return np.vstack([self.affine.on_noise(n, self.rows.A[self.span(n)]) for n in range(len(self.first) - 1)])

    def apply(self, n: int, x: Floats, noise: bool = False) -> Floats:  # A_n x, or U_n x: (..., D) -> (..., K)
        A = (self.U if noise else self.rows.A)[self.span(n)]
        return A * x[..., : len(A)] if self.diagonal else self.steered(x) @ A.T

    def transpose(self, n: int, q: Floats, noise: bool = False) -> Floats:  # (..., K) -> (..., D)
        A = (self.U if noise else self.rows.A)[self.span(n)]
        x = np.zeros((*q.shape[:-1], len(self.affine.x0)))
        if self.diagonal:
            x[..., : len(A)] = A * q
        else:
            x[..., self.affine.entries] = q @ A
        return x

    def targets_for(self, shifts: Floats) -> Floats:  # (count, *model.shape) -> (count, rows)
        """Return the moves of b that act like these shifts of the innovations, as far as the rows read those."""
        sd, c, steps = self.affine.sd[self.affine.kind_before], self.rows.c, range(len(self.first) - 1)
        by_step = zip(steps[-shifts.shape[1] :], shifts.swapaxes(0, 1), strict=True)
        along, moves = np.hstack([self.apply(n, sd[n] * w, True) for n, w in by_step]), np.zeros((len(shifts), len(c)))
        moves[:, len(c) - along.shape[1] :] = along
        return np.asarray(moves * c / np.maximum(1 - c**2, 1e-12))

    @cached_property
    def attention(self) -> Floats:  # (1 + kinds, D)
        """Return how much of each entry's noise the guide steers: at the start, and over the steps of each kind."""
        affine, attention, counts = self.affine, np.zeros_like(self.affine.sd), np.diff(self.first)
        kind_of_row = affine.kind_before.repeat(counts)
        if self.diagonal:
            np.add.at(attention, (kind_of_row, np.arange(len(self.U)) - self.first[:-1].repeat(counts)), self.U**2)
        for kind in () if self.diagonal else np.unique(kind_of_row):
            rows = self.U[kind_of_row == kind]
            attention[kind, affine.entries] = np.einsum("ij,ij->j", rows, rows)
        return attention * affine.sd**2


def no_guide(model: Model, approximation: Approximation | None = None) -> Guide:
    """Return the guide for no data, under which a sweep is a forward path."""
    zeros, none = np.zeros((1 + len(model.kinds.lengths), model.space.size)), np.zeros(0)
    stages = Stages(replace(model.drift, terms=()), Coefficients(*[zeros[1:]] * 4), model.kinds.of_step)
    affine, first = Affine(zeros[0], stages, zeros, model.times, zeros[0]), np.zeros(model.steps + 2, dtype=np.int64)
    return Guide(
        approximation or Approximation(), affine, Rows(*[none] * 5), first, no_data(model.space.size), np.ones(1)
    )


def sd_at(model: Model, values: Mapping[str, Floats | float]) -> Floats:  # (..., 1 + kinds, D)
    """Return the sd of the start and of each kind of step, for values of the unknowns that are (..., 1, 1)."""
    start, step = (evaluate(formula, **values) for formula in (model.start_sd_formula, model.step_formulas.s))
    sd = np.empty((*step.shape[:-2], 1 + len(model.kinds.lengths), model.space.size))
    sd[..., :1, :], sd[..., 1:, :] = start, step
    return sd


@np.errstate(all="ignore")
def relative_sd(model: Model, prior: Unknowns, z: Floats) -> Floats:  # (count, P) -> (count, 1 + kinds, fields, block)
    """Return the shapes of the spectra."""
    sd = sd_at(model, dict(zip(prior.symbols, prior.values(z).T[..., None, None], strict=True)))
    sd = sd.reshape(len(z), -1, len(model.space.fields), model.space.block)
    return np.asarray(sd / sd.max(axis=3, keepdims=True))


@np.errstate(all="ignore")
def _steered_sd(model: Model, prior: Unknowns, near: Approximation) -> Floats:  # (1 + kinds, D)
    """Return the noise that the guide counts on.

    To steer by a mode whose noise all but vanishes for other likely values of the unknowns would take huge innovations
    there, so such a mode counts for less.
    """
    sd = sd_at(model, prior.at(near.z)).reshape(-1, len(model.space.fields), model.space.block)
    if prior.free and sd.any():  # unknowns with labels may be many, and stand only in the likelihood
        covariance = near.root[: len(prior.free)] @ near.root.T
        directions = SERVED_SDS * covariance / np.sqrt(covariance.diagonal())[:, None]
        served = np.vstack([near.z - directions, near.z + directions, *near.extremes])
        least = np.fmin.reduce(relative_sd(model, prior, served), initial=1)
        sd = np.minimum(sd, sd.max(axis=2, keepdims=True) * np.sqrt(10 * least))
    return sd.reshape(len(sd), -1)


def affine_model(model: Model, prior: Unknowns, approximation: Approximation, continuous: bool = False) -> Affine:
    known, linearisation = model.at(prior.at(approximation.z)), approximation.linearisation
    sd, decay = _steered_sd(model, prior, approximation), known.by_mode(known.decay)
    stages = known.stages._replace(drift=linearised_drift(known.drift, linearisation))
    if continuous:  # the exponential scheme is exact for F = 0, so its backward pass gives the paper's L_t and R_t
        stages = stages._replace(k=replace(known, scheme="exponential").step)
        sd[1:] = stages.k.s
    path = linearisation.get(PATH) if linearisation else None
    return Affine(known.x0, stages, sd, model.times, decay, None, path, *steady_amplitude(known, linearisation))


def _steered_modes(
    model: Model, prior: Unknowns, data: GuideData, affine: Affine, variance: Floats, wanted: int | None
) -> int:
    """Only a guide on all modes can meet exact values, or have constant weights."""
    is_quick = pass_work(model.steps, model.space.size, len(data.noisy.values.step)) < QUICK_PASS
    if data.exact or (wanted is None and not prior and is_quick):
        return model.basis.noisy_modes
    return best_modes(affine, data.noisy, variance) if wanted is None else wanted


def _dense_pass(affine: Affine, sets: DataSets, negligible: float, shares: bool, backend: str) -> Pass:
    if backend != "numpy" and not sets.exact_by_step and affine.amplitude is None:
        from ..compiled import backward  # importing numba takes a while

        if backward.suits(affine, sets.whitened):
            return backward.dense_pass(affine, sets.whitened, negligible, shares)
    return dense_pass(affine, sets, negligible, shares)


class GuideFamily:
    """Guides from one backward pass. With `free`, there is one for any values of the exact data at one time."""

    def __init__(
        self,
        model: Model,
        prior: Unknowns,
        data: GuideData,
        approximation: Approximation,
        continuous: bool = False,
        free: bool = False,
        backend: str = "numpy",
    ) -> None:
        affine = affine_model(model, prior, approximation, continuous)
        values = prior.at(approximation.z)
        variance = evaluate(data.noisy.variance, **values)
        diagonals = affine.diagonals if data.picks_modes else None
        if diagonals is None and not continuous:
            modes = _steered_modes(model, prior, data, affine, variance, approximation.modes)
            affine = replace(affine, steered=steered_entries(model.space, modes))
        sets = DataSets(whitened(affine, data.noisy, variance), data.exact, data.exact_count if free else 0)
        if diagonals is not None:
            self._pass: Pass = diagonal_pass(affine, sets, diagonals)
        else:
            rough = prior or (approximation.linearisation is not None and nonlinear_terms(model.drift))
            negligible = (HARMLESS_VARIANCE if rough else EXACT_VARIANCE) / model.steps
            self._pass = _dense_pass(affine, sets, negligible, bool(prior), backend)
        self._guide = Guide(approximation, affine, self._pass.rows, self._pass.first, data, variance, 0, 0, continuous)
        self._log_jacobian = self._pass.log_det - data.exact_count * math.log(2 * math.pi) / 2
        self._log_factor = data.noisy.log_constant + evaluate(data.noisy.log_factor, **values).item()
        unsteered = float(np.log(sets.whitened.share).sum()) / 2
        self._log_factor += unsteered
        self._guide = replace(self._guide, log_shrinkage=self._log_jacobian + unsteered)
        self._misfit = np.linalg.qr(self._pass.misfit, mode="r")

    def at(self, y: Floats) -> Guide:
        sets = np.concatenate(([1.0], y))
        misfit = self._misfit @ sets
        surprise = float(misfit @ misfit) / 2 - self._log_factor
        rows = self._pass.rows._replace(b=self._pass.rows.b @ sets)
        log_constant = 0.0 if self._guide.continuous else surprise
        return replace(self._guide, rows=rows, log_g0=self._log_jacobian - surprise, log_constant=log_constant)
