"""`sampler`: the settings of each command."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from ..faults import Fault
from .data_file import Name
from .grid import GridSpec, mode_faults
from .kinds import SOME, Count, Natural, Positive, Real, Share, Spec, StepSize, as_tuple, one_of, one_or_many
from .observation import ObservationSpec

if TYPE_CHECKING:
    Steps = float | tuple[float, ...]
    RejectModes = Literal["extreme"] | tuple[int, ...]
else:
    Steps = one_or_many(Positive, tuple[Positive, ...])
    RejectModes = one_or_many(Literal["extreme"], Annotated[tuple[Count, ...], SOME])


class EnsembleSpec(Spec):
    draws: Count = 1000


class Until(Spec):
    """Stop as soon as every monitored value reaches both"""

    ess: Positive = 400
    rhat: Annotated[Positive, Field(gt=1)] = 1.01


class LadderSpec(Spec):
    """Replica exchange on the strength of F"""

    levels: Annotated[Count, Field(ge=2, le=200)] | None = Field(default=None, description="Default: fitted")
    weakest: Annotated[Share, Field(lt=1)] | None = Field(default=None, description="A factor on F; default: found")


if TYPE_CHECKING:
    Tempering = Literal["auto", "none"] | LadderSpec
    Starts = dict[str, float] | tuple[dict[str, float], ...]
else:
    Starts = one_or_many(dict[str, Real], tuple[dict[str, Real], ...])
    Tempering = one_of(
        lambda value: "ladder" if isinstance(value, dict) else "named", named=Literal["auto", "none"], ladder=LadderSpec
    )


class BridgeSpec(Spec):
    method: Literal["hmc", "pcn"] = "hmc"
    warmup: Natural = 500
    draws: Count = Field(default=1000, description="For each chain, after warm-up; with `until`, the cap")
    beta: StepSize | None = Field(default=None, description="pcn: the step; default: tuned in warm-up")
    centring: Share | None = Field(default=None, description="hmc: 0 is guided, 1 centred; default: chosen in warm-up")
    tempering: Tempering = Field(default="auto", description="hmc: for a posterior with several patterns")
    until: Until | None = None
    evidence: Literal["auto", "full", "none"] = Field(default="auto", description="auto: only where it is cheap")
    quick: bool | None = Field(default=None, description="A Laplace fit with importance weights, instead of chains")
    start: Starts | None = Field(
        default=None, description="Where the search for the unknowns begins; default: all over"
    )

    @property
    def starts(self) -> tuple[dict[str, float], ...]:
        return (self.start,) if isinstance(self.start, dict) else self.start or ()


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


if TYPE_CHECKING:
    Fitted = str | dict[str, float]
else:
    Fitted = one_of(lambda value: "values" if isinstance(value, dict) else "file", file=Name, values=dict[str, Real])


class FilterSpec(Spec):
    particles: Annotated[Count, Field(ge=2)] = 1000
    lag: Natural = Field(default=5, description="The earlier observed times that new data may still revise")
    moves: Natural = Field(default=4, description="pCN steps in each stage of tempering")
    unknowns: Fitted | None = Field(default=None, description="A result of bridge, whose medians are used; or values")


class ValidateSpec(Spec):
    by: Name | None = Field(
        default=None,
        description="sensor, time, future, experiment, observation or a column; default: the first that serves",
    )
    folds: Annotated[Count, Field(le=1000)] = Field(default=10, description="The most; further labels share them")

    @property
    def column(self) -> str | None:
        return None if self.by in (None, "sensor", "time", "future", "experiment", "observation") else self.by


class SamplerSpec(Spec):
    chains: Annotated[Count, Field(le=1000)] = 4
    guiding: Literal["auto", "linearised", "discrete", "continuous"] = "auto"
    forward: EnsembleSpec = EnsembleSpec()
    guide: EnsembleSpec = EnsembleSpec()
    bridge: BridgeSpec = BridgeSpec()
    validation: ValidateSpec = Field(default=ValidateSpec(), alias="validate")  # pydantic has a method of that name
    filter: FilterSpec = FilterSpec()
    cpm: CpmSpec = CpmSpec()
    reject: RejectSpec = RejectSpec()

    @property
    def named_modes(self) -> int:
        """Return the highest mode number that `reject.modes` names, or 0."""
        return max([0, *(number for number in as_tuple(self.reject.modes) if isinstance(number, int))])


def sampler_faults(sampler: SamplerSpec, grid: GridSpec, observation: ObservationSpec | None) -> Iterator[Fault]:
    """Yield a fault for each setting that conflicts with another, with the grid or with the observation."""
    bridge = sampler.bridge
    for name, method in (("beta", "pcn"), ("centring", "hmc")):
        if getattr(bridge, name) is not None and bridge.method != method:
            yield Fault(f"sampler.bridge.{name}", f"belongs to `method: {method}`; set that, or remove this key")
    if bridge.centring and sampler.guiding == "continuous":
        yield Fault("sampler.bridge.centring", "does not work with `guiding: continuous`; remove one of the two")
    if isinstance(bridge.tempering, LadderSpec) and (bridge.method != "hmc" or sampler.guiding == "continuous"):
        cure = "set those, or remove this key"
        yield Fault("sampler.bridge.tempering", f"a ladder needs `method: hmc`, and no `guiding: continuous`; {cure}")
    if bridge.evidence == "full" and sampler.guiding == "continuous":
        yield Fault("sampler.bridge.evidence", "needs exact weights, which `guiding: continuous` lacks; remove one")
    if bridge.quick and sampler.guiding == "continuous":
        yield Fault("sampler.guiding", "`continuous` has no exact weights, which --quick needs; remove this key")
    if grid.linear == "exact" and sampler.guiding == "continuous":
        yield Fault("grid.linear", "`exact` does not work with `guiding: continuous`; remove one of the two")
    if isinstance(sampler.reject.modes, tuple):
        yield from mode_faults("sampler.reject.modes", sampler.reject.modes, grid)
    if observation and isinstance(sampler.cpm.beta, tuple) and len(sampler.cpm.beta) != observation.components:
        yield Fault("sampler.cpm.beta", "needs one number, or one for each observed component")
