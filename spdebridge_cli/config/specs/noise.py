"""`spde.noise` and `spde.initial_noise`: a variance for each mode."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from .kinds import Amplitude, NonNegativeQuantity, PositiveQuantity, Spec, Spectrum, by_kind

_AMPLITUDE = Field(default=None, description="Multiplies the noise, in Ito's sense; in u, x, (y,) and t")


class MaternNoise(Spec):
    """A Matern field with this sd and range; or q_j = sigma0^2 (rho^-2 + (2 pi omega_j)^2)^-(d/2 + nu)"""

    kind: Literal["matern"]
    sd: NonNegativeQuantity | None = Field(default=None, description="Of the field; for `noise`, in one unit of time")
    range: PositiveQuantity | None = Field(
        default=None, description="The distance at which the correlation is about 0.14"
    )
    sigma0: PositiveQuantity | None = None
    rho: PositiveQuantity | None = None
    nu: NonNegativeQuantity
    amplitude: Amplitude | None = _AMPLITUDE

    @model_validator(mode="after")
    def _has_one_pair(self) -> Self:
        given = {name for name in ("sd", "range", "sigma0", "rho") if getattr(self, name) is not None}
        if given not in ({"sd", "range"}, {"sigma0", "rho"}):
            raise ValueError("needs `sd` and `range`, or else `sigma0` and `rho`; give one of these pairs")
        if "sd" in given and self.nu == 0:
            raise ValueError("has no finite sd with `nu: 0`; give a nu above 0, such as 1")
        return self


class WhiteNoise(Spec):
    """q_j = sigma^2"""

    kind: Literal["white"]
    sigma: NonNegativeQuantity
    amplitude: Amplitude | None = _AMPLITUDE


class SpectrumNoise(Spec):
    """q_j as a formula in j (from 1) and omega"""

    kind: Literal["spectrum"]
    variance: Spectrum
    amplitude: Amplitude | None = _AMPLITUDE


if TYPE_CHECKING:
    Noise = MaternNoise | WhiteNoise | SpectrumNoise
else:
    Noise = by_kind(matern=MaternNoise, white=WhiteNoise, spectrum=SpectrumNoise)
