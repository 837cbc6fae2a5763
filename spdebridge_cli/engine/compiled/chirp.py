"""Trigonometric sums of any length in O(n log n), as a cyclic convolution with a chirp (Bluestein).

A complex array is stored as alternating vectors of real and imaginary parts. The forward FFT leaves its output in
bit-reversed order and the inverse takes it so, which spares both the reordering.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .jit import inline, routine
from .simd import LANES, Vector, broadcast, load, load_before, padded, shuffler, store, zeros

Complex: TypeAlias = tuple[Vector, Vector]
_swap4, _swap2, _swap1 = (shuffler(lane ^ distance for lane in range(LANES)) for distance in (4, 2, 1))
_LANE = np.arange(LANES)
_SIGNS = np.array([np.where(_LANE & distance, -1.0, 1.0) for distance in (4, 2, 1)])


class Chirp(NamedTuple):
    """out_m = Re(after_m * sum_k before_k x_k exp(2 pi i k m / period))."""

    inputs: int
    before: Floats
    after: Floats
    spectrum: Floats
    twiddles: Floats


def _stored(z: NDArray[np.complex128]) -> Floats:
    return padded(np.stack([padded(z.real).reshape(-1, LANES), padded(z.imag).reshape(-1, LANES)], axis=1).ravel())


def fft_length(inputs: int, outputs: int) -> int:
    return max(8 * LANES, 1 << (inputs + outputs - 2).bit_length())


def plan_chirp(before: NDArray[np.complex128], after: NDArray[np.complex128], period: int) -> Chirp:
    def chirp(k: NDArray[np.int64]) -> NDArray[np.complex128]:
        return np.exp(1j * np.pi * (k**2 % (2 * period)) / period)

    length = fft_length(len(before), len(after))
    index = np.arange(length)
    spectrum = np.fft.fft(chirp(np.where(index < len(after), index, length - index)).conj()) / length
    reversed_bits = index.reshape([2] * (length.bit_length() - 1)).T.ravel()
    # Two vectors for the stages inside a vector, then exp(-2 pi i k / 2h), k < h, at place 2 LANES + h.
    inside = [np.where(_LANE & h, np.exp(-1j * np.pi * (_LANE % h) / h), 1) for h in (4, 2)]
    across = [np.exp(-1j * np.pi * np.arange(h) / h) for h in LANES << np.arange((length // LANES).bit_length() - 1)]
    return Chirp(
        len(before),
        _stored(before * chirp(index[: len(before)])),
        _stored(after * chirp(index[: len(after)])),
        _stored(spectrum[reversed_bits]),
        _stored(np.concatenate([*inside, np.zeros(LANES), *across])),
    )


NO_CHIRP = Chirp(0, zeros(0), zeros(0), zeros(0), zeros(0))


@inline
def _get(z: Floats, i: int) -> Complex:
    return load(z, 2 * i), load(z, 2 * i + LANES)


@inline
def _put(z: Floats, i: int, value: Complex) -> None:
    store(z, 2 * i, value[0])
    store(z, 2 * i + LANES, value[1])


@inline
def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _over(a: Complex, unit: Complex) -> Complex:
    return a[0] * unit[0] + a[1] * unit[1], a[1] * unit[0] - a[0] * unit[1]


@inline
def _split(a: Complex, b: Complex, twiddle: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), _times((a[0] - b[0], a[1] - b[1]), twiddle)


@inline
def _join(a: Complex, b: Complex, twiddle: Complex) -> tuple[Complex, Complex]:
    re = a[0] + b[0] * twiddle[0] + b[1] * twiddle[1]
    im = a[1] + b[1] * twiddle[0] - b[0] * twiddle[1]
    return (re, im), (2.0 * a[0] - re, 2.0 * a[1] - im)


@inline
def _two_stages(z: Floats, twiddles: Floats, start: int, end: int, h: int, inverse: bool) -> None:
    """The butterflies of half-widths 2h and h in one pass over z[start:end]."""
    for block in range(start, end, 4 * h):
        for k in range(0, h, LANES):
            i = block + k
            a, b, c, d = _get(z, i), _get(z, i + h), _get(z, i + 2 * h), _get(z, i + 3 * h)
            narrow, wide = _get(twiddles, 2 * LANES + h + k), _get(twiddles, 2 * LANES + 2 * h + k)
            turned = wide[1], -1.0 * wide[0]
            if inverse:
                (a, b), (c, d) = _join(a, b, narrow), _join(c, d, narrow)
                (a, c), (b, d) = _join(a, c, wide), _join(b, d, turned)
            else:
                (a, c), (b, d) = _split(a, c, wide), _split(b, d, turned)
                (a, b), (c, d) = _split(a, b, narrow), _split(c, d, narrow)
            _put(z, i, a)
            _put(z, i + h, b)
            _put(z, i + 2 * h, c)
            _put(z, i + 3 * h, d)


@inline
def _filter_vector(v: Complex, gain: Complex, twiddles: Floats) -> Complex:
    """The last three stages, the product with the spectrum, and the first three stages back."""
    sign4, sign2, sign1 = load(_SIGNS, 0), load(_SIGNS, LANES), load(_SIGNS, 2 * LANES)
    eighth, quarter = _get(twiddles, 0), _get(twiddles, LANES)
    re, im = _times((_swap4(v[0], v[0]) + sign4 * v[0], _swap4(v[1], v[1]) + sign4 * v[1]), eighth)
    re, im = _times((_swap2(re, re) + sign2 * re, _swap2(im, im) + sign2 * im), quarter)
    re, im = _times((_swap1(re, re) + sign1 * re, _swap1(im, im) + sign1 * im), gain)
    re, im = _over((_swap1(re, re) + sign1 * re, _swap1(im, im) + sign1 * im), quarter)
    re, im = _over((_swap2(re, re) + sign2 * re, _swap2(im, im) + sign2 * im), eighth)
    return _swap4(re, re) + sign4 * re, _swap4(im, im) + sign4 * im


@routine
def _convolve(z: Floats, spectrum: Floats, twiddles: Floats, start: int, size: int) -> None:
    end, h = start + size, size // 4
    while h >= LANES:
        _two_stages(z, twiddles, start, end, h, False)
        h //= 4
    if h == LANES // 2:  # an odd number of stages leaves one over
        twiddle = _get(twiddles, 3 * LANES)
        for i in range(start, end, 2 * LANES):
            a, b = _split(_get(z, i), _get(z, i + LANES), twiddle)
            a, b = (
                _filter_vector(a, _get(spectrum, i), twiddles),
                _filter_vector(b, _get(spectrum, i + LANES), twiddles),
            )
            a, b = _join(a, b, twiddle)
            _put(z, i, a)
            _put(z, i + LANES, b)
    else:
        for i in range(start, end, LANES):
            _put(z, i, _filter_vector(_get(z, i), _get(spectrum, i), twiddles))
    while 4 * h < size:
        h *= 4
        _two_stages(z, twiddles, start, end, h, True)


@routine
def chirp_sum(plan: Chirp, x: Floats, z: Floats, out: Floats) -> None:
    """Apply the plan to x, with `z` as scratch. The outermost stage is merged with the scaling."""
    half, inputs, outputs = plan.spectrum.size // 4, plan.inputs, plan.after.size // 2
    zero = broadcast(0.0), broadcast(0.0)
    for i in range(0, half, LANES):
        a = b = zero
        if i < inputs:
            scale, value = _get(plan.before, i), load_before(x, i, inputs)
            a = scale[0] * value, scale[1] * value
        if i + half < inputs:
            scale, value = _get(plan.before, i + half), load_before(x, i + half, inputs)
            b = scale[0] * value, scale[1] * value
        a, b = _split(a, b, _get(plan.twiddles, 2 * LANES + half + i))
        _put(z, i, a)
        _put(z, i + half, b)
    for start in range(0, 2 * half, half):
        _convolve(z, plan.spectrum, plan.twiddles, start, half)
    for i in range(0, min(half, outputs), LANES):
        a, b = _join(_get(z, i), _get(z, i + half), _get(plan.twiddles, 2 * LANES + half + i))
        store(out, i, _times(a, _get(plan.after, i))[0])
        if i + half < outputs:
            store(out, i + half, _times(b, _get(plan.after, i + half))[0])
