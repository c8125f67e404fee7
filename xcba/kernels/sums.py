"""Sums over the sample, each in one call that leaves the GIL to other species."""

import math

import numpy as np

from xcba.arrays import Array
from xcba.kernels.jit import kernel
from xcba.kernels.simd import (
    LANES,
    STRIP,
    as_exponents,
    doubles,
    element,
    fma,
    pick,
    prefetch,
    singles,
    splat,
    store,
    strip_at,
    strip_of,
    total,
)

# (2^f - 1) / f for |f| ≤ ½, highest power first, to rounding.
_FIT = np.polynomial.Chebyshev.interpolate(lambda f: np.expm1(f * math.log(2)) / f, 9, (-0.5, 0.5))
_SERIES = (*_FIT.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist(), 1.0)
# Adding this rounds a number, and leaves its biased exponent in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023
TILE = 256
# Scores enough for a first guess at a scale.
_SKETCH = 8192


@kernel()
def tilted(
    scores: int, weights: int, count: int, top: float, t: float, room: Array
) -> tuple[float, ...]:
    """Give K(t), its first three derivatives, the effective size, and that one's relative slope.

    The scores and weights are given by address. With d = score - top, no t·d is above 0. `room`
    holds three tiles. The exponential is spelled out, because Numba does not vectorise its own.
    """
    # With q = w exp(t·d), these sum q, q·d, q·d², q·d³, q² and q²·d.
    mass = first = second = third = squares = drift = splat(0)
    rate, floor, found = strip_of(t / math.log(2)), strip_of(-1023), np.int64(room.ctypes.data)
    for start in range(0, count, TILE):
        xs, ws, n = scores + 8 * start, weights + 8 * start, count - start
        if n < TILE:
            for i in range(TILE):
                room[TILE + i] = element(xs, True, i) if i < n else top
                room[2 * TILE + i] = element(ws, True, i) if i < n else 0.0
            xs, ws = int(found + 8 * TILE), int(found + 16 * TILE)
        for i in range(0, TILE, STRIP):
            power = (strip_at(xs, i) - strip_of(top)) * rate
            power = pick(power, floor, floor, power)
            shifted, series = power + strip_of(_ROUNDER), strip_of(_SERIES[0])
            f = power - (shifted - strip_of(_ROUNDER))
            store(found, i, as_exponents(shifted) * strip_at(ws, i))
            for term in _SERIES[1:]:
                series = fma(series, f, strip_of(term))
            store(found, i, series * strip_at(found, i))
        for i in range(0, TILE, LANES):
            q, d = doubles(found, i), doubles(xs, i) - splat(top)
            qd = q * d
            qdd = qd * d
            mass, first, second, third = mass + q, first + qd, second + qdd, fma(qdd, d, third)
            squares, drift = fma(q, q, squares), fma(q, qd, drift)
    whole, square = total(mass), total(squares)
    mean = total(first) / whole
    variance = total(second) / whole - mean * mean
    return (
        t * top + math.log(whole),
        top + mean,
        variance,
        total(third) / whole - mean * (3 * variance + mean * mean),
        whole * whole / square,
        2 * (mean - total(drift) / square),
    )


@kernel()
def _scale(
    scores: int, weights: int, count: int, top: float, target: float, t: float, room: Array
) -> tuple[float, float, float]:
    """From a guess, find a t ≥ 0 whose tilted mean is the target.

    Give it, K(t) and the effective size, or NaNs.
    """
    low, high = 0.0, np.inf
    if not target - top <= -1e-12 * (1 + abs(target)):
        return np.nan, np.nan, np.nan
    for _ in range(200):
        level, mean, variance, third, size, slope = tilted(scores, weights, count, top, t, room)
        low, high = (t, high) if mean < target else (low, t)
        step = (target - mean) / variance if variance > 0 else np.inf
        if abs(step) < 3e-3 * t and abs(step * third) < 0.01 * variance:
            step *= 1 - step * third / (2 * variance)
            level += step * (mean + step * (variance + step * third / 3) / 2)
            return t + step, level, size * math.exp(step * slope)
        # Newton's step for 1/(top - mean), which is near linear in t, whatever the tail.
        step *= (top - mean) / (top - target)
        t = t + step if low < t + step < high else min((low + high) / 2, 4 * t)
    return np.nan, np.nan, np.nan


@kernel()
def matched(held: Array, tops: Array, targets: Array, also: float, room: Array, out: Array) -> None:
    """Write a row for each set of scores: what `_scale` gives for its target, and then K(`also`).

    A row of `held` is the scores' address, the weights' and their number.
    """
    for k in range(len(held)):
        scores, weights, count, guess = held[k, 0], held[k, 1], held[k, 2], 1.0
        if count > 4 * _SKETCH:
            top = -np.inf
            for i in range(_SKETCH):
                top = max(top, element(scores, True, i))
            rough = _scale(scores, weights, int(np.int64(_SKETCH)), top, targets[k], guess, room)[0]
            guess = guess if math.isnan(rough) else rough
        found = _scale(scores, weights, count, tops[k], targets[k], guess, room)
        out[k, 0], out[k, 1], out[k, 2] = found
        out[k, 3] = tilted(scores, weights, count, tops[k], also, room)[0]


@kernel()
def linear(
    address: Array,
    wide: Array,
    centre: Array,
    coef: Array,
    n: int,
    room: Array,
    out: Array,
    top: Array,
) -> None:
    """Start each row of `out` with n cells' Σ coef · (layer - centre), for a row of `coef`.

    No value may be missing. `room` holds four vectors a layer. A row of `top` is a vector, whose
    greatest lane is raised to that row's greatest sum.
    """
    held, sums, step = np.int64(room.ctypes.data), np.int64(out.ctypes.data), 4 * LANES
    tops = np.int64(top.ctypes.data)
    for i in range(0, n - n % step, step):
        for j in range(len(address)):
            source, middle = address[j], splat(centre[j])
            for v in range(0, step, LANES):
                prefetch(source + (i + v + 2 * step) * (8 if wide[j] else 4))
                x = doubles(source, i + v) if wide[j] else singles(source, i + v)
                store(held, j * step + v, x - middle)
        for k in range(len(coef)):
            a = b = c = d = splat(0)
            for j in range(len(address)):
                at, factor = held + 8 * j * step, splat(coef[k, j])
                a, b = fma(factor, doubles(at, 0), a), fma(factor, doubles(at, LANES), b)
                c = fma(factor, doubles(at, 2 * LANES), c)
                d = fma(factor, doubles(at, 3 * LANES), d)
            high = doubles(tops, k * LANES)
            for v, part in enumerate((a, b, c, d)):
                store(sums + k * out.strides[0], i + v * LANES, part)
                high = pick(high, part, part, high)
            store(tops, k * LANES, high)
    for k in range(len(coef)):
        for i in range(n - n % step, n):
            score = 0.0
            for j in range(len(address)):
                score += coef[k, j] * (element(address[j], wide[j], i) - centre[j])
            out[k, i], top[k, 0] = score, max(score, top[k, 0])


@kernel()
def binned(offset: Array, size: Array, reach: float, weights: Array, counts: Array) -> None:
    """Add w, w·offset and w·offset² to a row of `counts`.

    The rows cut ±`reach` evenly, and a cell lies at its `size`, with its offset's sign.
    """
    rate, last = np.float32(len(counts) / (2 * reach)), np.float32(len(counts) - 1)
    for i in range(len(offset)):
        position = (np.copysign(size[i], np.float32(offset[i])) + reach) * rate
        row = np.uint32(min(position, last) if position > 0 else 0)
        counts[row, 0] += weights[i]
        counts[row, 1] += weights[i] * offset[i]
        counts[row, 2] += weights[i] * offset[i] * offset[i]
