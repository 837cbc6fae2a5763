"""What the samplers know of an engine."""

from typing import Protocol, Self

from .arrays import Floats, Seeds
from .guides.guide import Frame, Guide
from .model import Model
from .priors import Unknowns
from .readout import Ensemble, Readout


class Engine(Protocol):
    """Maps a *position* to a guided path and its weight; the posterior is that path under N(position; 0, I) Psi.

    A position is flat: the innovations w, then the whitened unknowns y. Psi includes the prior of the unknowns.
    """

    model: Model
    prior: Unknowns
    guide: Guide
    frame: Frame
    size: int  # of a position
    z: Floats  # the unknowns of the last sweep
    targets: Floats  # b, in the engine's own order. Moving them changes the map to the path, but not the path's law.

    def sweep(self, position: Floats, record: bool = False) -> float:
        """log Psi, or -inf if the path blows up. `gradient` needs `record`, and the position left as it is."""

    def gradient(self, out: Floats | None = None) -> Floats:
        """Return the gradient of the last sweep's log Psi, in the position."""

    def targets_gradient(self) -> Floats:
        """Return the gradient in `targets` that goes with the last `gradient`."""

    def targets_for(self, shifts: Floats) -> Floats:  # (count, innovations) -> (count, targets)
        """Return the moves of `targets` that do to the path what these shifts of the innovations would."""

    def path(self) -> Floats:  # (N + 1, D)
        """Return the path of the last sweep."""

    def ensemble(self, seeds: Seeds, readout: Readout) -> Ensemble:
        """Sweep one independent path for each set of seeds."""

    def sweep_shifted(self, shifts: Floats, positions: Floats) -> tuple[Floats, Floats]:  # (paths,), (paths, N + 1, D)
        """log Psi and the path for each position, with its own shift of the start. The model has no unknowns."""

    def varied(self, centring: Floats | float, strength: float = 1.0) -> Self:
        """Return an engine with another centring, for all modes or for each, and strength; see `stepping`.

        Centring changes the map from w to the path, but not the path's law under the target. The two engines share
        their tables and work space, so a sweep of one overwrites the other's.
        """

    def retarget(self, guide: Guide) -> None:
        """Switch to another member of the same `GuideFamily`."""

    def whitened(self, position: Floats) -> Floats:
        """Return a view of a position's whitened unknowns y."""

    def free_unknowns(self, position: Floats) -> Floats:
        """Return a position's free unknowns z."""

    def whitened_of(self, z: Floats) -> Floats:
        """Return the y that gives these unknowns."""

    def log_jacobian(self, z: Floats) -> float:
        """Return the part of log Psi that makes up for how the guide shrinks the noise, less that at its centre."""

    def position_for(self, other: Self, position: Floats) -> Floats:
        """Return the position that gives the path of `position` under another centring. The Jacobian is 1."""

    def position_of(self, path: Floats, z: Floats, spare: Floats) -> Floats:
        """Return a position that gives this path and these unknowns. What they leave open is taken from `spare`."""

    def normals(self, seeds: Seeds) -> Floats:
        """Draw a position from N(0, I)."""

    def perturb(self, w: Floats, beta: float, seeds: Seeds) -> Floats:
        """Return the Crank-Nicolson proposal, which leaves N(0, I) invariant."""

    def kick_and_move(self, position: Floats, velocity: Floats, force: Floats, kick: float, time: float) -> None:
        """Push the velocity by `kick * force`, then follow the Gaussian part of the Hamiltonian flow, in place.

        The innovations rotate, and the unknowns move in a straight line. Their posterior is several times wider than
        the N(0, I) that a rotation follows, so rotating them would leave a chain stuck in its tails.
        """
