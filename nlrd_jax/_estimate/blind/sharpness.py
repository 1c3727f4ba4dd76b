"""A quick test for a picture that is so sharp that no kernel need be sought. In doubt, it says no."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from nlrd_jax import kernels
from nlrd_jax._estimate.blind.choice import Scorer
from nlrd_jax._estimate.blind.families import Candidate
from nlrd_jax._numerics.shapes import Plane

SHORT_STREAKS = [Candidate(kernels.motion(3, angle), "") for angle in (0, 90, 45, 135)]
# Under a real blur, lamps and hot pixels bring the best streak's score down to about half of this.
_REFUTED = -20.0
# Two equal copies of a scene give at least twice this correlation.
_DOUBLED = 0.1


def _repetition(squares: Sequence[Plane]) -> float:
    """The greatest autocorrelation of the curvature's sign, at more than two pixels' distance."""
    signs = np.sign(np.nan_to_num([ndimage.laplace(square) for square in squares]))
    correlation = np.roll(fft.irfft2(np.sum(np.abs(fft.rfft2(signs)) ** 2, 0)), (2, 2), (0, 1))
    peak, correlation[:5, :5] = max(correlation[2, 2], 1), 0
    return float(correlation.max() / peak)


def is_sharp(scorer: Scorer) -> bool:
    """Whether it refutes a short streak in every direction, and is no double image, whose edges are sharp."""
    refutations = (scorer.fit(streak.kernel) < _REFUTED for streak in SHORT_STREAKS)
    return all(refutations) and _repetition(scorer.squares) < _DOUBLED
