"""The experiment file, key by key. The docstrings and descriptions feed `spdebridge schema`."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from .fields import (
    LISTED,
    SOME,
    Activation,
    Count,
    FormulaInU,
    FormulaInX,
    Kernel,
    Natural,
    NonNegative,
    Positive,
    Reading,
    Real,
    Seed,
    Share,
    Spec,
    Spectrum,
    StepSize,
    by_kind,
    one_of,
    one_or_many,
)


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


class DataFile(Spec):
    """A CSV file, relative to the file that names it"""

    file: str


class InitialModes(Spec):
    """The first coefficients of the initial state; the rest are zero"""

    modes: Annotated[tuple[Real, ...], SOME]


class InitialProfile(Spec):
    """The initial state at points, interpolated linearly; on a rectangle the points fill a grid"""

    x: tuple[Real, ...]
    y: tuple[Real, ...] | None = None
    u: tuple[Real, ...]


class Projection(Spec):
    """The first so many modes, or a list of mode numbers from 1"""

    kind: Literal["projection"]
    modes: "ModeChoice"


class Averages(Spec):
    """The integral of u * w for each formula w"""

    kind: Literal["averages"]
    weights: Annotated[tuple[FormulaInX, ...], SOME, LISTED]


class Windows(Spec):
    """The mean of u on each interval [a, b], or on each box [[x0, x1], [y0, y1]]"""

    kind: Literal["windows"]
    over: "Annotated[tuple[tuple[Side, Side], ...], SOME]"


class Points(Spec):
    """u at each point x, or [x, y]"""

    kind: Literal["points"]
    at: "Annotated[tuple[Side, ...], SOME, LISTED]"


def _form_of_initial(value: Any) -> str | None:
    if isinstance(value, dict):
        return "file" if "file" in value else "profile" if value.keys() & {"x", "u"} else "modes"
    return None if isinstance(value, list) else "formula"


def _form_of_values(value: Any) -> str | None:
    if isinstance(value, list | tuple):
        return "table" if any(isinstance(row, list | tuple) for row in value) else "row"
    return "file" if isinstance(value, dict) else "simulate" if value == "simulate" else None


if TYPE_CHECKING:
    Lengths = float | tuple[float, float]
    Sizes = int | tuple[int, int]
    Side = float | tuple[float, float]
    ModeChoice = int | tuple[int, ...]
    NoiseSd = float | tuple[float, ...]
    Steps = float | tuple[float, ...]
    Noise = MaternNoise | WhiteNoise | SpectrumNoise
    Operator = Projection | Averages | Windows | Points
    Initial = str | InitialModes | InitialProfile | DataFile
    Values = Literal["simulate"] | tuple[float | None, ...] | tuple[tuple[float | None, ...], ...] | DataFile
    RejectModes = Literal["extreme"] | tuple[int, ...]
else:
    Lengths = one_or_many(Positive, tuple[Positive, Positive])
    Sizes = one_or_many(Count, tuple[Count, Count])
    Side = one_or_many(Real, tuple[Real, Real])
    ModeChoice = one_or_many(Count, Annotated[tuple[Count, ...], SOME])
    NoiseSd = one_or_many(NonNegative, tuple[NonNegative, ...])
    Steps = one_or_many(Positive, tuple[Positive, ...])
    Noise = by_kind(matern=MaternNoise, white=WhiteNoise, spectrum=SpectrumNoise)
    Operator = by_kind(projection=Projection, averages=Averages, windows=Windows, points=Points)
    Initial = one_of(
        _form_of_initial,
        "give a formula in x, or {modes: [...]}, or {file: profile.csv}",
        formula=FormulaInX,
        modes=InitialModes,
        profile=InitialProfile,
        file=DataFile,
    )
    Values = one_of(
        _form_of_values,
        "give `simulate`, a list, one list for each time, or {file: data.csv}",
        simulate=Literal["simulate"],
        row=Annotated[tuple[Reading, ...], SOME],
        table=tuple[tuple[Reading, ...], ...],
        file=DataFile,
    )
    RejectModes = one_or_many(Literal["extreme"], Annotated[tuple[Count, ...], SOME])


class Domain(Spec):
    length: Lengths = Field(description="A number for an interval, [a, b] for a rectangle")
    boundary: Literal["dirichlet", "neumann", "periodic"] = "dirichlet"

    @property
    def lengths(self) -> tuple[float, ...]:
        return self.length if isinstance(self.length, tuple) else (self.length,)


class CouplingSpec(Spec):
    """Adds the integral of kernel(x, z) * activation(u(z)) dz"""

    kernel: Kernel = Field(description="In x, z or their distance r; on a rectangle in r only")
    activation: Activation = "u"


class SpdeSpec(Spec):
    """dX = (A X + F(t, X)) dt + Q^(1/2) dW, with A e_j = -a_j e_j and Q e_j = q_j e_j"""

    parameters: dict[str, Real] = Field(default={}, description="Names that formulas may use")
    domain: Domain
    diffusivity: Real | None = Field(default=None, description="a_j = diffusivity * omega_j^2 + damping")
    damping: Real | None = None
    decay: Spectrum | None = Field(default=None, description="a_j as a formula, instead of diffusivity and damping")
    reaction: FormulaInU = Field(default="0", description="The pointwise part of F, in u, x, (y,) and t")
    coupling: CouplingSpec | None = None
    noise: Noise
    initial: Initial = "0"


class GridSpec(Spec):
    modes: Sizes = Field(description="[J1, J2] on a rectangle")
    points: Sizes | None = Field(default=None, description="Quadrature points for F; default: the fewest possible")
    horizon: Positive
    dt: Positive | None = Field(default=None, description="Must divide the horizon; or give steps")
    steps: Count | None = None
    scheme: Literal["semi-implicit", "exponential"] = "semi-implicit"


class ObservationSpec(Spec):
    operator: Operator
    times: Annotated[tuple[Real, ...], SOME, LISTED] | None = Field(default=None, description="Default: the horizon")
    noise_sd: NoiseSd = Field(default=0.0, description="One number, or one for each component; 0 is exact")
    values: Values = "simulate"
    seed: Seed | None = Field(default=None, description="Of the simulated truth; default: the top-level seed")

    @property
    def components(self) -> int:
        match self.operator:
            case Projection(modes=modes):
                return modes if isinstance(modes, int) else len(modes)
            case Averages(weights=parts) | Windows(over=parts) | Points(at=parts):
                return len(parts)


class EnsembleSpec(Spec):
    draws: Count = 1000


class Until(Spec):
    """Stop as soon as every monitored value reaches both"""

    ess: Positive = 400
    rhat: Annotated[Positive, Field(gt=1)] = 1.01


class BridgeSpec(Spec):
    method: Literal["hmc", "pcn"] = "hmc"
    warmup: Natural = 500
    draws: Count = Field(default=1000, description="For each chain, after warm-up; with `until`, the cap")
    beta: StepSize | None = Field(default=None, description="pcn: the step; default: tuned in warm-up")
    centring: Share | None = Field(default=None, description="hmc: 0 is guided, 1 centred; default: chosen in warm-up")
    until: Until | None = None


class CpmSpec(Spec):
    warmup: Natural = 5000
    draws: Count = 20000
    beta: Steps | None = Field(default=None, description="The step in y, or one for each component; default: tuned")
    rho: StepSize | None = Field(default=None, description="The weight of the fresh noise; default: tuned")
    particles: Count = 1


class RejectSpec(Spec):
    draws: Count = 100_000
    tolerance: Positive = 0.05
    modes: RejectModes | None = Field(default=None, description="Default: every observed component")


class SamplerSpec(Spec):
    chains: Annotated[Count, Field(le=1000)] = 4
    guiding: Literal["discrete", "continuous"] = "discrete"
    forward: EnsembleSpec = EnsembleSpec()
    guide: EnsembleSpec = EnsembleSpec()
    bridge: BridgeSpec = BridgeSpec()
    cpm: CpmSpec = CpmSpec()
    reject: RejectSpec = RejectSpec()


class OutputSpec(Spec):
    paths: Natural = Field(default=100, description="Whole paths stored for each chain")
    checkpoint_seconds: Positive = 30


class ExperimentSpec(Spec):
    """An spdebridge experiment"""

    seed: Seed | None = Field(default=None, description="Default: drawn, printed and stored")
    spde: SpdeSpec
    grid: GridSpec
    observation: ObservationSpec | None = None
    sampler: SamplerSpec = SamplerSpec()
    output: OutputSpec = OutputSpec()
