"""A variable's numbers or texts, with its gaps and its packing."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats
from ...errors import InputError
from ..files.text import decode_bytes
from ..tables.cells import is_number
from .variables import Variable

_GAP_ATTRIBUTES = "missing_value", "valid_range", "valid_min", "valid_max"
_NOT_A_TIME = np.datetime64("NaT", "s").astype(np.int64)  # xarray stores it as it is, with no attribute


def _numbers_in(variable: Variable, attribute: str) -> NDArray[Any]:
    """The array is empty if the attribute is absent, or is a text that spells no numbers."""
    value = variable.attribute(attribute)
    if value is not None and np.asarray(value).dtype.kind in "iuf":
        return np.ravel(value)
    words = [word.rstrip("f") for word in variable.text(attribute).replace(", ", " ").split()]
    return np.array(words if all(is_number(word) and "," not in word for word in words) else [], dtype=float)


def unused_attributes(variable: Variable) -> Iterator[str]:
    """Yield a warning for each attribute that should mark gaps, and cannot."""
    for attribute in _GAP_ATTRIBUTES if variable.is_numeric else ():
        text, count = variable.text(attribute), len(_numbers_in(variable, attribute))
        if text.lower() not in ("", "nan") and (count != 2 if attribute == "valid_range" else not count):
            cure = "correct it, or list the numbers that mark a gap under `missing`"
            yield f"{variable.name} has the {attribute} {text!r}, which marks no number as a gap; {cure}"


def as_decimals(numbers: NDArray[Any]) -> Floats:
    """A float32 becomes the number that was meant: 0.1, and not 0.10000000149."""
    return (numbers.astype(str) if numbers.dtype.str[1:] == "f4" else numbers).astype(float)


def _packing(variable: Variable, attribute: str, default: float, source: str) -> float:
    numbers = as_decimals(_numbers_in(variable, attribute))
    if len(numbers) != 1 and (text := variable.text(attribute)):
        raise InputError(f"{source}: {variable.name} has the {attribute} {text!r}; make that attribute one number")
    return float(numbers[0]) if len(numbers) else default


@np.errstate(all="ignore")
def numbers_of(variable: Variable, source: str) -> np.ma.MaskedArray[Any, Any]:
    """The numbers are masked in the gaps. They keep their type unless they were packed.

    netCDF4's masks would not do. It skips an attribute that the variable's type cannot hold, and misreads a valid
    range that marks bytes as unsigned or is given in unpacked numbers.
    """
    from netCDF4 import default_fillvals

    stored = variable.read()
    kind = stored.dtype.str[1:]
    bounds = [_numbers_in(variable, name)[:1] for name in ("valid_min", "valid_max")]
    if len(valid_range := _numbers_in(variable, "valid_range")) == 2:
        bounds = [valid_range[:1], valid_range[1:]]
    scale, offset = _packing(variable, "scale_factor", 1, source), _packing(variable, "add_offset", 0, source)
    is_packed = (scale, offset) != (1, 0)
    are_bounds_unpacked = (
        is_packed and kind[0] != "f" and any(bound.dtype.kind == "f" for bound in bounds if bound.size)
    )
    is_unsigned = kind[0] == "i" and variable.text("_Unsigned").lower() == "true"
    if kind in ("i1", "i2") and not are_bounds_unpacked and not (bounds[0] < 0).any():
        is_unsigned |= any(np.iinfo(kind).max < bound < 256**stored.itemsize for bound in bounds[1].tolist())

    def comparable(numbers: NDArray[Any]) -> NDArray[Any]:
        if is_unsigned and numbers.dtype.kind == "i":
            return np.where(numbers < 0, numbers.astype(f"u{stored.itemsize}"), numbers.astype(f"u{numbers.itemsize}"))
        return numbers.astype(kind) if kind[0] == "f" else numbers

    fill = _numbers_in(variable, "_FillValue")
    if not fill.size and stored.itemsize > 1:  # a byte has too few values to spare one
        fill = np.array([default_fillvals[kind]], dtype=kind)
    packed = comparable(stored)
    values = as_decimals(packed) * scale + offset if is_packed else packed
    gaps = np.isnan(packed) | (kind == "i8" and stored == _NOT_A_TIME)
    for code in (*comparable(fill), *comparable(_numbers_in(variable, "missing_value"))):
        gaps |= packed == code
    for bound, is_beyond in zip(bounds, (np.less, np.greater), strict=True):
        for limit in comparable(as_decimals(bound) if bound.dtype.kind == "f" else bound):
            gaps |= is_beyond(values if are_bounds_unpacked else packed, limit)
    return np.ma.masked_array(values, gaps)


def number_cells(numbers: np.ma.MaskedArray[Any, Any]) -> list[str]:
    """Whole numbers keep all their digits, since they may be labels."""
    plain = as_decimals(numbers.data) if numbers.dtype.kind == "f" else numbers.data
    listed = np.ma.masked_array(plain, numbers.mask).ravel().tolist()
    return ["" if number is None else repr(number).removesuffix(".0") for number in listed]


def text_cells(variable: Variable) -> list[str]:
    def text(word: object) -> str:
        if isinstance(word, bytes):
            word, encoding = word.partition(b"\0")[0], variable.text("_Encoding")
            word = word.decode(encoding, errors="replace") if encoding else decode_bytes(word)
        return str(word).strip()

    stored = variable.read()
    has_letters = stored.ndim > len(variable.sizes)
    words = (row.tobytes() for row in stored.reshape(-1, stored.shape[-1])) if has_letters else stored.flat
    gaps = {text(variable.attribute(name) or "") for name in ("_FillValue", "missing_value")}
    return ["" if cell in gaps else cell for cell in map(text, words)]
