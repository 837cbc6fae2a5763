"""`observation`: what was measured, where and when."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from ...engine.arrays import Indices
from ..readings.components import Readings
from ..readings.measurements import Measurements
from .clock import Moment
from .data_file import Name, Names, Switch
from .kinds import LISTED, SOME, NonNegativeQuantity, PositiveQuantity, Reading, Real, Seed, Spec, one_of, one_or_many
from .operator import AnyOperator
from .table_times import TimedFile


class ValuesFile(TimedFile):
    """A wide table has a column for each sensor. A long one has `value`, and a row for each measurement."""

    columns: Names | None = Field(default=None, description="Wide: in the operator's order; default: all the others")
    x: Name | None = Field(default=None, description="Long: the column of positions")
    y: Name | None = None
    value: Names | None = Field(default=None, description="Long: the column of values, or several replicates")
    field: Name | None = Field(default=None, description="Long: the column of field names")
    region: Name | None = Field(default=None, description="Long: the column of regions; default: the one that has them")
    sd: Names | None = Field(default=None, description="The column of errors, or one for each column of values")
    covariates: dict[str, Names] | None = Field(default=None, description="Names for the likelihood, and their columns")
    labels: dict[Name, Name] | None = Field(default=None, description="For a parameter's `by`, its column if another")
    trim: Switch = Field(default=False, description="Whether to drop the rows outside the run's times")


def _form_of_values(value: Any) -> str | None:
    if isinstance(value, list | tuple):
        return "table" if any(isinstance(row, list | tuple) for row in value) else "row"
    return "file" if isinstance(value, dict) else "simulate" if value == "simulate" else None


def _whole_formula(value: Any) -> Any:
    if value is None:
        raise ValueError("inside { } a comma ends the value; put quotes around each likelihood")
    return value


if TYPE_CHECKING:
    Likelihoods = str | dict[str, str]
    Truth = float | tuple[float, ...]
    NoiseSd = float | str | tuple[float | str, ...]
    Values = Literal["simulate"] | tuple[float | None, ...] | tuple[tuple[float | None, ...], ...] | ValuesFile
else:
    Likelihoods = one_of(
        lambda value: "many" if isinstance(value, dict) else "one" if isinstance(value, str) else None,
        "give a family with its arguments, such as poisson(exp(u)); or one for each name in the column `field`",
        one=str,
        many=Annotated[dict[Name, Annotated[str, BeforeValidator(_whole_formula)]], SOME],
    )
    Truth = one_or_many(Real, tuple[Real, ...])
    NoiseSd = one_or_many(NonNegativeQuantity, tuple[NonNegativeQuantity, ...])
    Values = one_of(
        _form_of_values,
        "give `simulate`, a list, one list for each time, or {file: data.csv}",
        simulate=Literal["simulate"],
        row=Annotated[tuple[Reading, ...], SOME],
        table=tuple[tuple[Reading, ...], ...],
        file=ValuesFile,
    )


class CorrelationSpec(Spec):
    """Errors have the correlation exp(-distance / this), along one of the two"""

    time: PositiveQuantity | None = Field(default=None, description="Between the readings of one sensor")
    x: PositiveQuantity | None = Field(default=None, description="Along a profile, at one time")

    @model_validator(mode="after")
    def _one_of_both(self) -> Self:
        if (self.time is None) == (self.x is None):
            raise ValueError("needs one of `time` and `x`, as in {time: 0.5}")
        return self

    @property
    def reach(self) -> tuple[str, float | str | None]:
        return ("x", self.x) if self.time is None else ("time", self.time)


class ObservationSpec(Spec):
    operator: AnyOperator
    times: Annotated[tuple[Moment, ...], SOME, LISTED] | None = Field(default=None, description="Default: the horizon")
    noise_sd: NoiseSd = Field(default=0.0, description="One number, or one for each of the operator's; 0 is exact")
    likelihood: Likelihoods | None = Field(default=None, description="Instead of noise_sd, as in poisson(exp(u))")
    correlation: CorrelationSpec | None = Field(default=None, description="Of the errors; default: independent")
    values: Values = "simulate"
    headings: Names | None = Field(default=None, description="Of the columns of values; default: the table's own")
    seed: Seed | None = Field(default=None, description="Of the simulated truth; default: the top-level seed")
    truth: dict[str, Truth] | None = Field(default=None, description="Of unknowns; default: drawn from their priors")

    _readings: Readings | None = PrivateAttr(default=None)
    _measurements: Measurements | None = PrivateAttr(default=None)

    @property
    def measurements(self) -> Measurements:
        """Return the data at their own times. They are known even while the steps are still to be chosen."""
        assert self._measurements is not None, "the spec is not resolved"
        return self._measurements

    @property
    def readings(self) -> Readings:
        """Return the data as arrays on the grid. The keys above hold the same in a form that can be stored."""
        assert self._readings is not None, "the spec is not resolved"
        return self._readings

    @property
    def components(self) -> int:
        return self.operator.count if self._readings is None else self._readings.values.shape[1]

    @property
    def noise_entries(self) -> Indices:  # (times, k)
        """Return which entry of `noise_sd` each value has: 0, if it is one number."""
        if isinstance(self.noise_sd, tuple):
            return self.readings.sites.sensor[self.readings.site]
        return np.zeros_like(self.readings.site)
