"""Whether a plane is a field of stars or beads, by a small network that `training/star_classifier.py` makes.

Points curve down in every direction. A photograph has edges and ridges too, and as many dips as peaks.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from nlrd_jax._networks.layers import perceptron
from nlrd_jax._networks.weights import load
from nlrd_jax._numerics.shapes import Plane

_QUANTILES = np.array([0.0005, 0.005, 0.03, 0.15, 0.5, 0.85, 0.97, 0.995, 0.9995])
_SAMPLES, _FEWEST = 4, 200
# In log odds. Far more dark pictures are photographs than skies, above all of those that clip.
_CONVINCED, _IF_CLIPPED = 1.5, 4.0


def _quantiles(values: np.ndarray) -> np.ndarray:
    return np.sort(values)[(_QUANTILES * values.size).astype(int)]


def evidence(sample: Plane, noise: float) -> Float[np.ndarray, " features"] | None:
    """The spread of brightness, slope and both curvatures, at two scales. None if too little shows."""
    smooth, known = (sample / noise).astype(np.float32), []
    for width, step in ((1.0, 1), (1.5, 2)):
        x = smooth = ndimage.gaussian_filter(smooth, width, truncate=2.5)[::step, ::step]
        middle, up, down, left, right = x[1:-1, 1:-1], x[:-2, 1:-1], x[2:, 1:-1], x[1:-1, :-2], x[1:-1, 2:]
        twist = (x[2:, 2:] + x[:-2, :-2] - x[2:, :-2] - x[:-2, 2:]) / 4
        mean, apart = (
            (up + down + left + right) / 2 - 2 * middle,
            np.hypot((up + down - left - right) / 2, twist),
        )
        if np.count_nonzero(seen := np.isfinite(apart + mean)) < _FEWEST:
            return None
        slope = np.hypot(down - up, right - left)
        shapes = [middle - np.median(middle[seen]), 3 * slope, 8 * (mean - apart), 8 * (mean + apart)]
        known += [np.arcsinh(_quantiles(x[seen])) / 3 for x in shapes]
        # Where the picture curves down most, how round it is there.
        order = np.argsort(mean[seen])
        known.append(
            [
                np.mean((apart[seen] / (0.05 - mean[seen].clip(max=0)))[order[: len(order) // n + 1]])
                for n in (30, 300)
            ]
        )
    return np.concatenate(known, dtype=np.float32).clip(-6, 6)


def holds_stars(samples: Sequence[Plane], noise: float, has_highlights: bool) -> bool:
    """From samples of one band, and the standard deviation of its background."""
    found = [x for sample in samples[:_SAMPLES] if (x := evidence(sample, noise)) is not None]
    log_odds = np.mean(perceptron(load("star_classifier"), np.array(found))) if found else -np.inf
    return bool(log_odds > (_IF_CLIPPED if has_highlights else _CONVINCED))
