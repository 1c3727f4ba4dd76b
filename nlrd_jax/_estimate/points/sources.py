"""Finding the sources of a frame or a stack that may be single points of light."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy import ndimage

from nlrd_jax._numerics.shapes import Plane, Shape, Window

MARGIN = 3
_MOST = 300
# A source stands this many times the noise above the background, once both are smoothed.
_DETECTED, _USABLE = 5.0, 12.0
# A neighbour over this share of a source's height spoils it. A bead's side lobes stay under the second.
_CROWDING, _LOBES = 0.04, 0.3
# What is joined to a peak above this share of its height belongs to it, as all of a ring does.
_JOINED = 0.4

Place = Int[np.ndarray, " axes"]


class Source(NamedTuple):
    """A box with a margin around a source, without its background.

    Attributes:
        offset: How far the source is off the box's centre.
        clutter: The scatter of the background around it, noise included.
    """

    place: Place
    box: Plane
    offset: Float[np.ndarray, " axes"]
    clutter: float


def _around(place: Place, reach: np.ndarray) -> Window:
    return tuple(slice(max(p - r, 0), p + r + 1) for p, r in zip(place, reach, strict=True))


def spread(values: np.ndarray) -> float:
    """A standard deviation that the points themselves do not inflate."""
    low, middle = np.quantile(values.ravel()[:: values.size // 200_000 | 1], [0.1, 0.5])
    return float(middle - low) / 1.28


def _without_hot_pixels(image: Plane) -> Plane:
    """Even the sharpest optics light the pixels beside a point more than those at its corners."""
    plus, cross = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]), np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1]])
    beside, corners = (ndimage.correlate(image, x[(None,) * (image.ndim - 2)] / 4) for x in (plus, cross))
    excess = image - beside
    noise = spread(excess)
    is_hot = (excess > 6 * noise) & (beside - corners < np.minimum(0.04 * excess + 2 * noise, 0.3 * excess))
    # Nor is the rim of a ring one, or a pixel that photon noise has raised.
    is_hot &= excess > 2 * (beside - ndimage.minimum_filter(image, 5, axes=(-2, -1)))
    return np.where(is_hot, beside, image)


def _peaks(image: Plane, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The middles and the heights of all that stands out, brightest first, and their noise."""
    smooth, shape = ndimage.gaussian_filter(image, 1.0), tuple(2 * reach + 1)
    raised = smooth - ndimage.uniform_filter(ndimage.grey_opening(smooth, shape), shape)
    raised -= np.median(raised.ravel()[:: raised.size // 200_000 | 1])
    noise = max(spread(raised), 1e-4 * raised.max())
    tops = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (raised > _DETECTED * noise))
    places, heights, is_claimed = [], [], np.zeros(image.shape, bool)
    for top in tops[np.argsort(-raised[tuple(tops.T)], kind="stable")[: 20 * _MOST]]:
        if is_claimed[tuple(top)]:
            continue
        window, height = _around(top, 2 * reach), raised[tuple(top)]
        corner, light = np.array([span.start for span in window]), raised[window]
        labels = ndimage.label((light > _JOINED * height) & ~is_claimed[window])[0]
        own = labels == labels[tuple(top - corner)]
        # A peak on the skirt of a brighter source would take in that skirt.
        own = own if light[own].max() <= height else light == height
        is_claimed[window] |= own
        places.append(corner + np.average(np.argwhere(own), 0, light[own]).round().astype(int))
        heights.append(height)
    return np.reshape(places, (-1, image.ndim)).astype(int), np.array(heights), noise


def _cut(image: Plane, place: Place, reach: np.ndarray) -> Source:
    sides = zip(place, reach + MARGIN, image.shape, strict=True)
    box = image[np.ix_(*((p + np.arange(-r, r + 1)).clip(0, n - 1) for p, r, n in sides))].astype(float)
    outer = image[_around(place, 2 * reach + 4)]
    shell = np.ones(outer.shape, bool)
    shell[(slice(4, -4),) * image.ndim] = False
    values = outer[shell]
    clutter = spread(values)
    # A median would stick to whole counts.
    box -= np.mean(values[np.abs(values - np.median(values)) <= 3.5 * clutter + 1e-12], dtype=float)
    inner = box[(slice(MARGIN, -MARGIN),) * image.ndim]
    core = np.maximum(inner - 0.3 * inner.max(), 0) if inner.max() > 0 else np.ones_like(inner)
    return Source(place, box, np.array(ndimage.center_of_mass(core)) - reach, clutter)


def find_sources(image: Plane, shape: Shape, given: np.ndarray | None = None) -> list[Source]:
    """Those that are whole, alone and not clipped. Any that are `given` need not be alone."""
    known, reach = np.isfinite(image), np.array(shape) // 2
    filled = _without_hot_pixels(np.where(known, image - np.median(image[known]), 0).astype(np.float32))
    if given is None:
        places, heights, noise = _peaks(filled, reach)
        tree = scipy.spatial.KDTree(places / (reach + 2))
        near = tree.query_ball_point(places[heights > _USABLE * noise] / (reach + 2), 1, np.inf)
        crowding = [
            max((heights[j] for j in x if j != i), default=0) / heights[i] for i, x in enumerate(near)
        ]
    else:
        places, crowding = given.round().astype(int), [0.0] * len(given)
    top = np.max(image[known])
    clips = np.count_nonzero(image == top) > 2 or math.log2(abs(top) + 1) % 2 == 0
    usable, dropped = [], {"clipped": 0, "crowded": 0, "cut off": 0}
    for place, crowd in zip(places, crowding, strict=False):
        box = image[_around(place, reach)]
        if box.shape != tuple(shape) or not np.isfinite(box).all():
            dropped["cut off"] += 1
        elif (clips and box.max() == top) or np.count_nonzero(box == box.max()) > 4:
            dropped["clipped"] += 1
        elif crowd > _LOBES:
            dropped["crowded"] += 1
        else:
            usable.append((place, crowd))
    if not usable:
        causes = ", ".join(f"{count} {cause}" for cause, count in dropped.items() if count)
        raise ValueError(
            f"found no star or bead to measure ({causes or 'none stands out from the noise'}); use a frame "
            "with bright, separate points that do not clip, or a smaller size"
        )
    # The three brightest skip the crowding test, since their own rings and lobes look like neighbours.
    alone = [place for rank, (place, crowd) in enumerate(usable) if crowd <= _CROWDING or rank < 3]
    sources = [_cut(filled, place, reach) for place in alone[:_MOST]]
    # The light in the box of a side lobe lies towards its bead.
    return [x for x in sources if np.abs(x.offset).max() < MARGIN] or sources[:1]
