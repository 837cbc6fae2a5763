"""`spde`: the equation."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from ..faults import Fault, Origins
from .curves import Curve
from .data_file import DataFile
from .domain import Domain
from .initial import Initial, InitialModes, read_profile
from .kinds import Activation, FormulaInU, Kernel, NonNegative, Positive, Real, Spec, Spectrum, by_kind


class MaternNoise(Spec):
    """q_j = sigma0^2 (rho^-2 + (2 pi omega_j)^2)^-(d/2 + nu)"""

    kind: Literal["matern"]
    sigma0: Positive
    rho: Positive
    nu: NonNegative


class WhiteNoise(Spec):
    """q_j = sigma^2"""

    kind: Literal["white"]
    sigma: NonNegative


class SpectrumNoise(Spec):
    """q_j as a formula in j (from 1) and omega"""

    kind: Literal["spectrum"]
    variance: Spectrum


if TYPE_CHECKING:
    Noise = MaternNoise | WhiteNoise | SpectrumNoise
else:
    Noise = by_kind(matern=MaternNoise, white=WhiteNoise, spectrum=SpectrumNoise)


class CouplingSpec(Spec):
    """Adds the integral of kernel(x, z) * activation(u(z)) dz"""

    kernel: Kernel = Field(description="In x, z or their distance r; on a rectangle in r only")
    activation: Activation = "u"


class SpdeSpec(Spec):
    """dX = (A X + F(t, X)) dt + Q^(1/2) dW, with A e_j = -a_j e_j and Q e_j = q_j e_j"""

    parameters: dict[str, Real] = Field(default={}, description="Names that formulas may use")
    tables: dict[str, Curve] = Field(default={}, description="Measured functions that formulas may call")
    domain: Domain
    diffusivity: Real | None = Field(default=None, description="a_j = diffusivity * omega_j^2 + damping")
    damping: Real | None = None
    decay: Spectrum | None = Field(default=None, description="a_j as a formula, instead of diffusivity and damping")
    reaction: FormulaInU = Field(default="0", description="The pointwise part of F, in u, x, (y,) and t")
    coupling: CouplingSpec | None = None
    noise: Noise
    initial: Initial = "0"


def resolve_spde(spde: SpdeSpec, modes: int, origins: Origins, faults: list[Fault]) -> SpdeSpec:
    initial = spde.initial
    coefficients = {"diffusivity": spde.diffusivity or 0.0, "damping": spde.damping or 0.0}
    if spde.decay is not None and (spde.diffusivity, spde.damping) != (None, None):
        faults.append(Fault("spde.decay", "replaces `diffusivity` and `damping`; remove those, or this"))
    if (spde.decay, spde.diffusivity, spde.damping) == (None, None, None):
        faults.append(Fault("spde", "needs `diffusivity`, `damping` or `decay`; add one (it may be 0)"))
    if isinstance(initial, DataFile):
        initial = read_profile(initial, ("spde", "initial"), spde.domain, origins, faults)
    if isinstance(initial, InitialModes) and len(initial.modes) > modes:
        faults.append(Fault("spde.initial.modes", f"has more entries than the grid's {modes} modes; drop some"))
    return spde.model_copy(update={"initial": initial, **(coefficients if spde.decay is None else {})})
