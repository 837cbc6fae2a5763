"""Where the posterior lies, with its moves in posterior sds.

By Laplace's method: on each grid the most likely innovations are found, at the same values of the unknowns. The
gradient of the log posterior in the unknowns, times their covariance, is how far they would move. Nothing is random,
so a small move is not lost in noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..discretisation.discrete import Discrete
from ..discretisation.spectra import final_variances
from ..engine.arrays import Floats
from ..engine.cost import QUICK_PASS
from ..engine.guides.guide import Approximation, Frame, Guide
from ..engine.model import Model
from ..engine.noise import draw_seeds, stream
from ..engine.priors import COEFFICIENTS
from ..engine.protocol import Engine
from ..engine.target import Target
from ..samplers.guide_choice import expanded_about, is_quick
from .fields import Places, ranges, transferred
from .grid import Grids
from .limit import wants_subgrid
from .refine import TooExpensive

SETTLED, MOST_ITERATIONS = 3e-3, 60  # the length of the gradient in the innovations
ALL = 10**9  # modes
MOST_PASS_WORK = 4 * QUICK_PASS
MORE_MODES = 3  # the most by which the first finer grid multiplies them
SHARPEST = 0.01  # of a field's range. Without noise its sd vanishes in places, where any error would count as infinite.
NUDGE, MOST_NUDGED = 0.01, 12  # in sds; and how many unknowns, since each costs a guide
NARROW, PATHS, FAILED = 1e-5, 16, 1e100


class _Mode(NamedTuple):
    log_density: float
    gradient: Floats  # in the unknowns


def _most_likely(engine: Engine, position: Floats) -> _Mode | None:
    """Move the position's innovations to their mode, and leave the engine with that sweep. None if the path fails."""
    count = engine.size - len(engine.z)

    def energy(w: Floats) -> tuple[float, Floats]:
        position[:count] = w
        value = float(w @ w / 2 - engine.sweep(position, record=True))
        return (value, (position - engine.gradient())) if value < FAILED else (FAILED, position)

    def of_innovations(w: Floats) -> tuple[float, Floats]:
        value, slope = energy(w)
        return value, slope[:count] * (np.linalg.norm(slope[:count]) > SETTLED)  # 0 ends the search

    value, slope = energy(position[:count])
    if value < FAILED and np.linalg.norm(slope[:count]) > SETTLED:
        from scipy.optimize import minimize  # slow to import, and an exact guide does without

        limits = {"maxfun": MOST_ITERATIONS, "maxiter": MOST_ITERATIONS, "ftol": 0, "gtol": 0}
        value, slope = energy(
            minimize(of_innovations, position[:count].copy(), jac=True, method="L-BFGS-B", options=limits).x
        )
    return _Mode(-value, -slope[count:]) if value < FAILED else None


def _subgrid_sd(model: Model) -> Floats:  # (fields, 1)
    """Return the sd of what each field has beyond its modes, if the model holds that."""
    a, q = model.by_mode(model.decay), model.by_mode(model.noise)
    variances = final_variances(a, q, model) + model.start_sd**2 * np.exp(-2 * a.clip(0) * model.duration)
    last = variances.reshape(len(model.space.fields), -1)[:, -1:]
    return np.asarray(np.sqrt(last * bool(model.space.sensors) / model.basis.weights.sum()))


def _reported(discrete: Discrete, near: Approximation) -> tuple[list[str], Floats, list[int]]:
    """Return what a user reads: the unknowns, with a function's values in place of its coefficients.

    Each has its name, a row that takes the whitened unknowns to its shift in sds, and an unknown that it stands for.
    """
    prior = discrete.prior
    sources = np.flatnonzero(~prior.is_coefficient).tolist()
    names, rows = [prior.names[i] for i in sources], [near.root[sources]]
    for name, function in discrete.problem.parameters.functions.items():
        places = np.arange(len(prior))[prior.places[name + COEFFICIENTS]]
        rows.append(function.matrix.T @ (prior.values(near.z + NARROW * near.root.T) - prior.values(near.z)).T[places])
        names, sources = names + [name] * len(rows[-1]), sources + [places[0]] * len(rows[-1])
    table = np.vstack(rows)
    return names, table / np.linalg.norm(table, axis=1, keepdims=True), sources


def among_draws(near: Approximation, z: Floats) -> Approximation:  # (draws, P)
    """Return the Laplace fit; or if that lies beyond the draws, the most central of them and their covariance.

    The fit can miss by many sds where a guide cannot steer all the modes that the data resolve.
    """
    z = z[np.isfinite(z).all(axis=1)]  # a draw may have been rounded onto a bound
    if not len(z) or ((z.min(axis=0) <= near.z) & (near.z <= z.max(axis=0))).all():
        return near
    gaps, sds = z - z.mean(axis=0), z.std(axis=0)
    root = np.linalg.cholesky(gaps.T @ gaps / len(z) + np.diag((NARROW * sds) ** 2))
    return replace(near, z=z[np.linalg.norm(gaps / sds, axis=1).argmin()], root=root)


class Posterior:
    """The posterior around a Laplace fit of the unknowns, and near a likely path.

    `sd` is the field's, if it is known. With `weighs_evidence`, an error of 1 in the log evidence counts as a shift of
    one sd. The shift of an unknown counts as often as there are experiments that share it, as their errors may add up.
    """

    cheap, most_work = 1e7, 3e8

    def __init__(
        self,
        discrete: Discrete,
        backend: str,
        near: Approximation,
        path: Floats,
        sd: Floats | None = None,
        weighs_evidence: bool = False,
        shares: Floats | float = 1.0,
    ) -> None:
        target, grids = discrete.target("auto", backend), Grids(discrete.problem)
        self.target, self.z, self.root, self.path = target, near.z, near.root, path
        self.places = Places(target.model, grids.telling_times(target.model, target.observation))
        self.weighs_evidence, (self.names, self._reported, sources) = weighs_evidence, _reported(discrete, near)
        self.shares = np.broadcast_to(shares, len(near.z))[sources]
        # More modes take their variance from the subgrid processes, so the guide must count both alike.
        self._is_rough = discrete.grid.subgrid or wants_subgrid(discrete)
        self.modes = ALL if self._is_rough and is_quick(target) else None
        for _ in range(2):  # the path may be a rough one
            engine, _ = self._engine(target)
            mode = _most_likely(engine, position := np.zeros(engine.size))
            if mode is None:
                raise np.linalg.LinAlgError("the guided path fails")
            self.path = engine.path()
        # Each unknown costs a guide on each grid.
        has_quick_guides = not len(self.z) or is_quick(target, growth=MORE_MODES)
        self.is_quick = has_quick_guides and grids.mesh_work(discrete.grid) < self.cheap
        steered, space = engine.guide.affine.steered, target.model.space
        plain = space.basis.noisy_modes  # the modes that a finer grid adds count as noise in the data, which is cheap
        self.modes = self.modes or (plain if steered is None else int(np.count_nonzero(steered < plain)))
        # But such noise lasts, and so fills another volume. That matters where the data resolve every mode.
        has_noise = bool(engine.guide.affine.sd.any())
        if steered is None and has_noise and is_quick(target, growth=MORE_MODES):
            self.modes = ALL
        self._knows_evidence = self.modes == ALL or not has_noise
        self._nudged = target.prior.scalars[:MOST_NUDGED]  # the others hardly matter
        self._volumes: dict[object, Floats] = {}
        sd = self._guided_sd(engine, position) if sd is None else self.places.of_field(sd)
        self.sd = np.hypot(sd, _subgrid_sd(target.model_at(self.z)))
        # The error of a feature may vanish just where the centre puts it, so look to either side of that.
        side = np.linalg.norm(self.root, axis=1) * [name in grids.shaping() for name in target.prior.symbols]
        self._sides = [sign * np.linalg.solve(self.root, side) for sign in ((1, -1) if side.any() else (0,))]

    def _guide(self, target: Target, z: Floats, path: Floats) -> Guide:
        near = Approximation(None, z, NARROW * self.root, modes=self.modes)
        return target.guide(expanded_about(target, near, path[None]))

    def _engine(self, target: Target) -> tuple[Engine, Floats]:
        guide = self._guide(target, self.z, path := transferred(self.path, self.target.model, target.model))
        # Uncentred, unstable dynamics would amplify each change of the innovations, and carry the path to another mode.
        return target.engine(guide, Frame(self.z, self.root)).varied(1.0), path

    def _volume_gradient(self, target: Target, engine: Engine, path: Floats) -> Floats:
        """Return it in z. A sweep's gradient has its guide's Jacobian where Laplace's method has this volume."""
        gradient, nudges = np.zeros(len(self.z)), NUDGE * np.linalg.norm(self.root, axis=1)
        for i in self._nudged if engine.guide.affine.sd.any() else ():
            z = self.z + nudges * (np.arange(len(self.z)) == i)
            change = self._guide(target, z, path).log_shrinkage - engine.guide.log_shrinkage
            gradient[i] = np.nan_to_num(
                change - engine.log_jacobian(z) + engine.log_jacobian(self.z), posinf=0, neginf=0
            )
        return np.asarray(gradient / nudges)

    def _guided_sd(self, engine: Engine, mode: Floats) -> Floats:
        fields = [self.places.of_path(engine.model, self.path)]
        for seeds in draw_seeds(stream(0), PATHS):
            if engine.sweep(mode + engine.normals(seeds)) > -np.inf:
                fields.append(self.places.of_path(engine.model, engine.path()))
        return np.asarray(np.median(np.abs(fields - fields[0]), axis=0) / 0.67)

    def answer(self, discrete: Discrete) -> Floats | None:
        target = discrete.target(self.target.guiding, self.target.backend)
        model = target.model
        is_larger = model.space.size > self.target.model.space.size
        if is_larger and self.modes == ALL and not is_quick(target, MOST_PASS_WORK):
            raise TooExpensive
        # On a rough field, only a guide that steers the new modes can tell how they move the unknowns.
        unknown = np.nan if is_larger and self._is_rough and self.modes != ALL else 0.0
        engine, path = self._engine(target)
        found, position, key = [], np.zeros(engine.size), discrete.grid._replace(points=())
        if key not in self._volumes:  # the points hardly matter to it, and may be very many
            self._volumes[key] = self._volume_gradient(target, engine, path) @ self.root
        for y in self._sides:
            engine.whitened(position)[:] = y
            if (mode := _most_likely(engine, position)) is None:
                return None
            moves = self._reported @ (mode.gradient + self._volumes[key]) + unknown
            evidence = engine.guide.log_g0 + mode.log_density if self._knows_evidence else 0.0
            found.append(np.concatenate([moves, self.places.of_path(model, engine.path()).ravel(), [evidence]]))
            position *= -1  # about where the other side's mode lies
        return np.asarray(np.mean(found, axis=0))

    def sizes(self, change: Floats, answer: Floats) -> Floats:
        """Return the shift of each of the `names`, and then that of the field."""
        moves, shift = np.split(change[:-1], [len(self.names)])
        field = answer[len(self.names) : -1].reshape(self.places.shape)
        scaled = shift.reshape(field.shape) / np.maximum(self.sd, SHARPEST * ranges(field))
        return np.append(
            np.abs(np.nan_to_num(moves)) / self.shares, self.places.over_time(np.sqrt(np.mean(scaled**2, axis=2)))
        )

    def evidence_error(self, change: Floats) -> float:
        """Return that of the log evidence. It is NaN where the guide leaves out modes, and so has another volume."""
        return abs(float(change[-1])) if self._knows_evidence else np.nan

    def size(self, change: Floats, answer: Floats) -> float:
        return float(
            max(
                self.sizes(change, answer).max(),
                self.weighs_evidence * abs(change[-1]) / np.min(self.shares, initial=1),
            )
        )
