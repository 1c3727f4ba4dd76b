"""A point spread function from the stars or beads of a frame or a stack."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import ndimage

from nlrd_jax._numerics.shapes import Plane, Psf, Shape

_MOST = 300
# A point stands this many times the noise above the background, once both are smoothed.
_DETECTED, _USABLE = 5.0, 12.0
# A neighbour with more than this share of a point's height spoils it.
_CROWDING = 0.04
_MARGIN = 3


class Point(NamedTuple):
    """A box with a margin around a point, without its background, and how far the point is off its centre."""

    place: np.ndarray
    box: Plane
    offset: np.ndarray


def _around(image: Plane, place: np.ndarray, reach: np.ndarray) -> Plane:
    return image[tuple(slice(max(p - r, 0), p + r + 1) for p, r in zip(place, reach, strict=True))]


def _spread(values: np.ndarray) -> float:
    """A standard deviation that the points themselves do not inflate."""
    values = values.ravel()[:: values.size // 200_000 | 1]
    low, middle = np.quantile(values, [0.1, 0.5])
    return float(middle - low) / 1.28


def _peaks(image: Plane, shape: Shape) -> tuple[np.ndarray, np.ndarray, float]:
    """The places and heights of all that looks like a point, brightest first, and their noise."""
    smooth = ndimage.gaussian_filter(image, 1.0)
    raised = smooth - ndimage.uniform_filter(ndimage.grey_opening(smooth, shape), shape)
    raised -= np.median(raised.ravel()[:: raised.size // 200_000 | 1])
    noise = max(_spread(raised), 1e-4 * raised.max())
    tops, count = ndimage.label((smooth == ndimage.maximum_filter(smooth, 5)) & (raised > _DETECTED * noise))
    places = np.array([[span.start for span in top] for top in ndimage.find_objects(tops)], int)
    places = places.reshape(count, image.ndim)
    order = np.argsort(-raised[tuple(places.T)], kind="stable")
    return places[order], raised[tuple(places[order].T)], noise


def _isolated(image: Plane, shape: Shape) -> list[Point]:
    """The points that are whole, alone and not clipped."""
    known, reach = np.isfinite(image), np.array(shape) // 2
    filled = np.where(known, image, np.median(image[known])).astype(np.float32)
    places, heights, noise = _peaks(filled, shape)
    top = np.max(image[known])
    clips = np.count_nonzero(image == top) > 1 or math.log2(abs(top) + 1) % 2 == 0
    points, dropped, tree = (
        [],
        {"clipped": 0, "crowded": 0, "cut off": 0},
        scipy.spatial.KDTree(places / (reach + 2)),
    )
    for index in np.flatnonzero(heights > _USABLE * noise)[: 5 * _MOST]:
        place, box = places[index], _around(image, places[index], reach)
        neighbours = [
            other for other in tree.query_ball_point(place / (reach + 2), 1, np.inf) if other != index
        ]
        if box.shape != tuple(2 * reach + 1) or not np.isfinite(box).all():
            dropped["cut off"] += 1
        elif (clips and box.max() == top) or np.count_nonzero(box == box.max()) > 3:
            dropped["clipped"] += 1
        elif neighbours and heights[neighbours].max() > _CROWDING * heights[index]:
            dropped["crowded"] += 1
        else:
            box = filled[
                np.ix_(
                    *(
                        (p + np.arange(-r, r + 1)).clip(0, n - 1)
                        for p, r, n in zip(place, reach + _MARGIN, image.shape, strict=True)
                    )
                )
            ]
            box = box - _sky(_around(filled, place, 2 * reach + 4))
            points.append(Point(place, box.astype(float), _centroid(box)))
    if not points:
        causes = ", ".join(f"{count} {cause}" for cause, count in dropped.items() if count)
        raise ValueError(
            f"found no star or bead to measure ({causes or 'none stands out from the noise'}); use a frame "
            "with bright, separate points that do not clip, or a smaller size"
        )
    return points[:_MOST]


def _sky(values: Plane) -> float:
    """The mean of the outer shell, without its outliers. A median would stick to whole counts."""
    shell = np.ones(values.shape, bool)
    shell[(slice(4, -4),) * values.ndim] = False
    values = values[shell]
    return float(np.mean(values[np.abs(values - np.median(values)) <= 3.5 * _spread(values) + 1e-12]))


def _centroid(box: Plane) -> np.ndarray:
    core = np.maximum(box - 0.2 * box.max(), 0) if box.max() > 0 else np.ones_like(box)
    return np.array(ndimage.center_of_mass(core)) - np.array(box.shape) // 2


def _aligned(point: Point) -> Plane:
    moved = ndimage.shift(point.box, -point.offset, order=5, mode="nearest")
    return moved[(slice(_MARGIN, -_MARGIN),) * moved.ndim]


def _blended(boxes: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The kernels whose blends fit the boxes best. One with few points near it stays near the mean."""
    mean, flat = np.average(boxes, 0, weights), boxes.reshape(len(boxes), -1)
    normal = (shares.T * weights) @ shares + 0.01 * np.median(weights) * np.eye(shares.shape[1])
    return mean + np.linalg.solve(normal, (shares.T * weights) @ (flat - mean.ravel())).reshape(
        -1, *mean.shape
    )


def _tidied(kernel: Psf, noise: float) -> Psf:
    """Smooth the wings where noise outweighs them."""
    smooth = ndimage.gaussian_filter(kernel, 0.8, mode="nearest")
    kernel = np.maximum(np.where(smooth > 2 * noise, kernel, np.where(smooth > noise / 4, smooth, 0)), 0)
    return kernel / kernel.sum()


def measure(image: Plane, shape: Shape, blend: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, int]:
    """Kernels of an odd shape, and how many points made them. `blend` gives their shares at some places."""
    points = _isolated(image, shape)
    shares = blend(np.array([point.place for point in points]))
    noise = max(_spread(np.concatenate([np.diff(p.box).ravel() for p in points])) / 2**0.5, 1e-30)
    boxes = np.array(list(map(_aligned, points)))
    axes = tuple(range(1, boxes.ndim))
    fluxes = np.maximum(boxes.sum(axes), boxes.max(axes))
    models = np.median(boxes / np.expand_dims(fluxes, axes), 0)[None].repeat(len(boxes), 0)
    for _ in range(4):
        misfits = np.zeros(len(points))
        for index, (box, model) in enumerate(zip(boxes, models, strict=True)):
            basis = np.reshape([model, *np.reshape(np.gradient(model), (-1, *shape))], (len(shape) + 1, -1)).T
            flux, *moves = fit = np.linalg.lstsq(basis, box.ravel(), rcond=None)[0]
            fluxes[index] = flux = max(flux, 1e-3 * noise)
            points[index] = points[index]._replace(
                offset=points[index].offset - np.clip(np.array(moves) / flux, -1, 1)
            )
            # Against what the noise, and a few percent of error in the shape, would leave.
            expected = box.size * noise**2 + (0.05 * flux) ** 2 * np.sum(model**2)
            misfits[index] = np.sum((box.ravel() - basis @ fit) ** 2) / expected
        # Galaxies, pairs and cosmic rays have another shape than most.
        alike = misfits < max(3 * np.median(misfits), 1.5)
        weights = alike / (noise**2 / fluxes**2 + (0.002 * models.max()) ** 2)
        boxes = np.array(list(map(_aligned, points)))
        found = _blended(boxes / np.expand_dims(fluxes, axes), weights, shares)
        found /= found.sum(axes, keepdims=True)
        models = np.tensordot(shares, found, 1)
    error = math.sqrt(len(found) / np.sum(alike * fluxes**2)) * noise
    return np.array([_tidied(kernel, error) for kernel in found]), int(alike.sum())
