"""How well a kernel explains a plane's spectrum, at a resolution fine enough to show the kernel's nulls.

The model is `power = blur · detail + noise`, where the detail is a power law with some preferred directions.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nlrd_jax import kernels
from nlrd_jax._numerics.shapes import Plane, Psf

SIDE = 64
WIDTHS = (1.0, 0.8, 0.6, 0.35, 0.0)
FEATURES = 3 * len(WIDTHS) + 5
_MOST = 48
# How strongly the slope, the three terms of direction and the noise are held to their first guesses.
_RIDGE = np.array([0, 4e-3, 4e-3, 4e-3, 4e-3, 2e-4])

_RADIUS = np.hypot(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE))
_USED = _RADIUS > 0.04

Power = Float[np.ndarray, " frequencies"]


@functools.cache
def taper(side: int) -> Float[np.ndarray, "side side"]:
    """A Hann window under which white noise shows its variance."""
    line = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 2
    return (np.outer(line, line) / np.sum(line**2)).astype(np.float32)


@functools.cache
def _grid(side: int, finer: int) -> tuple[np.ndarray, np.ndarray]:
    n = side * finer
    prior = 1 / (fft.fftfreq(n)[:, None] ** 2 + fft.rfftfreq(n) ** 2 + 1e-3)
    return prior, fft.irfft2(np.abs(fft.rfft2(taper(side).astype(float), (n, n))) ** 2)


def expected(kernel: Psf, side: int, finer: int) -> Float[np.ndarray, "side half"]:
    """The power that a window on a typical photograph has after this blur, leakage included."""
    return _expected(np.asarray(kernel, float).tobytes(), kernel.shape, side, finer)


@functools.lru_cache(32)
def _expected(values: bytes, shape: tuple[int, ...], side: int, finer: int) -> np.ndarray:
    (prior, overlap), kernel = _grid(side, finer), np.frombuffer(values).reshape(shape)
    kernel = kernel if max(shape) <= len(overlap) else kernels.embedded(kernel, overlap.shape)
    passed = fft.rfft2(kernel, overlap.shape)
    correlation = fft.irfft2((passed.real**2 + passed.imag**2) * prior) * overlap
    return np.abs(fft.rfft2(correlation.reshape(finer, side, finer, side).sum((0, 2))).real)


def periodogram(samples: Sequence[Plane], fewest: int = 1) -> Power | None:
    """The mean power of overlapping windows, or None if under `fewest` are nearly whole."""
    samples = [s for s in samples if s.ndim == 2 and min(s.shape) >= SIDE]
    views = [sliding_window_view(s, (SIDE,) * 2)[::29, ::29] for s in samples]
    places = [(view, place) for view in views for place in itertools.product(*map(range, view.shape[:2]))]
    if not places:
        return None
    spread = np.linspace(0, len(places) - 1, min(len(places), _MOST), dtype=int)
    chosen = np.array([view[place] for view, place in map(places.__getitem__, spread)], "f4")
    gaps = np.isnan(chosen)
    for index in np.flatnonzero(gaps.any((1, 2)) & (gaps.mean((1, 2)) < 0.01)):
        for shift in ((0, 1), (1, 0), (0, -2), (-2, 0), (2, 2)):
            chosen[index] = np.where(
                np.isnan(chosen[index]), np.roll(chosen[index], shift, (0, 1)), chosen[index]
            )
    chosen = chosen[chosen.max((1, 2)) > chosen.min((1, 2))]  # false for NaN too
    if len(chosen) < fewest:
        return None
    spectra = fft.rfft2((chosen - chosen.mean((1, 2), keepdims=True)) * taper(SIDE))
    return np.mean(spectra.real**2 + spectra.imag**2, 0)[_USED].astype(float)


@functools.cache
def _shapes() -> Float[np.ndarray, "5 frequencies"]:
    angle = np.arctan2(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE))[_USED]
    return np.stack(
        [
            0 * angle + 1,
            np.log(_RADIUS[_USED] / 0.1),
            *(np.cos(2 * angle), np.sin(2 * angle)),
            np.cos(4 * angle),
        ],
        dtype="f4",
    )


def _fit(
    power: Power, blurs: Float[np.ndarray, "blurs frequencies"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Maximise Whittle's likelihood. For each blur: the misfit, the parameters and the fitted power."""
    coarse, shapes = _RADIUS[_USED] < 0.1, _shapes()
    guess = np.tile([0, -0.4, 0, 0, 0, np.log(np.quantile(power, 0.1))], (len(blurs), 1))
    guess[:, 0] = np.log(np.median(power[coarse] / blurs[:, coarse], 1))
    found, slopes = guess.copy(), np.empty((len(blurs), len(_RIDGE), len(power)), "f4")
    for _ in range(6):
        detail, noise = blurs * np.exp(found[:, :-1].astype("f4") @ shapes), np.exp(found[:, -1:], dtype="f4")
        fitted = detail + noise
        slopes[:, :-1], slopes[:, -1] = shapes * (detail / fitted)[:, None], noise / fitted
        score = slopes @ (np.minimum(power / fitted, 6) - 1)[..., None] / len(power)
        information = slopes @ slopes.mT / len(power) + np.diag(_RIDGE + 1e-4)
        found += np.linalg.solve(information, score - (_RIDGE * (found - guess))[..., None])[..., 0].clip(
            -1.5, 1.5
        )
    misfits = np.mean(np.log(fitted) + np.minimum(power / fitted, 30), 1) + (found - guess) ** 2 @ _RIDGE / 2
    return misfits, found, fitted


def _blurs(candidates: Sequence[Psf]) -> Float[np.ndarray, "blurs frequencies"]:
    return np.array([expected(kernel, SIDE, 2)[_USED] + 1e-12 for kernel in candidates], "f4")


def misfits(power: Power, candidates: Sequence[Psf]) -> Float[np.ndarray, " blurs"]:
    """Minus the log likelihood of each kernel, for each frequency."""
    return _fit((power / np.median(power) + 1e-9).astype("f4"), _blurs(candidates))[0]


def echo(power: Power) -> tuple[float, float]:
    """The length and the angle of the deepest trough of the cepstrum, where a streak's two ends meet."""
    logs = np.full(_USED.shape, np.log(power.max() + 1e-30))
    logs[_USED] = np.log(power + 1e-30)
    down, across = np.indices((SIDE, SIDE)) - SIDE // 2
    place = np.argmin(np.where(np.hypot(down, across) < 3, 0, fft.fftshift(fft.irfft2(logs))))
    return np.hypot(down, across).flat[place], np.degrees(np.arctan2(-down, across)).flat[place] % 180


@functools.lru_cache(8)
def _narrowings(values: bytes, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The blur at each of the `WIDTHS`, and the frequencies from the emptiest up. Every band needs them."""
    blurs = _blurs([kernels.narrowed(np.frombuffer(values).reshape(shape), w) for w in WIDTHS])
    return blurs, np.argsort(np.log(blurs[0]).round(2), kind="stable")


def features(power: Power | None, kernel: Psf, reference: float) -> Float[np.ndarray, " features"]:
    """For the kernel and some narrower ones, how well each fits and what noise and slope it implies."""
    if power is None:
        return np.zeros(FEATURES)
    power = (power / reference + 1e-9).astype("f4")
    blurs, order = _narrowings(np.asarray(kernel, float).tobytes(), kernel.shape)
    misfits, found, (fitted, *_) = _fit(power, blurs)
    summary = np.column_stack([np.arcsinh(100 * (misfits - misfits[0])) / 2, found[:, -1] / 2, found[:, 1]])
    nulls = [np.log(power[order[: len(order) // share]].mean()) / 2 for share in (40, 7)]
    residuals = np.log(power / fitted)
    return np.hstack(
        [np.ravel(summary), nulls, residuals[order[: len(order) // 7]].mean(), residuals.std(), 1]
    ).clip(-5, 5)
