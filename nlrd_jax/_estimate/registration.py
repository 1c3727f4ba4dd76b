"""Registering two images of one scene to a fraction of a pixel, in 1 to 3 dimensions. NaN is unobserved.

Cross-correlation gives the shift in whole pixels. Gauss-Newton iterations refine it from coarse to fine on a
pyramid of band-passed images (Lucas and Kanade 1981), once as a shift and once as an affine map of the last
two axes. The simplest map that the data supports is chosen.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage

from nlrd_jax._numerics.gaps import without_gaps
from nlrd_jax._numerics.shapes import Plane, Shape, Window

Points = Float[np.ndarray, "axes points"]

# Nothing is taken to move along an axis of fewer pixels, and one of under four times as many is not halved.
_SHORTEST = 12
_POINTS, _SEARCHED_PIXELS = 30_000, 1024**2
# A richer map must move pixels this far, and lower the χ² by this much.
_LEAST_MOVE, SIGNIFICANT = 0.1, 25.0
# Images show one scene if they correlate this well, or this many standard deviations better than by chance.
_ALIKE, _BEYOND_CHANCE = 0.85, 7.5


class Transform(NamedTuple):
    """The pixel `x` of the fixed image lies at `matrix @ x + offset` in the moving one."""

    matrix: Float[np.ndarray, "axes axes"]
    offset: Float[np.ndarray, " axes"]

    @classmethod
    def identity(cls, ndim: int) -> "Transform":
        return cls(np.eye(ndim), np.zeros(ndim))

    @property
    def is_shift(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.offset)))

    @property
    def is_identity(self) -> bool:
        return self.is_shift and not self.offset.any()

    def moves(self, points: Points) -> Points:
        """How far each point is displaced."""
        return self.matrix @ points + self.offset[:, None] - points

    def scaled(self, factors: np.ndarray | float) -> "Transform":
        """The same map on a grid with this many times the pixels. The last two axes share one factor."""
        return Transform(self.matrix, self.offset * factors)

    def inverse(self) -> "Transform":
        matrix = np.linalg.inv(self.matrix)
        return Transform(matrix, -matrix @ self.offset)

    def shift(self, shape: Shape) -> np.ndarray:
        """How far the middle of an image of this shape is displaced."""
        return self.moves((np.array(shape)[:, None] - 1) / 2)[:, 0]

    @property
    def angle(self) -> float:
        """The rotation of the last two axes, in degrees."""
        (a, b), (c, d) = np.eye(2) if self.is_shift else self.matrix[-2:, -2:]
        return math.degrees(math.atan2(c - b, a + d))

    def describe(self, shape: Shape) -> str:
        """The shift of the middle, and any rotation and magnification, in words."""
        text = f"shifted by ({', '.join(f'{x:+.2f}' for x in self.shift(shape))}) pixels"
        if self.is_shift:
            return text
        zoom = math.sqrt(abs(np.linalg.det(self.matrix[-2:, -2:])))
        return f"{text}, rotated by {self.angle:+.2f} degrees and magnified {zoom:.4f} times"


class Registration(NamedTuple):
    """The map between two images, and whether they show the same scene at all."""

    transform: Transform
    is_same_scene: bool


def _local_mean(image: Plane, width: float) -> Plane:
    seen = np.isfinite(image)
    if seen.all():
        return ndimage.gaussian_filter(image, width)
    total, weight = (ndimage.gaussian_filter(x, width) for x in (np.where(seen, image, 0), 1.0 * seen))
    return total / np.where(weight > 0, weight, np.nan)


def smoothed(image: Plane, width: float) -> Plane:
    """A Gaussian filter that ignores gaps, which stay gaps."""
    return _local_mean(image, width) + 0 * image


def bridged(image: Plane) -> Plane:
    """The image without its scattered gaps, which would spoil every neighbourhood. Wide gaps remain."""
    gaps = np.isnan(image)
    if not gaps.any():
        return image
    is_wide = ndimage.maximum_filter(ndimage.minimum_filter(gaps, 5), 5)
    return np.where(gaps & ~is_wide, _local_mean(image, 0.8), image)


def source_window(transform: Transform, window: Window, shape: Shape) -> Window:
    """The part of the moving image that `resampled` needs for a window of the fixed one."""
    corners = np.array(np.meshgrid(*([span.start, span.stop - 1] for span in window))).reshape(len(shape), -1)
    reached = corners + transform.moves(corners)
    starts = np.clip(np.floor(reached.min(1)) - _SHORTEST, 0, np.array(shape) - 1)
    stops = np.clip(np.ceil(reached.max(1)) + _SHORTEST, starts + 1, shape)
    return tuple(slice(int(a), int(b)) for a, b in zip(starts, stops, strict=True))


def resampled(
    moving: Plane, transform: Transform, window: Window, source: Window | None = None, order: int = 5
) -> Plane:
    """The moving image, or this `source` window of it, on a window of the fixed image's grid."""
    offset = transform.matrix @ [span.start for span in window] + transform.offset
    offset -= [span.start for span in source] if source else 0
    shape, gaps = tuple(span.stop - span.start for span in window), np.isnan(moving)
    values = ndimage.affine_transform(
        without_gaps(moving), transform.matrix, offset, shape, order=order, mode="mirror"
    )
    missing = ndimage.affine_transform(
        1.0 * gaps, transform.matrix, offset, shape, order=min(order, 1), mode="grid-constant", cval=1
    )
    return np.where(missing > 0.25, np.nan, values)


def _detail(fine: Plane) -> Plane:
    """A smoothed image less its shading, with unit variance. Clipping keeps a few pixels from deciding."""
    detail = fine - smoothed(fine, 3)
    for _ in range(2):
        spread = math.sqrt(np.nanmean(detail**2)) if np.isfinite(detail).any() else 0
        detail = (detail / (spread or 1)).clip(-4, 4)
    return detail


class _Level:
    """One level of the pyramid, whose pixels are `factors` of the image's."""

    def __init__(self, fixed: Plane, moving: Plane, factors: np.ndarray) -> None:
        self.fixed, self.moving, self.factors = _detail(fixed), _detail(moving), factors
        self.free = np.array(fixed.shape) >= _SHORTEST
        self.known = ndimage.minimum_filter(np.isfinite(moving), np.where(self.free, 5, 1), mode="constant")
        places = np.flatnonzero(np.isfinite(fixed))
        # A Gaussian of one pixel leaves one independent value in √(4π) along each axis.
        self.independent = len(places) / (4 * np.pi) ** (fixed.ndim / 2)
        if len(places) > _POINTS:
            # Detail says where the image lies, and in a sparse scene few pixels have any.
            energy = ndimage.uniform_filter(np.nan_to_num(self.fixed) ** 2, 9).flat[places]
            ranks = energy * np.random.default_rng(0).random(len(places))
            places = np.sort(places[np.argpartition(ranks, -_POINTS)[-_POINTS:]])
            self.independent = min(self.independent, _POINTS / 2)
        self.points = np.array(np.unravel_index(places, fixed.shape), float)
        self.values = self.fixed.flat[places]
        self.spline = ndimage.spline_filter(np.nan_to_num(self.moving))
        self.slopes = [
            np.gradient(np.nan_to_num(self.moving), axis=axis) for axis in np.flatnonzero(self.free)
        ]

    def _sampled(self, transform: Transform) -> tuple[np.ndarray, Points, np.ndarray]:
        """Which points both images hold, where they lie in the moving one, and its values there."""
        places = self.points + transform.scaled(1 / self.factors).moves(self.points)
        shared = ndimage.map_coordinates(self.known, places, order=0)
        places = places[:, shared]
        return shared, places, ndimage.map_coordinates(self.spline, places, prefilter=False, mode="mirror")

    def correlation(self, transform: Transform) -> float:
        """That of the images' detail. It is 0 if they hardly overlap."""
        shared, _, moved = self._sampled(transform)
        size = np.linalg.norm(moved) * np.linalg.norm(self.values[shared])
        return float(moved @ self.values[shared] / size) if size and shared.mean() > 0.1 else 0.0

    def beyond_chance(self, transform: Transform) -> float:
        """The correlation, in standard deviations of that between unrelated images with these spectra."""
        whole = tuple(map(slice, [0] * self.fixed.ndim, self.fixed.shape))
        moved = resampled(self.moving, transform.scaled(1 / self.factors), whole, order=1)
        shared = np.isfinite(self.fixed + moved)
        a, b = (np.where(shared, x, 0) for x in (self.fixed, moved))
        by_lag = fft.irfftn(fft.rfftn(a) * fft.rfftn(b).conj(), a.shape)
        return float(by_lag.flat[0] * math.sqrt(shared.mean()) / (by_lag.std() or 1))

    def peak(self) -> Transform:
        """The shift, in whole pixels of this level, at which the images correlate best."""
        from skimage.registration import phase_cross_correlation  # slow to load

        images = [np.nan_to_num(x) for x in (self.moving, self.fixed)]
        shift = phase_cross_correlation(*images, normalization=None)[0] if all(map(np.any, images)) else 0
        return Transform(np.eye(len(self.factors)), shift * self.factors * self.free)

    def refined(self, transform: Transform, is_affine: bool) -> Transform:
        """Minimise `‖fixed - gain · moving(transform(x))‖²`."""
        ndim, count = len(self.factors), len(self.slopes)
        middle = (np.array(self.fixed.shape) - 1) / 2
        for _ in range(12):
            shared, places, moved = self._sampled(transform)
            if not moved.any():
                break
            columns = [ndimage.map_coordinates(slope, places, order=1) for slope in self.slopes]
            arms = self.points[-2:, shared] - middle[-2:, None]
            columns += [slope * arm for slope in columns[-2:] for arm in arms] if is_affine else []
            *change, gain = np.linalg.lstsq(np.array([*columns, moved]).T, self.values[shared], 1e-6)[0]
            step = Transform(np.zeros((ndim, ndim)), np.zeros(ndim))
            step.offset[self.free] = change[:count]
            if is_affine:
                step.matrix[-2:, -2:] = np.reshape(change[count:], (2, 2))
            length = np.abs(step.offset).max() + np.abs(step.matrix @ middle).max()
            # The linearisation holds for about a pixel.
            share = 1 / max(gain, length, 1e-9)
            transform = Transform(
                transform.matrix + share * step.matrix,
                transform.offset + share * (step.offset - step.matrix @ middle) * self.factors,
            )
            if share * length < 0.005:
                break
        return transform

    def prefers(self, richer: Transform, simpler: Transform, least_move: float, least_share: float) -> bool:
        """Whether a map differs from a simpler one, and explains this share of what that leaves."""
        points = self.points * self.factors[:, None]
        move = np.sqrt(np.mean(np.sum((richer.moves(points) - simpler.moves(points)) ** 2, 0)))
        new, old = (1 - max(self.correlation(x), 0) ** 2 for x in (richer, simpler))
        return move > least_move and old - new > new * max(SIGNIFICANT / self.independent, least_share)


def _pyramid(fixed: Plane, moving: Plane) -> Iterator[_Level]:
    """From fine to coarse."""
    factors = np.ones(fixed.ndim)
    while True:
        fixed, moving = smoothed(fixed, 1), smoothed(moving, 1)
        yield _Level(fixed, moving, factors)
        if min(fixed.shape[-2:]) < 4 * _SHORTEST:
            return
        steps = np.where(np.array(fixed.shape) < 4 * _SHORTEST, 1, 2)
        fixed, moving = (x[*(slice(None, None, step) for step in steps)] for x in (fixed, moving))
        factors = factors * steps


def _registered(fixed: Plane, moving: Plane, least_move: float) -> Registration:
    chosen = shift = affine = Transform.identity(fixed.ndim)
    if min(fixed.shape[-2:]) < _SHORTEST or np.isfinite(fixed + moving).sum() < _SHORTEST**2:
        return Registration(chosen, True)
    # A gap changes the filtered values around it, so both images get the same gaps.
    levels = list(_pyramid(fixed + 0 * moving, moving + 0 * fixed))[::-1]
    for level in levels:
        peaks = [level.peak()] if level.fixed.size <= _SEARCHED_PIXELS else []
        shift = level.refined(max([shift, chosen, *peaks], key=level.correlation), False)
        if fixed.ndim > 1:
            affine = level.refined(max([affine, shift], key=level.correlation), True)
    # Noise may hide the scene at the finest level, and the coarsest has few pixels.
    judge = max(levels, key=lambda level: level.correlation(shift) * math.sqrt(level.independent))
    # A blur that is modelled wrongly can pass for a slight distortion, so that must explain more.
    for candidate, least_share in (shift, 0.0), (affine, 0.1):
        chosen = candidate if judge.prefers(candidate, chosen, least_move, least_share) else chosen
    is_same_scene = any(
        level.beyond_chance(chosen) > _BEYOND_CHANCE
        or (level is levels[-1] and level.correlation(chosen) > _ALIKE)
        for level in levels
    )
    return Registration(chosen, is_same_scene)


def register(fixed: Plane, moving: Plane, binning: int = 1) -> Registration:
    """Find where each pixel of one image lies in another of its shape. Their brightness may differ.

    The map is exactly the identity unless the images are measurably misaligned. So it is, too, for images
    that are too small or too empty to say. If their pixels are bins of several, smaller moves count.
    """
    fixed, moving, least_move = bridged(fixed), bridged(moving), _LEAST_MOVE / binning
    first, middle = _registered(fixed, moving, least_move), (np.array(fixed.shape)[:, None] - 1) / 2
    whole = Transform(np.eye(fixed.ndim), np.rint(first.transform.moves(middle)[:, 0]))
    if whole.is_identity or not first.is_same_scene:
        return first
    # Borders and gaps bias the filters, unless they cut the scene at the same places in both images.
    moved = resampled(moving, whole, tuple(slice(0, n) for n in fixed.shape), order=0)
    second = _registered(fixed, moved, least_move)
    return first._replace(transform=second.transform._replace(offset=second.transform.offset + whole.offset))
