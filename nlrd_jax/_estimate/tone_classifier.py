"""Whether a picture was blurred before its tone curve or after it.

The picture is deblurred both ways by Wiener filters. A small network, made by `training/tone_classifier.py`,
judges cell by cell which way leaves the smaller residual and the cleaner, more even edges.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy import fft

from nlrd_jax import kernels
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._networks.layers import Parameters, perceptron
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.shapes import AnyArray, Bands, Plane, Psf

SIDE, _CELL = 96, 8
# How many of the layers read single cells. The rest read their mean.
_OF_CELLS = 3
_GRID, _WIDEST = 120, 31
_WEIGHTS = (0.0005, 0.005, 0.05)
_WINDOWS, _CERTAIN = 3, 2.0
_SRGB = ToneCurve("srgb", 1.0)


def _filtered(x: np.ndarray, symbol: np.ndarray) -> np.ndarray:
    return fft.irfft2(fft.rfft2(x) * symbol, x.shape[-2:])


def _completed(x: np.ndarray, seen: Plane, power: Plane, laplacian: Plane) -> np.ndarray:
    """Planes whose gaps hold what rings least."""
    nearby, mean = 1 / (1 + 10 * laplacian), np.sum(x * seen, (1, 2), keepdims=True) / seen.sum()
    guess = mean + _filtered(seen * (x - mean), nearby) / (_filtered(seen, nearby) + 1e-3)
    x = before = np.where(seen > 0, x, guess)
    for _ in range(6):
        moved = _filtered(x + 0.7 * (x - before), power / (power + 0.03 * laplacian))
        x, before = np.where(seen > 0, x, moved), x
    return x


def _cells(x: np.ndarray) -> np.ndarray:
    """The sum over each cell of the window."""
    count = SIDE // _CELL
    rows = x[..., :SIDE, :SIDE].reshape(-1, count, _CELL, SIDE).sum(2)
    return rows.reshape(*x.shape[:-2], count**2, _CELL).sum(-1)


def evidence(window: Bands, kernel: Psf) -> Float[np.ndarray, "cells features"] | None:
    """From bands with white at 1 and NaN in their gaps, of up to `SIDE` pixels. None if too little shows."""
    margins = [(0, 0), *((0, _GRID - n) for n in window.shape[1:])]
    window = np.pad(window.astype(np.float32), margins, constant_values=np.nan)
    planes = np.stack([window.mean(0), _SRGB.decode(window).mean(0)])
    seen = np.isfinite(planes[0]).astype(np.float32)
    if seen.sum() < SIDE**2 / 6:
        return None
    otf = fft.rfft2(fft.ifftshift(kernels.embedded(kernel, seen.shape)))
    waves = fft.fftfreq(_GRID)[:, None], fft.rfftfreq(_GRID)
    laplacian = np.add(*(4 * np.sin(np.pi * nu) ** 2 for nu in waves)).astype(np.float32)
    power = otf.real**2 + otf.imag**2
    planes = _completed(np.nan_to_num(planes), seen, power, laplacian)
    inverses = [otf.conj() / (power + weight * laplacian) for weight in _WEIGHTS]
    symbols = np.stack([*(1 - otf * x for x in inverses), *inverses[1:], np.exp(-10 * laplacian)])
    images = fft.irfft2(symbols[:, None] * fft.rfft2(planes), seen.shape)
    residuals, sharp, around = images[:3], np.concatenate([planes[None], images[3:5]]), images[5]
    # A residual gathers from its surroundings, so it is their slope that brings it back from light.
    slope = 2.275 * ((planes[0].clip(0) + 0.055) / 1.055) ** 1.4
    residuals[:, 1] /= np.sqrt(np.abs(_filtered(slope**2, np.exp(-5 * laplacian))) + 1e-3)
    counts = _cells(seen)

    def mean(x: np.ndarray) -> np.ndarray:
        return _cells(seen * x) / (counts + 1e-3)

    energies, apart = mean(residuals**2) + 1e-8, mean((residuals[:, 0] - residuals[:, 1]) ** 2)
    usual = np.quantile(energies[1, 0][counts > 0], 0.3)
    steepness = (sharp - np.roll(sharp, 1, -1)) ** 2 + (sharp - np.roll(sharp, 1, -2)) ** 2
    detail = (sharp + np.roll(sharp, (1, 1), (-2, -1))) / 2 - around
    slopes, spread = mean(steepness) + 1e-12, mean(detail**2) + 1e-12
    sparsity = np.log(mean(np.sqrt(steepness)) ** 2 / slopes + 1e-3)
    # Blurring light moves the steepest part of an edge towards its dark side.
    lopsided = mean(detail * steepness) / (slopes * np.sqrt(spread))
    level, shares = mean(planes[0]).clip(0), [np.mean((otf * x).real) for x in inverses]
    features = [
        np.arcsinh(4 * np.log(energies[:, 0] / energies[:, 1])),
        np.log(energies[:, 0] / usual) / 2,
        np.log(apart / energies.sum(1) + 1e-3) / 2 + 1.5,
        *(3 * sparsity[:, 0] + 1, np.arcsinh(10 * (sparsity[:, 0] - sparsity[:, 1]))),
        *(2 * lopsided[:, 0], np.arcsinh(5 * (lopsided[:, 0] - lopsided[:, 1]))),
        np.log(slopes[:, 0] / usual + 1e-2) / 3 - 1,
        np.log(slopes[:, 0] * spread[:, 1] / (slopes[:, 1] * spread[:, 0])),
        [4 * level - 2, np.log(spread[0, 0] / (level + 0.055) ** 2 + 1e-4) / 2 + 2],
        [2 * np.sqrt(mean(np.any(window > 0.995, 0))), 2 - 2 * counts / _CELL**2],
        [np.full_like(level, np.log(x) / 2 + 1) for x in (*shares, 1e4 * usual)],
    ]
    return np.concatenate(features, dtype=np.float32).T.clip(-6, 6)


def predict(layers: Parameters, features: AnyArray) -> AnyArray:
    """The log odds that the blur came before the curve."""
    pooled = perceptron(layers, features, slice(_OF_CELLS)).mean(-2)
    return perceptron(layers, pooled, slice(_OF_CELLS, None))[..., 0]


def _windows(samples: Sequence[Bands], shrink: int) -> Iterator[Bands]:
    """Parts of the samples, with those of the strongest edges first."""
    side, parts = SIDE * shrink, []
    for sample in samples:
        starts = [np.linspace(0, max(n - side, 0), math.ceil(n / side), dtype=int) for n in sample.shape[1:]]
        parts += [sample[:, i : i + side, j : j + side] for i in starts[0] for j in starts[1]]

    def contrast(part: Bands) -> float:
        coarse = part[len(part) // 2, :: 4 * shrink, :: 4 * shrink]
        return sum(float(np.nansum(np.diff(coarse, axis=axis) ** 2)) for axis in (0, 1))

    for part in sorted(parts, key=contrast, reverse=True)[:_WINDOWS]:
        rows, columns = (n // shrink for n in part.shape[1:])
        blocks = part[:, : rows * shrink, : columns * shrink].reshape(
            len(part), rows, shrink, columns, shrink
        )
        yield blocks.mean((2, 4))


def _has_nulls(kernel: Psf) -> bool:
    return bool(fft.rfft2(fft.ifftshift(kernels.embedded(kernel, (_GRID, _GRID)))).real.min() < -0.01)


def log_odds(samples: Sequence[Bands], kernel: Psf, prior: float) -> float:
    """That the curve came after the blur, from the `prior` odds and some samples with white at 1."""
    shrink, odds, found = math.ceil(max(kernel.shape) / _WIDEST), prior, []
    kernel = kernels.narrowed(kernel, 1 / shrink) if shrink > 1 else kernel
    # Without nulls only the shape of edges tells, which print and other thin lines mimic.
    weight = 1.0 if _has_nulls(kernel) else 0.4
    for window in _windows(samples, shrink):
        if (known := evidence(window, kernel)) is not None:
            found.append(float(predict(load("tone_classifier"), known)))
            # The windows share the kernel's errors, so their evidence does not add up.
            if abs(odds := prior + weight * sum(found) / len(found)) > _CERTAIN:
                break
    return odds
