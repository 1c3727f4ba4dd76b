"""A point spread function from the stars or beads of a frame or a stack."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from nlrd_jax._estimate.noise.estimator import estimate
from nlrd_jax._estimate.points.sources import MARGIN, Source, find_sources
from nlrd_jax._numerics.shapes import Plane, Psf, Shape

# The root mean square by which two points may differ beyond their noise, as a share of their own.
_ALIKE, _MOST_SCATTER = 0.17, 0.3
# So many points average their faint neighbours away.
_MANY = 30


class Measured(NamedTuple):
    """Kernels, the points that made them, and how far those differ from them beyond their noise."""

    kernels: np.ndarray
    places: Float[np.ndarray, "points axes"]
    scatter: float


def _aligned(source: Source) -> Plane:
    moved = ndimage.shift(source.box, -source.offset, order=5, mode="nearest")
    return moved[(slice(MARGIN, -MARGIN),) * moved.ndim]


def _consensus(boxes: np.ndarray, clutter: np.ndarray, tolerance: float) -> np.ndarray:
    """The sources that are points: many, clear of their surroundings, alike, and more compact than the rest.

    Galaxies, pairs and cosmic rays each have a shape of their own, and all but the rays are wider.
    """
    # Smoothing keeps noise and coarse pixels from setting like points apart.
    flat = ndimage.gaussian_filter(boxes, 0.7, axes=range(1, boxes.ndim)).reshape(len(boxes), -1)
    sizes = np.linalg.norm(flat, axis=1) + 1e-30
    shapes, doubt = (
        flat / sizes[:, None],
        0.4 ** (boxes.ndim / 2) * clutter * math.sqrt(flat.shape[1]) / sizes,
    )
    chance = np.minimum(doubt, 0.3) ** 2
    alike = 2 - 2 * shapes @ shapes.T < tolerance**2 + chance + chance[:, None]
    # A vote for oneself counts for little.
    votes = (alike - 0.9 * np.eye(len(alike))) @ (1 / np.hypot(doubt, 0.03))
    compactness = 1 / np.abs(shapes).sum(1) ** 2
    return alike[np.argmax(compactness * (votes / np.hypot(doubt, 0.1) ** 2) ** 0.4)]


def _blended(boxes: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The kernels whose blends fit the boxes best. One with few points near it stays near the mean."""
    mean, flat = np.average(boxes, 0, weights), boxes.reshape(len(boxes), -1)
    normal = (shares.T * weights) @ shares + 0.01 * np.median(weights) * np.eye(shares.shape[1])
    return mean + np.linalg.solve(normal, (shares.T * weights) @ (flat - mean.ravel())).reshape(
        -1, *mean.shape
    )


def _without_companions(shapes: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Points of unit flux, less any light in their wings that the others lack. `errors` is each one's noise.

    Among few points a faint neighbour is not averaged away, and would dig a hole beside every star.
    """
    if np.count_nonzero(weights) < 2:
        return shapes
    axes, cleaned = range(1, shapes.ndim), shapes.copy()
    soft, share = (
        ndimage.gaussian_filter(shapes, 1.0, axes=axes),
        (2 * math.sqrt(math.pi)) ** (-len(axes) / 2),
    )
    for index in np.flatnonzero(weights):
        others = np.where(np.arange(len(weights)) == index, 0, weights)
        usual, error = np.average(soft, 0, others), np.linalg.norm(others * errors) / others.sum()
        is_extra = soft[index] > 1.5 * usual.clip(0) + 3 * share * math.hypot(error, errors[index])
        is_extra = ndimage.binary_dilation(is_extra, iterations=2) & (usual < 0.1 * usual.max())
        cleaned[index] = np.where(
            is_extra, np.minimum(np.average(shapes, 0, others), shapes[index]), shapes[index]
        )
    return cleaned


def _tidied(kernel: Psf, noise: float) -> Psf:
    """Smooth the wings where noise outweighs them."""
    smooth, wide = (ndimage.gaussian_filter(kernel, width, mode="nearest") for width in (0.8, 1.5))
    shows = wide > 3 * noise / (2 * math.sqrt(math.pi) * 1.5) ** (kernel.ndim / 2)
    labels = ndimage.label(shows | (smooth > 2 * noise))[0]
    is_joined = labels == labels.flat[np.argmax(smooth)]
    kernel = np.maximum(np.where(smooth > 2 * noise, kernel, is_joined * smooth), 0)
    return kernel / kernel.sum()


def _fitted(box: Plane, model: Psf) -> tuple[float, np.ndarray, float]:
    """The flux of a point, how far it lies from the model, and the sum of the squares that remain."""
    basis = np.reshape([model, *np.gradient(model)], (model.ndim + 1, -1)).T
    flux, *moves = fit = np.linalg.lstsq(basis, box.ravel(), rcond=None)[0]
    flux = max(flux, 1e-6 * np.abs(box).max(), 1e-30)
    return flux, np.clip(np.array(moves) / flux, -1, 1), float(np.sum((box.ravel() - basis @ fit) ** 2))


def _check(found: Measured, error: float) -> None:
    mean = found.kernels.mean(0)
    sides = [np.take(mean, [0, -1], axis).max() for axis in (-2, -1)]
    if not found.scatter < _MOST_SCATTER:
        cause = f"the points differ by {found.scatter:.0%}, so they are no one PSF; choose some of them"
    elif not error < 0.15 * mean.max():
        cause = "the points are too faint to show the PSF; use a frame with brighter ones"
    elif max(sides) > 0.4 * mean.max() and min(mean.shape[-2:]) > 5:
        cause = (
            f"the sources do not fit within {mean.shape[-1]} pixels; give a larger size if they are points"
        )
    else:
        return
    raise ValueError(cause)


def _background_noise(image: Plane) -> float:
    """The standard deviation of a pixel between the points."""
    low, high = np.nanmin(image), np.nanmax(image)
    scaled = (image - low) / (high - low)
    return max(float((high - low) * estimate([scaled]).noise.variance(np.nanmedian(scaled)) ** 0.5), 1e-30)


def share_inside(image: Plane, places: np.ndarray, shape: Shape) -> float:
    """The share of a point's light, in the planes of a kernel, that its rows and columns hold.

    The median of the points' surroundings leaves their neighbours out. It is 1 if noise hides the rest.
    """
    reach = [n // 2 for n in shape[:-2]] + [2 * n for n in shape[-2:]]
    inner: Any = np.s_[
        ..., *(slice(r - n // 2, r + (n + 1) // 2) for r, n in zip(reach[-2:], shape[-2:], strict=True))
    ]
    stamps = np.full((len(places[:_MANY]), *(2 * r + 1 for r in reach)), np.nan)
    for stamp, place in zip(stamps, np.rint(places).astype(int), strict=False):
        part = image[*(slice(max(x - r, 0), x + r + 1) for x, r in zip(place, reach, strict=True))]
        starts = np.maximum(reach - place, 0)
        stamp[*(slice(a, a + n) for a, n in zip(starts, part.shape, strict=True))] = part
    radii = np.hypot(*np.ogrid[*(slice(-r, r + 1) for r in reach[-2:])])
    is_far = (
        radii > 0.9 * radii[np.isfinite(stamps).any(tuple(range(stamps.ndim - 2)))].max(initial=0) / 2**0.5
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # for planes beyond the stack
        stamps -= np.nanmedian(stamps[..., is_far], -1)[..., None, None]
        fluxes = np.nansum(stamps[inner], tuple(range(1, stamps.ndim)), keepdims=True)
        typical = np.nanquantile(stamps / fluxes, 0.5, 0, method="lower" if len(stamps) == 2 else "linear")
        outside = np.nansum(typical[..., ~is_far]) - np.nansum(typical[inner])
        # The ground is uncertain by about the scatter of its smoothed values.
        error = np.nanstd(ndimage.uniform_filter(np.nan_to_num(typical), 5)[..., is_far])
    return 1 / (1 + outside) if outside > error * typical[..., ~is_far].size else 1.0


def measure(
    image: Plane, shape: Shape, blend: Callable[[np.ndarray], np.ndarray], given: np.ndarray | None = None
) -> Measured:
    """Kernels of an odd shape. `blend` gives their shares at some places."""
    sources = find_sources(image, shape, given)
    shares = blend(np.array([source.place for source in sources]))
    noise = _background_noise(image)
    boxes, clutter = np.array(list(map(_aligned, sources))), np.maximum([x.clutter for x in sources], noise)
    axes, varies = tuple(range(1, boxes.ndim)), shares.shape[1] > 1
    chosen = (
        np.ones(len(boxes), bool) if given is not None else _consensus(boxes, clutter, _ALIKE * (1 + varies))
    )
    fluxes = np.maximum(boxes.sum(axes), boxes.max(axes)).clip(1e-30)
    models = np.average(
        boxes / np.expand_dims(fluxes, axes), 0, chosen * np.minimum(fluxes / clutter, 1e3) ** 2
    )
    models = models[None].repeat(len(boxes), 0)
    for _ in range(4):
        fluxes, moves, squares = map(np.array, zip(*map(_fitted, boxes, models), strict=True))
        sources = [x._replace(offset=x.offset - move) for x, move in zip(sources, moves, strict=True)]
        boxes = np.array(list(map(_aligned, sources)))
        energies, chance = fluxes**2 * np.sum(models**2, axes), boxes[0].size * noise**2
        # Against what the noise, and a few percent of error in the shape, would leave.
        misfits = squares / (chance + 0.05**2 * energies)
        alike = (chosen | varies) & (
            (misfits <= max(3 * np.median(misfits[chosen]), 1.5)) | (given is not None)
        )
        weights = alike / (clutter**2 / fluxes**2 + (0.002 * models.max()) ** 2)
        shapes = boxes / np.expand_dims(fluxes, axes)
        is_few = not varies and np.count_nonzero(alike) < _MANY
        found = _blended(
            _without_companions(shapes, noise / fluxes, weights) if is_few else shapes, weights, shares
        )
        found /= found.sum(axes, keepdims=True)
        models = np.tensordot(shares, found, 1)
    error = math.sqrt(len(found) / np.sum(alike * fluxes**2)) * noise
    # The kernel was made from these points, and so fits them better than it would fit others.
    scatter = np.average(
        np.maximum(squares - chance, 0) / energies, weights=alike / (0.01 + chance / energies)
    )
    scatter /= max(1 - np.sum(weights**2) / np.sum(weights) ** 2, 0.2)
    places = np.array([x.place + x.offset for x in sources])[alike]
    _check(measured := Measured(found, places, math.sqrt(scatter)), error)
    return measured._replace(kernels=np.array([_tidied(kernel, error) for kernel in found]))
