"""Scenes in depth, as a camera records them: each surface has its own defocus, or moves."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from nlrd_jax import kernels
from training.captures import compressed, transfer
from training.correlation import filtered, gaussian_response, resampling
from training.degradations import log_uniform

SIDE = 128
SHAPE = (SIDE, SIDE)
_RADII = np.array([0, 0.7, 1.1, 1.5, 2, 2.5, 3.1, 3.8, 4.6, 5.5, 6.5, 7.7, 9, 11, 14])


class Scene(NamedTuple):
    """Periodic, and from 0 to 255. `moves` is 1 where the blur is by motion."""

    observed: np.ndarray
    clean: np.ndarray
    radii: np.ndarray
    moves: np.ndarray
    noise: float


@functools.cache
def lens(number):
    """The spectra of one lens's disks. Its aperture may be cut, and its rim soft or bright."""
    rng, (y, x) = np.random.default_rng(number), np.mgrid[-96:96, -96:96] / 3 + 1 / 6
    softness, rim = rng.choice([0, rng.uniform(0, 0.6), rng.uniform(0.6, 1)]), rng.uniform(-0.5, 0.7)
    turn, squeeze = rng.uniform(0, np.pi), np.exp(rng.choice([0, rng.normal(0, 0.12)]))
    distance = np.hypot(
        (x * np.cos(turn) + y * np.sin(turn)) * squeeze, (y * np.cos(turn) - x * np.sin(turn)) / squeeze
    )
    spectra = [transfer(np.ones((1, 1)), SHAPE)]
    for radius in _RADII[1:]:
        hard = max(radius * np.sqrt(1 - softness**2), 0.4)
        fine = np.roll((distance < hard) * (1 + rim * (distance / hard) ** 2), 1, (0, 1))
        disk = kernels.normalised(fine.reshape(64, 3, 64, 3).sum((1, 3)))
        spectrum = transfer(disk, SHAPE) * gaussian_response(radius * softness / 2, SHAPE)
        shift = np.array(ndimage.center_of_mass(disk)) - 32
        spectra.append(ndimage.fourier_shift(spectrum, -shift, SIDE).real)
    return np.real(spectra).astype(np.float32)


@functools.cache
def movement(number):
    rng = np.random.default_rng(number)
    if rng.uniform() < 0.4:
        kernel = kernels.motion(log_uniform(rng, 4, 40), rng.uniform(0, 180))
    else:
        kernel = kernels.shake(2 * int(log_uniform(rng, 4, 28)) + 1, seed=rng)
    return (transfer(kernel, SHAPE) * gaussian_response(rng.uniform(0, 0.9), SHAPE)).astype(np.complex64)


def field(width, rng):
    values = filtered(rng.standard_normal(SHAPE, np.float32), gaussian_response(width, SHAPE))
    return (values - values.mean()) / values.std()


def surface(pictures, rng):
    picture = np.rot90(pictures[rng.integers(len(pictures))], rng.integers(4))[:: rng.choice([-1, 1])]
    top, left = (rng.integers(max(n - SIDE, 0) + 1) for n in picture.shape[:2])
    gray = picture[top : top + SIDE, left : left + SIDE] @ rng.dirichlet(np.ones(3))
    gray = np.pad(gray, [(0, SIDE - n) for n in gray.shape], "reflect")
    gray = gray.mean() + log_uniform(rng, 0.45, 1.9) * (gray - gray.mean())
    return (gray * log_uniform(rng, 0.45, 1.6)).clip(0, 255) / 255


def outline(rng):
    """What a nearer surface covers: a body, leaves, or bars."""
    rough = field(log_uniform(rng, 9, 40), rng) + rng.choice([0, 0.1, 0.3]) * field(2, rng)
    if rng.uniform() < 0.25:
        y, x = np.indices(SHAPE) * 2 * np.pi / SIDE
        rough = np.sin(rng.integers(-1, 3) * y + rng.integers(1, 3) * x + rng.uniform(0, 7)) + 0.1 * rough
    return (
        (rough - np.quantile(rough[::4, ::4], rng.uniform(0.25, 0.85)))
        * 3
        / np.abs(np.diff(rough)).mean()
        / 4
    )


def depth(rng, sharp):
    """A radius at each pixel: level, or sloping through the plane of focus."""
    level = (
        0.0
        if rng.uniform() < sharp
        else log_uniform(rng, 0.9, 7)
        if rng.uniform() < 0.85
        else rng.uniform(6, 14)
    )
    slope = rng.choice([0, 0, rng.uniform(0, 0.5 + 0.3 * level)])
    return np.abs(level + slope * field(45, rng)).clip(0, 14) if slope else np.full(SHAPE, level)


def defocused(images, radii, spectra):
    places = np.interp(radii, _RADII, np.arange(len(_RADII))).astype(np.float32)
    transforms, total = fft.rfft2(images), 0
    for index in range(int(places.min()), int(np.ceil(places.max())) + 1):
        total += np.maximum(1 - np.abs(places - index), 0) * fft.irfft2(transforms * spectra[index])
    return total


def developed(gray, rng):
    """With a camera's noise, sharpening and compression."""
    noise = log_uniform(rng, 0.4, 5)
    grain = rng.standard_normal(SHAPE, np.float32)
    if rng.uniform() < 0.4:
        grain = filtered(grain, resampling(SHAPE, rng))
        grain /= grain.std()
    observed = gray + noise * grain * ((gray + 30) / 130) ** rng.choice([0, rng.uniform(-0.5, 0.3)])
    if rng.uniform() < 0.3:
        observed = compressed(np.stack([observed] * 3), rng.uniform(60, 97), rng)[1]
    return observed.round().clip(0, 255) if rng.uniform() < 0.4 else observed.clip(0, 255), noise


def scene(pictures, rng, moving=0.25):
    """One to three surfaces. With the chance `moving`, the camera or some of them moved."""
    power, spectra = rng.choice([1, rng.uniform(1, 2.4), 2.2]), lens(int(rng.integers(40)))
    has_motion, is_shaken = (chance := rng.uniform()) < moving, chance < 0.6 * moving
    shake = movement(int(rng.integers(300)))
    light, blurred, radii, moves = np.zeros((4, *SHAPE), np.float32)
    for index in range(rng.choice([1, 2, 3], p=[0.45, 0.45, 0.1])):
        own, cover = (
            surface(pictures, rng) ** power,
            (outline(rng) + 0.5).clip(0, 1) if index else 1 + 0 * light,
        )
        for row, column in rng.integers(SIDE, size=(rng.integers(1, 25) * (rng.uniform() < 0.13), 2)):
            own[row : row + rng.integers(1, 4), column : column + rng.integers(1, 4)] = log_uniform(
                rng, 1, 20
            )
        layer, radius = np.stack([own * cover, cover]).astype(np.float32), depth(rng, 0.38)
        is_moving = is_shaken or (has_motion and rng.uniform() < 0.6)
        glow, veil = filtered(layer, shake) if is_moving else defocused(layer, radius, spectra)
        light, blurred = layer[0] + (1 - cover) * light, glow + (1 - veil) * blurred
        radii, moves = np.where(cover > 0.5, radius, radii), np.where(cover > 0.5, is_moving, moves)
    pair = 255 * np.stack([light, blurred]).clip(0, 1) ** (1 / power)
    # Even what is in focus has been through the lens, and often through a camera's sharpening.
    sharpening = rng.choice([0, 0, rng.uniform(0, 0.9)]) * (1 - gaussian_response(rng.uniform(0.7, 2), SHAPE))
    clean, gray = filtered(
        pair, gaussian_response(rng.choice([0, rng.uniform(0, 0.55)]), SHAPE) * (1 + sharpening)
    )
    observed, noise = developed(gray.clip(0, 255), rng)
    return Scene(*(np.asarray(x, np.float32) for x in (observed, clean.clip(0, 255), radii, moves, noise)))


def translucent(pictures, rng):
    """Rounded bodies, as in a radiograph or in mist. Only a faint texture shows that they are in focus."""
    thickness = np.zeros(SHAPE)
    for _ in range(rng.integers(1, 4)):
        inside = np.maximum(outline(rng), 0) / log_uniform(rng, 4, 40)
        thickness += log_uniform(rng, 0.1, 1.2) * np.tanh(inside) ** rng.uniform(0.5, 1.5)
    detail = surface(pictures, rng) if rng.uniform() < 0.5 else field(rng.uniform(0.6, 2), rng)
    detail = detail - filtered(detail, gaussian_response(log_uniform(rng, 1.5, 8), SHAPE))
    where = np.tanh(3 * thickness) * np.exp(0.6 * field(20, rng))
    light = np.exp(-thickness - log_uniform(rng, 0.008, 0.06) * where * detail / (detail.std() + 1e-6))
    light = 1.05 - light if rng.uniform() < 0.35 else light
    clean = filtered(rng.uniform(130, 245) * light, gaussian_response(rng.uniform(0, 0.7), SHAPE)).clip(
        0, 255
    )
    noise = log_uniform(rng, 0.2, 2.5)
    observed, nothing = rng.normal(clean, noise), np.zeros(SHAPE)
    return Scene(*(np.asarray(x, np.float32) for x in (observed, clean, nothing, nothing, noise)))
