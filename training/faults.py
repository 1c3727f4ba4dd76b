"""Pictures in which one blur does not explain every pixel, each with a true account of which those are."""

import dataclasses
import functools
import string
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import nlrd_jax as nlrd
from nlrd_jax import kernels
from training import captures, detectors
from training.captures import transfer
from training.correlation import correlated, filtered, gaussian_response, processing, with_other_sources
from training.degradations import log_uniform, mismeasured, open_mask, some_blur

FACES = ("DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "DejaVuSans-Bold", "STIXGeneral", "cmss10", "cmtt10")
LETTERS = list(string.ascii_letters + 4 * string.digits + "  ::--//..")


@dataclasses.dataclass
class Scene:
    """One periodic gray plane.

    Attributes:
        clean: What should come back.
        kernel: The blur as it is stated.
        noise: The standard deviation of the equivalent white noise.
        outlier: 1 where the blur does not explain a pixel.
        kept: 1 where a pixel should come back as it is.
        labelled: Whether `outlier` and `kept` are the whole truth, as they are not under a wrong kernel.
        solvable: Whether the solver alone can restore it. Stars and lamps need more.
    """

    observed: np.ndarray
    clean: np.ndarray
    kernel: np.ndarray
    noise: float
    outlier: np.ndarray
    kept: np.ndarray
    labelled: bool = True
    solvable: bool = True


def smooth_field(shape, width, rng):
    field = filtered(rng.standard_normal(shape), gaussian_response(width, shape))
    return (field - field.mean()) / field.std()


def sound(observed, clean, kernel, noise, **more):
    return Scene(observed, clean, kernel, float(noise), np.zeros(clean.shape), np.zeros(clean.shape), **more)


def photograph(picture, rng):
    """Any of the presets' captures."""
    kernel = some_blur(rng)
    blurs = captures.stated_wrongly(kernel, rng) if rng.uniform() < 0.15 else (kernel, kernel)
    shot = captures.capture(picture, rng, blurs=blurs)
    observed, clean = shot.observed[0], shot.clean[0]
    noise = np.sqrt(captures.as_white(shot).variance(clean.mean() + clean.std()))
    return sound(observed, clean, kernel, noise, solvable=clean.max() < 270)


def misdescribed(picture, rng):
    """Noise that varies over the frame, a tone curve, or a blur that is not quite the stated one."""
    clean, kernel = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4)), some_blur(rng)
    actual, gamma, spread, kind = kernel, 1.0, 1.0, rng.uniform()
    if kind < 0.4:
        spread = np.exp(rng.uniform(0.2, 0.8) * smooth_field(clean.shape, 25, rng))
    elif kind < 0.55:
        gamma = rng.uniform(1.4, 2.6)
    else:
        turned = ndimage.rotate(np.pad(kernel, 3), rng.normal(0, 12), reshape=False, order=1)
        actual = kernels.narrowed(kernels.normalised(turned), rng.uniform(0.7, 1.0))
    light = filtered(clean.clip(0) ** gamma, transfer(actual, clean.shape)).clip(0) ** (1 / gamma)
    noise = log_uniform(rng, 0.7, 6)
    observed = np.round(rng.normal(light, noise * spread))
    # An estimate of uneven noise follows the quiet parts.
    level = noise * np.quantile(spread, rng.uniform(0.15, 0.5))
    return sound(observed, clean, kernel, level, labelled=kind < 0.55)


def uneven_focus(picture, rng):
    """A blur that drifts over the frame, between none and more than the stated one."""
    clean, noise = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4)), log_uniform(rng, 0.6, 5)
    family, size = [(kernels.gaussian, rng.uniform(0.8, 3)), (kernels.disk, rng.uniform(1.3, 6))][
        rng.integers(2)
    ]
    field = smooth_field(clean.shape, rng.uniform(15, 40), rng)
    place = np.clip(rng.uniform(0.5, 4) + log_uniform(rng, 0.3, 3) * field, 0, 5)
    layers = [clean, *(filtered(clean, transfer(family(size * n / 4), clean.shape)) for n in range(1, 6))]
    blurred = sum(np.maximum(1 - abs(place - n), 0) * layer for n, layer in enumerate(layers))
    return sound(np.round(rng.normal(blurred, noise)), clean, family(size), noise, labelled=False)


def grainy(picture, rng):
    """Correlated noise, which may rise with the light, on a scene that may have little detail."""
    clean, kernel = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4)), some_blur(rng)
    clean = filtered(clean, gaussian_response(rng.choice([0, rng.uniform(0, 6)]), clean.shape)).clip(0)
    kernel = kernels.gaussian(rng.uniform(1, 3)) if rng.uniform() < 0.4 else kernel
    blurred = filtered(clean, transfer(kernel, clean.shape))
    response = with_other_sources(processing(clean.shape, rng), clean.shape, rng)
    level = log_uniform(rng, 1, 10) * ((blurred.clip(0) + 20) / 120) ** rng.uniform(0, 1)
    noise = (level * correlated(rng.standard_normal(clean.shape), response))[None]
    shot = captures.Capture(blurred + noise, clean[None], kernel, noise, 0 * noise, nlrd.Noise(1), False)
    return sound(shot.observed[0], clean, kernel, captures.as_white(shot).read)


def compressed(picture, rng):
    """A JPEG, whose smooth areas have lost all their noise while its edges ring."""
    flat = smooth_field(picture.shape[:2], 20, rng)[..., None] > rng.uniform(-0.7, 2)
    shot = detectors.compressed_shake(np.where(flat, rng.uniform(0, 255), picture), rng)
    return sound(shot.observed[0], shot.clean[0], shot.kernel, captures.as_white(shot).read)


def counted(picture, rng):
    """A scientific detector's frame, whose sparse photons are not impulses."""
    shot = detectors.instrument(picture, rng, some_blur(rng))
    noise = np.sqrt(captures.as_white(shot).variance(shot.clean.mean() + shot.clean.std()))
    return sound(shot.observed[0], shot.clean[0], shot.kernel, noise)


def lights(picture, rng):
    """Stars between the pixels, or lamps. They may clip, and the PSF may be a little wrong."""
    shape, is_sky = picture.shape[:2], rng.uniform() < 0.7
    kernel = some_blur(rng)
    if is_sky and rng.uniform() < 0.5:
        width = log_uniform(rng, 0.45, 2.5)
        kernel = kernels.gaussian(width) if rng.uniform() < 0.5 else kernels.moffat(2.35 * width, size=21)
    clean = picture.mean(-1) * (rng.choice([0, log_uniform(rng, 0.02, 1)]) if is_sky else rng.uniform(0.1, 1))
    if is_sky and rng.uniform() < 0.15:
        # A spectrum has lines that run from end to end.
        lines = np.where(rng.uniform(size=shape[1]) < 0.08, 10 ** rng.uniform(1, 3.3, shape[1]), 0)
        clean = np.rot90(clean + lines, rng.integers(2))
    clean = clean + log_uniform(rng, 2, 300 if is_sky else 30)
    brightest = log_uniform(rng, 100, 2e5) / kernel.max()
    for y, x in rng.integers(shape[0] - 1, size=(int(log_uniform(rng, 1, 150 if is_sky else 12)), 2)):
        if is_sky:
            a, b = rng.uniform(size=2) * rng.integers(2)
            clean[y : y + 2, x : x + 2] += (
                brightest * 10 ** rng.uniform(-3, 0) * np.outer([1 - a, a], [1 - b, b])
            )
        else:
            clean[y : y + int(log_uniform(rng, 1, 25)), x : x + int(log_uniform(rng, 1, 25))] = log_uniform(
                rng, 250, 3e4
            )
    actual = kernel
    if rng.uniform() < 0.4:
        actual = kernels.narrowed(mismeasured(kernel, rng), rng.uniform(0.85, 1))
    camera = nlrd.Noise(log_uniform(rng, 0.7, 8), rng.choice([0, log_uniform(rng, 0.1, 3)]) * is_sky)
    observed = nlrd.degrade(filtered(clean, transfer(actual, shape)), None, noise=camera, seed=rng)
    limit = rng.choice([np.inf, np.quantile(observed, rng.uniform(0.98, 1))]) if is_sky else 255
    noise = np.sqrt(camera.variance(np.median(clean)))
    return sound(np.minimum(observed, limit), clean, kernel, noise, solvable=False)


@functools.cache
def font(face, height):
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{face}.ttf"), height)


def lettering(side, rng):
    sheet, height = Image.new("L", (side, side)), int(log_uniform(rng, 8, 44))
    pen = ImageDraw.Draw(sheet)
    pen.fontmode = "1" if rng.uniform() < 0.2 else "L"
    lines = ("".join(rng.choice(LETTERS, rng.integers(2, 14))) for _ in range(rng.choice([1, 1, 2, 3])))
    place = rng.uniform(-0.1, 0.7, 2) * side
    pen.text(place.tolist(), "\n".join(lines), 255, font(rng.choice(FACES), height))
    return np.rot90(np.asarray(sheet) / 255, rng.choice([0, 0, 0, 1]))


def markings(side, rng):
    """Lines, boxes, rings and bars."""
    finer = int(rng.choice([1, 2]))
    sheet = Image.new("L", (finer * side,) * 2)
    pen = ImageDraw.Draw(sheet)
    for _ in range(rng.integers(1, 4)):
        corner, sides = rng.uniform(0, 0.8 * side, 2), np.exp(rng.uniform(1.6, 4.2, 2))
        box, width = (finer * np.r_[corner, corner + sides]).tolist(), finer * int(rng.integers(2, 5))
        kind = rng.integers(4)
        if kind == 0:
            pen.line((finer * rng.uniform(0, side, 4)).tolist(), 255, width)
        elif kind == 1:
            pen.rectangle(box, 255)
        else:
            (pen.rectangle if kind == 2 else pen.ellipse)(
                box, None, 255, width - finer * int(rng.integers(2))
            )
    return np.asarray(sheet.reduce(finer)) / 255


def frame(side, rng):
    """Bars along the sides, the corners that a rotation leaves, or the outside of a round field."""
    y, x = np.indices((side, side)) - side / 2
    kind, turn = rng.uniform(), rng.integers(4) * np.pi / 2
    if kind < 0.2:
        radius = side * rng.uniform(0.4, 2)
        return 1.0 * (np.hypot(y, x + radius - side * rng.uniform(0.1, 0.4)) > radius)
    turn += rng.normal(0, 0.3) * (kind < 0.5)
    along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
    outside = along > side * rng.uniform(-0.05, 0.45)
    second = [0 * along, -along, across][rng.integers(3)]
    return 1.0 * (outside | (second > side * rng.uniform(0.25, 0.45)))


def cover(scene, opacity, paint):
    scene.observed, scene.clean = (x + opacity * (paint - x) for x in (scene.observed, scene.clean))
    scene.outlier = np.maximum(scene.outlier, opacity > 0.04)
    scene.kept = np.maximum(scene.kept, np.where(opacity > 0.04, np.sqrt(opacity.clip(0)), 0))


def draw_on(scene, pictures, rng):
    """Something that was added after the capture."""
    side, kind = len(scene.clean), rng.uniform()
    top = 255 if scene.solvable else np.quantile(scene.observed, 0.99)
    paint = top * rng.choice([0, 1, rng.uniform(), rng.uniform(0, 0.15)])
    opacity = (lettering if kind < 0.45 else markings if kind < 0.65 else frame)(side, rng)
    if kind < 0.45 and rng.uniform() < 0.3:
        cover(scene, ndimage.maximum_filter(opacity, rng.choice([3, 3, 5, 13])), top - paint)
    cover(scene, opacity * (rng.uniform(0.3, 0.9) if kind < 0.65 and rng.uniform() < 0.12 else 1), paint)


def symbols(scene, pictures, rng):
    """Small solid shapes. White ones are much like clipped lamps, but for their glow."""
    side = len(scene.clean)
    sheet = Image.new("L", (side, side))
    for _ in range(rng.integers(1, 4)):
        corner, sides = rng.uniform(0.05, 0.8, 2) * side, np.exp(rng.uniform(0.7, [2.6, 4.3]))
        box = np.r_[corner, corner + rng.permutation(sides)].tolist()
        getattr(ImageDraw.Draw(sheet), "rectangle" if rng.uniform() < 0.75 else "ellipse")(box, 255)
    cover(scene, np.asarray(sheet) / 255, rng.choice([255, 255, 0, rng.uniform(0, 255)]))


def inset(scene, pictures, rng):
    """Another picture, pasted in."""
    side, opacity = len(scene.clean), np.zeros(scene.clean.shape)
    (top, left), (height, width) = rng.integers(-10, side - 20, 2), rng.integers(16, side * 3 // 4, 2)
    opacity[max(top, 0) : top + height, max(left, 0) : left + width] = 1
    cover(scene, opacity, crop(pictures, side, rng).mean(-1))


def in_focus(scene, pictures, rng):
    """A part of the scene that was not blurred, or hardly."""
    shape = scene.clean.shape
    inside = smooth_field(shape, log_uniform(rng, 8, 30), rng) > rng.uniform(-1, 1)
    opacity = ndimage.gaussian_filter(1.0 * inside, log_uniform(rng, 0.3, 4), mode="wrap")
    sharp = filtered(scene.clean, gaussian_response(rng.choice([0, rng.uniform(0, 0.6)]), shape))
    scene.observed = scene.observed + opacity * (sharp - filtered(scene.clean, transfer(scene.kernel, shape)))
    scene.outlier, scene.kept = np.maximum(scene.outlier, opacity > 0.3), np.maximum(scene.kept, opacity)


def spoil(scene, bad, values):
    """A fault of the sensor. One that is lost in the noise is no outlier."""
    shows = bad & (np.abs(values - scene.observed) > 2 * scene.noise)
    scene.observed = np.where(bad, values, scene.observed)
    scene.outlier, scene.kept = np.maximum(scene.outlier, shows), np.where(shows, 0, scene.kept)


def wild_values(scene, rng):
    shape, kind = scene.clean.shape, rng.uniform()
    if kind < 0.3:
        return rng.uniform(0, 255, shape)
    if kind < 0.6:
        return rng.choice([[0, 255], [0, 0], [255, 255]][rng.integers(3)], shape)
    excess = scene.noise * np.exp(rng.uniform(1.8, rng.uniform(3, 10), shape))
    return scene.observed + excess * rng.choice([1, 1, 1, rng.choice([-1, 1])])


def impulses(scene, pictures, rng):
    bad = rng.uniform(size=scene.clean.shape) < log_uniform(rng, 2e-4, 0.1)
    if rng.uniform() < 0.15 and bad.mean() < 0.005:
        bad = ndimage.maximum_filter(bad, rng.integers(1, 4, 2))
    spoil(scene, bad, wild_values(scene, rng))


def lines(scene, pictures, rng):
    """Dead, hot or biased rows and columns."""
    side, is_row = len(scene.clean), rng.uniform() < 0.5
    for _ in range(rng.choice([1, 1, 2, 4])):
        bad, place = np.zeros((side, side), bool), rng.integers(side)
        bad[rng.choice([0, rng.integers(side - 20)]) :, place : place + rng.choice([1, 1, 1, 1, 2])] = True
        bias = scene.noise * log_uniform(rng, 2.5, 60) * rng.choice([-1, 1])
        values = [0, 255, scene.observed + bias, scene.observed * rng.uniform(0.4, 1.5)][rng.integers(4)]
        spoil(scene, np.rot90(bad, is_row + 2 * rng.integers(2)), values + np.zeros((side, side)))


def cosmic_rays(scene, pictures, rng):
    """Short and uneven tracks, whose charge may have spread."""
    side = len(scene.clean)
    charge = np.zeros((side, side))
    for _ in range(rng.integers(1, 7)):
        length = int(log_uniform(rng, 2, 40))
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, rng.choice([0, 0.15]), length))
        path = complex(*rng.uniform(0, side, 2)) + np.cumsum(0.6 * np.exp(1j * heading))
        energy = scene.noise * log_uniform(rng, 10, 1500) * rng.lognormal(0, 0.5, length)
        for offset in [0, 1, 1j][: rng.choice([1, 1, 2, 3])]:
            places = tuple(x.astype(int) % side for x in ((path + offset).real, (path + offset).imag))
            np.add.at(charge, places, energy * rng.lognormal(0, 0.4, length))
    charge = ndimage.gaussian_filter(charge, rng.uniform(0, 0.45), mode="wrap")
    spoil(scene, charge > 0, scene.observed + charge)


def exacting(picture, rng):
    """Strong contrast and little noise, under which a kernel's flaws or a camera's processing stand out."""
    clean, kernel = np.rot90(picture @ rng.dirichlet(np.ones(3)), rng.integers(4)), some_blur(rng)
    low, high = np.quantile(clean, [0.01, 0.99])
    clean = (clean - low) * rng.uniform(150, 245) / max(high - low, 60) + 5
    kernel = (
        kernels.trimmed(kernels.shake(2 * int(rng.integers(5, 15)) + 1, seed=rng))
        if rng.uniform() < 0.3
        else kernel
    )
    kernel, actual = captures.stated_wrongly(kernel, rng) if rng.uniform() < 0.5 else (kernel, kernel)
    gamma, noise = rng.choice([1, 1, rng.uniform(1.4, 2.6)]), log_uniform(rng, 0.4, 3)
    light, has_highlights = clean.clip(0, 255) ** gamma, rng.uniform() < 0.2
    for y, x in rng.integers(len(clean) - 1, size=(has_highlights * rng.integers(1, 6), 2)):
        light[y : y + rng.integers(1, 8), x : x + rng.integers(1, 8)] = 255**gamma * log_uniform(
            rng, 1.5, 60 / gamma**2
        )
    blurred = filtered(light, transfer(actual, clean.shape)).clip(0) ** (1 / gamma)
    observed = np.round(rng.normal(blurred, noise)).clip(0, 255)
    if rng.uniform() < 0.4:
        observed = captures.compressed(np.stack([observed] * 3), rng.uniform(60, 95), rng)[0]
    misfit = (observed - filtered(light ** (1 / gamma), transfer(kernel, clean.shape)))[blurred < 255]
    level = np.hypot(noise, 0.6 * np.std(misfit)) if not has_highlights else noise
    return sound(observed, light ** (1 / gamma), kernel, level, solvable=not has_highlights)


def star_field(picture, rng):
    """Stars of any brightness on a plain sky. Under a thin or a tiny blur they are much like cosmic rays."""
    shape, kind = picture.shape[:2], rng.uniform()
    kernel = some_blur(rng) if kind < 0.55 else kernels.gaussian(log_uniform(rng, 0.45, 1.6))
    if kind < 0.15:
        kernel = kernels.motion(
            rng.uniform(3, 16), rng.choice([0, 45, 90]) + rng.choice([0, rng.normal(0, 5)])
        )
    clean, count = np.full(shape, log_uniform(rng, 5, 2000)), int(log_uniform(rng, 4, 60))
    clean[*rng.integers(shape[0], size=(2, count))] += 10 ** rng.uniform(1.5, rng.uniform(4, 7), count)
    clean = ndimage.shift(clean, rng.uniform(size=2) * rng.integers(2), order=1, mode="grid-wrap")
    camera = nlrd.Noise(log_uniform(rng, 1, 10), rng.choice([0, 1, log_uniform(rng, 0.2, 4)]))
    observed = nlrd.degrade(filtered(clean, transfer(kernel, shape)), None, noise=camera, seed=rng)
    limit = rng.choice([np.inf, clean.min() + log_uniform(rng, 1e3, 6e4)])
    return sound(
        np.minimum(observed, limit), clean, kernel, np.sqrt(camera.variance(clean.min())), solvable=False
    )


def light_trails(picture, rng):
    """Small lamps in a shaken night scene. They clip along the path, which is often stated too softly."""
    shape, actual = picture.shape[:2], kernels.shake(2 * int(rng.integers(4, 14)) + 1, seed=rng)
    softened = ndimage.gaussian_filter(np.pad(actual, 3), rng.uniform(0, 1.1))
    kernel = kernels.trimmed(mismeasured(softened, rng) if rng.uniform() < 0.3 else softened)
    clean, noise = picture.mean(-1) * rng.uniform(0.1, 0.8), log_uniform(rng, 0.7, 5)
    for y, x in rng.integers(shape[0] - 1, size=(rng.integers(1, 8), 2)):
        clean[y : y + rng.integers(1, 4), x : x + rng.integers(1, 4)] = log_uniform(rng, 800, 4e4)
    observed = rng.normal(filtered(clean, transfer(actual, shape)), noise).round().clip(0, 255)
    return sound(observed, clean, kernel, noise, solvable=False)


def overexposed(picture, rng):
    """Wide areas that clip to white or to black, which are no frame."""
    gray, kernel, noise = picture.mean(-1), some_blur(rng), log_uniform(rng, 0.7, 5)
    low, high = np.quantile(gray, [rng.uniform(0, 0.4), rng.uniform(0.6, 1)])
    clean = (gray - low) * 255 / max(high - low, 50)
    observed = rng.normal(filtered(clean, transfer(kernel, gray.shape)), noise).clip(0, 255)
    return sound(observed, clean, kernel, noise, solvable=False)


class Mixture(NamedTuple):
    """The chances: of each subject, that it is open to faults at all, of each fault, and of a wide gap."""

    subjects: dict
    exposure: float
    faults: dict
    gaps: float = 0.0


# In the order in which they befall a picture, with the chance of each.
FAULTS = {in_focus: 0.2, impulses: 0.27, lines: 0.22, cosmic_rays: 0.14, inset: 0.1, draw_on: 0.45}
MANY_FAULTS = Mixture(
    {photograph: 0.42, misdescribed: 0.12, lights: 0.28, exacting: 0.1, counted: 0.08},
    0.8,
    FAULTS | {symbols: 0.12},
)
FEW_FAULTS = Mixture(
    {photograph: 0.22, misdescribed: 0.15, lights: 0.2, exacting: 0.26, counted: 0.06, uneven_focus: 0.11},
    0.55,
    FAULTS | {symbols: 0.25},
)


HARD_CASES = Mixture(
    {photograph: 0.15, misdescribed: 0.11, lights: 0.07, exacting: 0.11, counted: 0.04, uneven_focus: 0.07}
    | {star_field: 0.16, overexposed: 0.04, grainy: 0.08, compressed: 0.08, light_trails: 0.09},
    0.6,
    FAULTS | {in_focus: 0.35, cosmic_rays: 0.25, symbols: 0.2},
    gaps=0.3,
)


def crop(pictures, side, rng):
    picture = pictures[rng.integers(len(pictures))]
    top, left = (rng.integers(n - side + 1) for n in picture.shape[:2])
    return picture[top : top + side, left : left + side]


def random_scene(pictures, side, mixture, rng):
    """A scene, and where it is observed."""
    scene = rng.choice(list(mixture.subjects), p=list(mixture.subjects.values()))(
        crop(pictures, side, rng), rng
    )
    if rng.uniform() < mixture.exposure:
        for fault, chance in mixture.faults.items():
            if rng.uniform() < chance and (scene.solvable or fault not in (in_focus, inset)):
                fault(scene, pictures, rng)
    if scene.observed.min() > -20 and scene.observed.max() < 275 and rng.uniform() < 0.22:
        before = scene.observed.clip(0, 255)
        scene.observed = captures.compressed(np.stack([before] * 3), rng.uniform(70, 98), rng)[0]
        scene.noise = float(np.hypot(0.8 * scene.noise, 0.6 * np.std(scene.observed - before)))
    is_open = rng.uniform() < 0.5
    observed = open_mask((side, side), scene.kernel, rng) if is_open else np.ones((side, side), bool)
    if mixture.gaps and rng.uniform() < mixture.gaps:
        # A small picture lies in the corner of a much larger grid.
        observed[rng.integers(side * 2 // 5, side) :] = observed[:, rng.integers(side * 2 // 5, side) :] = (
            False
        )
    return scene, observed
