"""Trigonometric sums of any length in O(n log n), as a cyclic convolution with a chirp (Bluestein).

A complex array is stored as alternating vectors of real and imaginary parts. The forward FFT leaves its output in
bit-reversed order and the inverse takes it so, which spares both the reordering.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Indices
from .jit import inline, routine
from .simd import LANES, Vector, broadcast, load, load_before, padded, shuffler, store, zeros

Phasors = NDArray[np.complex128]
Complex: TypeAlias = tuple[Vector, Vector]
_swap4, _swap2, _swap1 = (shuffler(lane ^ distance for lane in range(LANES)) for distance in (4, 2, 1))
_reversed = shuffler(reversed(range(LANES)))
_LANE = np.arange(LANES)
_SIGNS = np.array([np.where(_LANE & distance, -1.0, 1.0) for distance in (4, 2, 1)])


class Chirp(NamedTuple):
    """The plan of a transform that scales by `before`, convolves, and scales by `after`."""

    inputs: int
    before: Floats
    after: Floats
    spectrum: Floats
    mirrored: Floats  # the spectrum that multiplies the opposite frequency
    twiddles: Floats
    z: Floats  # scratch


def _stored(z: Phasors) -> Floats:
    """Return a complex array as alternating vectors of real and imaginary parts."""
    return padded(np.stack([padded(z.real).reshape(-1, LANES), padded(z.imag).reshape(-1, LANES)], axis=1).ravel())


def fft_length(inputs: int, outputs: int) -> int:
    """Return a power of two that is long enough for the cyclic convolution not to wrap."""
    return max(8 * LANES, 1 << (inputs + outputs - 2).bit_length())


def _chirp(k: Indices, period: int) -> Phasors:
    return np.exp(1j * np.pi * (k**2 % (2 * period)) / period)


def _plan(before: Phasors, after: Phasors, kernel: Phasors, mirrored: Phasors) -> Chirp:
    length = len(kernel)
    reversed_bits = np.arange(length).reshape([2] * (length.bit_length() - 1)).T.ravel()
    spectra = [_stored(np.fft.fft(k)[reversed_bits] / length) for k in (kernel, mirrored)]
    # Two vectors for the stages inside a vector, then exp(-2 pi i k / 2h), k < h, at place 2 LANES + h.
    inside = [np.where(_LANE & h, np.exp(-1j * np.pi * (_LANE % h) / h), 1) for h in (4, 2)]
    across = [np.exp(-1j * np.pi * np.arange(h) / h) for h in LANES << np.arange((length // LANES).bit_length() - 1)]
    twiddles = _stored(np.concatenate([*inside, np.zeros(LANES), *across]))
    scales = [_stored(scale) for scale in (before, after)]
    return Chirp(before.shape[-1], scales[0], scales[1], spectra[0], spectra[1], twiddles, zeros(2 * length))


def plan_twin_chirp(inputs: int, outputs: int, period: int, odd: bool, amplitude: float) -> Chirp:
    """Plan out_m = amplitude * sum_k x_k trig(2 pi (2k + odd)(2m + odd) / period), for two rows at once.

    trig is the sine if `odd`, and else the cosine. The rows ride as real and imaginary parts. The two exponentials of
    trig give a convolution in m - k and one in m + k, which share their FFTs once the frequencies are shifted by a
    half, so that reversal negates them.
    """
    k = np.arange(fft_length(inputs, outputs))
    shift, lag = np.exp(-1j * np.pi * k / len(k)), np.where(k < outputs, k, k - len(k))
    direct = _chirp(2 * lag, period).conj() * np.exp(-1j * np.pi * lag / len(k))
    mirrored = (-1 if odd else 1) * _chirp(2 * (k + odd), period).conj() * shift
    scale = _chirp(2 * k + odd, period)
    after = amplitude / (2j if odd else 2) * scale / shift
    return _plan((scale * shift)[:inputs], after[:outputs], direct, mirrored)


NO_CHIRP = Chirp(0, *[zeros(0)] * 6)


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
    """Divide by a complex number of modulus 1."""
    return a[0] * unit[0] + a[1] * unit[1], a[1] * unit[0] - a[0] * unit[1]


@inline
def _split(a: Complex, b: Complex, twiddle: Complex) -> tuple[Complex, Complex]:
    """Return the butterfly of the forward FFT, a + b and (a - b) * twiddle."""
    return (a[0] + b[0], a[1] + b[1]), _times((a[0] - b[0], a[1] - b[1]), twiddle)


@inline
def _join(a: Complex, b: Complex, twiddle: Complex) -> tuple[Complex, Complex]:
    """Return the butterfly of the inverse FFT, a + b / twiddle and a - b / twiddle."""
    re = a[0] + b[0] * twiddle[0] + b[1] * twiddle[1]
    im = a[1] + b[1] * twiddle[0] - b[0] * twiddle[1]
    return (re, im), (2.0 * a[0] - re, 2.0 * a[1] - im)


@inline
def _two_stages(z: Floats, twiddles: Floats, size: int, h: int, inverse: bool) -> None:
    """Apply the butterflies of half-widths 2h and h in one pass."""
    for block in range(0, size, 4 * h):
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
def _finish(v: Complex, twiddles: Floats) -> Complex:
    """Apply the last three stages of the forward FFT, which lie inside one vector."""
    sign4, sign2, sign1 = load(_SIGNS, 0), load(_SIGNS, LANES), load(_SIGNS, 2 * LANES)
    re, im = v
    re, im = _times((_swap4(re, re) + sign4 * re, _swap4(im, im) + sign4 * im), _get(twiddles, 0))
    re, im = _times((_swap2(re, re) + sign2 * re, _swap2(im, im) + sign2 * im), _get(twiddles, LANES))
    return _swap1(re, re) + sign1 * re, _swap1(im, im) + sign1 * im


@inline
def _begin_inverse(v: Complex, twiddles: Floats) -> Complex:
    """Apply the first three stages of the inverse FFT, which lie inside one vector."""
    sign4, sign2, sign1 = load(_SIGNS, 0), load(_SIGNS, LANES), load(_SIGNS, 2 * LANES)
    re, im = v
    re, im = _over((_swap1(re, re) + sign1 * re, _swap1(im, im) + sign1 * im), _get(twiddles, LANES))
    re, im = _over((_swap2(re, re) + sign2 * re, _swap2(im, im) + sign2 * im), _get(twiddles, 0))
    return _swap4(re, re) + sign4 * re, _swap4(im, im) + sign4 * im


@inline
def _twin_product(plan: Chirp, i: int, direct: Complex, opposite: Complex) -> Complex:
    """Return the spectrum of the two convolutions at vector i, from that frequency and the opposite one."""
    re, im = opposite
    a, b = (
        _times(direct, _get(plan.spectrum, i)),
        _times((_reversed(re, re), _reversed(im, im)), _get(plan.mirrored, i)),
    )
    return a[0] + b[0], a[1] + b[1]


@inline
def _filter(plan: Chirp, size: int) -> None:
    """Finish the forward FFT, multiply by the kernels' spectra, and begin the inverse, all in one pass."""
    z, twiddles = plan.z, plan.twiddles
    for i in range(0, size // 2, LANES):
        opposite = size - LANES - i
        a, b = _finish(_get(z, i), twiddles), _finish(_get(z, opposite), twiddles)
        _put(z, i, _begin_inverse(_twin_product(plan, i, a, b), twiddles))
        _put(z, opposite, _begin_inverse(_twin_product(plan, opposite, b, a), twiddles))


@inline
def _odd_stage(z: Floats, twiddles: Floats, size: int, inverse: bool) -> None:
    """Apply the one stage that is left over when the others go in pairs."""
    twiddle = _get(twiddles, 3 * LANES)
    for i in range(0, size, 2 * LANES):
        a, b = _get(z, i), _get(z, i + LANES)
        a, b = _join(a, b, twiddle) if inverse else _split(a, b, twiddle)
        _put(z, i, a)
        _put(z, i + LANES, b)


@inline
def _scaled_input(plan: Chirp, x: Floats, i: int) -> Complex:
    if i >= plan.inputs:
        return broadcast(0.0), broadcast(0.0)
    return _times((load_before(x, i, plan.inputs), load_before(x[1], i, plan.inputs)), _get(plan.before, i))


@inline
def _scaled_output(plan: Chirp, value: Complex, out: Floats, i: int) -> None:
    if 2 * i < plan.after.size:
        re, im = _times(value, _get(plan.after, i))
        store(out, i, re)
        store(out[1], i, im)


@routine
def chirp_sum(plan: Chirp, x: Floats, out: Floats) -> None:
    """Write the planned sums of the two rows of x to `out`. The FFTs' outermost stage is merged with the scaling."""
    z, twiddles, size, half = plan.z, plan.twiddles, plan.z.size // 2, plan.z.size // 4
    for i in range(0, half, LANES):
        a, b = _split(
            _scaled_input(plan, x, i),
            _scaled_input(plan, x, i + half),
            _get(twiddles, 2 * LANES + half + i),
        )
        _put(z, i, a)
        _put(z, i + half, b)
    h = half // 4
    while h >= LANES:
        _two_stages(z, twiddles, size, h, False)
        h //= 4
    if h == LANES // 2:
        _odd_stage(z, twiddles, size, False)
    _filter(plan, size)
    if h == LANES // 2:
        _odd_stage(z, twiddles, size, True)
    while 4 * h < half:
        h *= 4
        _two_stages(z, twiddles, size, h, True)
    for i in range(0, half, LANES):
        a, b = _join(_get(z, i), _get(z, i + half), _get(twiddles, 2 * LANES + half + i))
        _scaled_output(plan, a, out, i)
        _scaled_output(plan, b, out, i + half)
