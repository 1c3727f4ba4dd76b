"""Shaken photographs, from a simulated camera: blurred, clipped, toned, sharpened and compressed."""

from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import transform

from nlrd_jax import kernels
from nlrd_jax._estimate.blind import scales
from training.captures import compressed, transfer
from training.correlation import filtered, gaussian_response
from training.degradations import log_uniform, turned_gray
from training.faults import lettering


class Style(NamedTuple):
    """What all the views of one photograph share.

    Attributes:
        power: Light is the stored value to this power.
        lamps: How many bright points there are in a view.
        glow: Their typical light, in full pixels.
        darkness: The share of full scale that the rest of the scene reaches.
        turning: By how much the kernel differs across a view, as when the camera rolls.
    """

    power: float
    lamps: float
    glow: float
    darkness: float
    has_signs: bool
    sharpening: float
    coring: float
    turning: float


def style(rng):
    if rng.uniform() < 0.3:
        return Style(1.0, 0, 0, 1, False, 0, 0, 0)
    is_night = rng.uniform() < 0.55
    return Style(
        power=rng.uniform(1.7, 2.6),
        lamps=log_uniform(rng, 0.7, 25) * (rng.uniform() < (0.85 if is_night else 0.25)),
        glow=log_uniform(rng, 3, 150),
        darkness=rng.uniform(0.3, 1) if is_night else rng.uniform(0.9, 1.3),
        has_signs=is_night and rng.uniform() < 0.6,
        sharpening=rng.choice([0, rng.uniform(0, 1)]),
        coring=rng.choice([0, 0, rng.uniform(1, 6)]),
        turning=rng.choice([0, rng.uniform(0, 0.25)]),
    )


def uneven_shake(rng):
    """A hand lingers and hurries, so the path is bright in places and faint in others."""
    size, count = rng.uniform(2, 13), 400
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(2, 3 * count)), log_uniform(rng, 15, 160))
    velocity = velocity[:, count:-count] / velocity.std() + rng.normal(size=(2, 1)) * rng.uniform(0, 1.3)
    path = np.cumsum(velocity * np.hypot(*velocity) ** rng.uniform(0, 1), 1)
    path -= path.mean(1, keepdims=True)
    path, width = path * size / np.abs(path).max(), rng.uniform(0.35, 0.95)

    def drawn(zoom):
        places = np.arange(-14 * zoom, 14 * zoom + 1) / zoom
        rows, columns = np.exp(-((places - path[..., None]) ** 2) / (2 * width**2))
        return kernels.normalised(rows.T @ columns)

    return drawn


def true_blur(rng):
    """A function that draws one blur, on pixels that are a whole number of times finer."""
    kind = rng.choice(["shake", "streak", "disk", "gaussian", "none"], p=[0.62, 0.11, 0.08, 0.1, 0.09])
    length, angle = rng.uniform(3, 26), rng.uniform(0, 180)
    radius, sigma = log_uniform(rng, 1.2, 7), log_uniform(rng, 0.7, 3)
    return {
        "shake": uneven_shake(rng),
        "streak": lambda zoom: kernels.motion(zoom * length, angle),
        "disk": lambda zoom: kernels.disk(zoom * radius),
        "gaussian": lambda zoom: kernels.gaussian(zoom * sigma),
        "none": lambda zoom: np.ones((1, 1)),
    }[kind]


def handwriting(side, rng):
    """Curved strokes and some print, from 0 to 1."""
    sheet, width = Image.new("L", (2 * side,) * 2), log_uniform(rng, 2, 12)
    for _ in range(int(log_uniform(rng, 6, 60))):
        headings = rng.uniform(0, 7) + np.cumsum(
            rng.normal(0, 0.25) + rng.normal(0, 0.2, rng.integers(4, 40))
        )
        places = rng.uniform(0, 2 * side, 2) + np.cumsum(7 * np.c_[np.cos(headings), np.sin(headings)], 0)
        thickness = max(round(width * rng.lognormal(0, 0.3)), 1)
        ImageDraw.Draw(sheet).line(places.ravel().tolist(), 255, thickness, joint="curve")
    printed = [lettering(side, rng) for _ in range(rng.choice([0, 2, 5]))]
    return np.max([np.asarray(sheet.reduce(2)) / 255, *printed], 0)


def view(picture, rng):
    """A gray picture from 0 to 1. Squeezing some gives them the long lines of streets and horizons."""
    gray = turned_gray(picture, rng)
    if rng.uniform() < 0.25:
        gray = np.vstack([gray, gray[::-1, ::-1]] * 2)
        gray = transform.rescale(gray, (1 / rng.uniform(1.5, 4), 1), order=1, anti_aliasing=True)
        gray = transform.rotate(gray, rng.choice([0, rng.uniform(0, 90)]), order=3, mode="reflect")
        gray = np.rot90(gray, rng.integers(2))
    low, high = np.quantile(gray[::3, ::3], [0.005, 0.995])
    gray = ((gray - low) / max(high - low, 60)).clip(0)
    if rng.uniform() < 0.13:
        ink, paper = handwriting(256, rng), cropped(gray, 256, rng) * rng.uniform(0, 0.3)
        gray = paper + 0.7 * (ink if rng.uniform() < 0.25 else 1 - ink)
    return gray.astype(np.float32)


def cropped(gray, side, rng):
    gray = np.pad(gray, (0, max(side - min(gray.shape), 0)), "reflect")
    top, left = (rng.integers(size - side + 1) for size in gray.shape)
    return gray[top : top + side, left : left + side]


def lit(gray, how, rng):
    """The scene's light, where 1 is full scale, with its lamps, windows and signs."""
    side, light = len(gray), (gray * how.darkness) ** how.power
    for _ in range(rng.integers(1, 5) * how.has_signs):
        (top, left), (rows, columns) = (
            rng.integers(side, size=2),
            np.exp(rng.uniform(0.3, 3.5, 2)).astype(int),
        )
        window = light[top : top + rows, left : left + columns]
        window += log_uniform(rng, 0.3, 12) * (0.4 + window / (window.max() + 1e-6))
    if how.has_signs and rng.uniform() < 0.3:
        light = light + log_uniform(rng, 0.3, 8) * lettering(side, rng)
    for top, left in rng.integers(side, size=(rng.poisson(how.lamps), 2)):
        rows, columns = rng.choice([1, 1, 2, 2, 3, 5]) + rng.integers(2, size=2)
        light[top : top + rows, left : left + columns] += (
            how.glow * rng.lognormal(0, 1) / (rows * columns) ** 0.7
        )
    return light.astype(np.float32)


def shaken(light, kernel, how, rng):
    if not how.turning or kernel.size == 1:
        return filtered(light, transfer(kernel, light.shape))
    change, centre = rng.normal(0, how.turning / 2, (2, 2)), np.array(kernel.shape) // 2
    ends = [
        ndimage.affine_transform(kernel, matrix, centre - matrix @ centre, order=1) + 1e-9 * kernel
        for matrix in (np.eye(2) + change, np.eye(2) - change)
    ]
    near, far = (filtered(light, transfer(end / end.sum(), light.shape)) for end in ends)
    return near + np.expand_dims(np.linspace(0, 1, len(light)), int(rng.integers(2))) * (far - near)


def photograph(gray, kernel, how, noise, rng):
    """A periodic picture from 0 to 255, and the one that a steady camera would have taken."""
    light, shoulder = lit(gray, how, rng), rng.choice([3, 8, 40])

    def toned(x):
        x = x.clip(0, 30).astype(float) ** (1 / how.power)
        return 255 * (x if how.power == 1 else (1.04 * x / (1 + x**shoulder) ** (1 / shoulder)).clip(0, 1))

    observed = rng.normal(toned(shaken(light, kernel, how, rng)), noise)
    if how.coring or how.sharpening:
        detail = observed - filtered(observed, gaussian_response(rng.uniform(0.8, 2), observed.shape))
        # A camera's noise reduction removes faint detail, and its sharpening raises the rest.
        strong = detail**3 / (detail**2 + how.coring**2 + 1e-6)
        observed = (observed - detail + (1 + how.sharpening) * strong).clip(0, 255)
    if rng.uniform() < (0.1 if how.power == 1 else 0.4):
        observed = compressed(np.stack([observed] * 3), rng.uniform(65, 97), rng).mean(0)
    return observed, toned(light)


def halved(pictures):
    return [scales.shrunk(picture, 0.5) for picture in pictures]
