"""Choosing among no blur, the kernels that the search proposes, and a focus map.

Each candidate gets one validation score, on squares from all over the picture:

    100 · Σ w clip(log(e₀ / e), -1, 1) / Σ w  -  penalty

`e` and `e₀` are a block's cross-validation errors under the candidate and under no blur. The penalty is for
its freedom to fit the scene, and for the parts that a kernel would harm. The best candidate is taken if its
score exceeds the margin. Otherwise the picture is left alone.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlrd_jax._capture import description
from nlrd_jax._estimate.blind import areas, focus, scales
from nlrd_jax._estimate.blind.cross_validation import reblurred, squared_errors
from nlrd_jax._estimate.blind.families import GREATEST_PENALTY, Candidate
from nlrd_jax._estimate.noise.estimator import fine_noise_level
from nlrd_jax._numerics.shapes import Bands, Flags, Plane, Psf
from nlrd_jax._numerics.threads import side_by_side
from nlrd_jax.physics._borders import padded
from nlrd_jax.physics._convolution import Blur
from nlrd_jax.physics._varying import Blend

NO_BLUR = np.ones((1, 1))
# Sharp photographs score up to nearly this, since no lens is perfect.
MARGIN = 6.0
# A long kernel's margin grows with its length, since a real one scores more and a false one harms more.
_PER_PIXEL = 0.2
_GRID, _BLOCK = (288, 288), 16
# A kernel's penalty if all of the picture were sharp or refuted it. A map leaves such parts alone.
_MISFIT_PENALTY = 50.0
# A block refutes a kernel that raises the logarithm of its error by this much.
_REFUTES = 0.5
# A kernel is in doubt if more than this share of the blocks does.
_PARTLY = 0.05
# A kernel of this many pixels rings strongly where it does not fit.
_RINGS = 12
# A share of the range, and a side in pixels.
_NEARLY_CLIPPED, _HALO = 0.9, 11


class Finding(NamedTuple):
    """A blur, what it is in words, why it may be wrong, and the share of the picture that it misfits."""

    blur: Blur
    description: str = ""
    doubt: str | None = None
    unfitted: float = 0.0


def _spans(length: int) -> list[slice]:
    count = 1 + (length >= 1.5 * focus.SIDE) + (length >= 5 * focus.SIDE)
    starts = ((np.arange(count) + 0.5) * length / count - focus.SIDE / 2).clip(0, max(length - focus.SIDE, 0))
    return [slice(start, min(start + focus.SIDE, length)) for start in starts.astype(int).tolist()]


def _by_block(errors: Plane) -> np.ndarray:
    """The mean in each block that is mostly observed."""
    blocks = errors.reshape(-1, _BLOCK, _GRID[1] // _BLOCK, _BLOCK).swapaxes(1, 2).reshape(-1, _BLOCK**2)
    return np.nanmean(blocks[np.isfinite(blocks).mean(1) > 0.5], 1) + 1e-9


def _weights(square: Plane, kernel: Psf) -> np.ndarray:
    """Smooth blocks favour any wider blur, so each counts by the root of how far a likely blur changes it."""
    seen = np.isfinite(square)
    blurred = reblurred(np.nan_to_num(square), kernel) / np.maximum(reblurred(1.0 * seen, kernel), 1e-6)
    return _by_block((square - blurred) ** 2) ** 0.25


class _Validation:
    """Some squares of a picture, with their blocks' errors under no blur."""

    def __init__(self, squares: Sequence[Plane]) -> None:
        self.squares = squares

    @functools.cached_property
    def _noise(self) -> float:
        return fine_noise_level([square.astype(float) for square in self.squares])

    @functools.cached_property
    def _unblurred(self) -> np.ndarray:
        return self._log_errors([[NO_BLUR] * len(self.squares)])

    def _log_errors(self, blurs: Sequence[Sequence[Psf | Blend]]) -> np.ndarray:
        noise, pairs = self._noise, [pair for own in blurs for pair in zip(self.squares, own, strict=True)]
        errors = side_by_side(lambda pair: _by_block(squared_errors(pair[0], noise, pair[1])), pairs)
        return np.log(np.concatenate(errors)).reshape(len(blurs), -1)

    def gains(self, blurs: Sequence[Sequence[Psf | Blend]]) -> np.ndarray:
        """`log(e₀ / e)` as `(candidates, blocks)`, from each candidate's blur of each square."""
        return self._unblurred - self._log_errors(blurs)

    def scores(self, gains: np.ndarray, likely: Psf) -> np.ndarray:
        weights = np.concatenate([_weights(square, likely) for square in self.squares])
        return 100 * np.average(gains.clip(-1, 1), 1, weights)


def _map_score(validation: _Validation, stored: Sequence[Bands], likely: Psf) -> np.ndarray:
    places, blends, shares = list(map(np.arange, _GRID)), [], []
    for own, bands, square in zip(focus.of_parts(stored), stored, validation.squares, strict=True):
        blends.append(own.placed(places, bands.shape[1:]))
        shares.append(_by_block(own.kept_at(places, bands.shape[1:]) + 0 * square))
    gains = validation.gains([blends])
    # A map does no harm where it keeps the picture as it is.
    return validation.scores(gains - np.concatenate(shares) * gains.clip(max=0), likely) - GREATEST_PENALTY


def _near_highlights(parts: Sequence[Bands]) -> list[Flags]:
    """Where a dark picture clips, or nearly does. No kernel fits there, so those pixels are not scored."""
    brightest = [np.fmax.reduce(part) for part in parts]
    values = np.concatenate([part[np.isfinite(part)] for part in brightest])
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    limit = low + _NEARLY_CLIPPED * (high - low) if middle < (low + high) / 2 else np.inf
    return [ndimage.maximum_filter(part > limit, _HALO) for part in brightest]


def _sharp_share(bands: Bands, gray: Plane, is_highlight: Flags) -> float:
    """How much of a square was masked for being sharp. A margin is masked too, but is constant."""
    varies = np.abs(bands - np.roll(bands, 1, -1)).sum(0) > 0
    return float(np.mean(varies & np.isnan(gray) & ~is_highlight))


class Scorer:
    """The squares of a picture on which blurs are validated."""

    def __init__(self, picture: areas.Picture, is_notched: bool = False) -> None:
        windows = list(itertools.product(*map(_spans, picture.shape)))
        parts, grays = list(map(picture.read, windows)), areas.in_gray_levels(picture, windows, is_notched)
        masks = _near_highlights(parts) if grays else []
        self.squares = [padded(np.where(masks[i], np.nan, x), _GRID, np.nan) for i, x in grays.items()]
        self.is_empty = not any(_by_block(square).size for square in self.squares)
        self._picture, self._validation = picture, _Validation(self.squares)
        self._windows, self._parts = [windows[i] for i in grays], [parts[i] for i in grays]
        self._sharp_shares = [_sharp_share(parts[i], gray, masks[i]) for i, gray in grays.items()]

    def fit(self, kernel: Psf) -> float:
        """A kernel's score before any penalty."""
        gains = self._validation.gains([[kernel] * len(self.squares)])
        return float(self._validation.scores(gains, kernel)[0])

    def of_kernels(self, candidates: Sequence[Candidate]) -> tuple[np.ndarray, np.ndarray]:
        """Each one's score, and the share of the picture that refutes it."""
        gains = self._validation.gains([[x.kernel] * len(self.squares) for x in candidates])
        unfitted = np.mean(gains < -_REFUTES, 1)
        scores = self._validation.scores(gains, candidates[0].kernel) - [x.penalty for x in candidates]
        return scores - _MISFIT_PENALTY * (np.mean(self._sharp_shares) + unfitted), unfitted

    def of_map(self, stored: areas.Picture, likely: Psf) -> np.ndarray:
        if stored is self._picture:
            return _map_score(self._validation, self._parts, likely)
        # A map restores the encoded values, so it is scored on those.
        values = list(map(stored.read, self._windows))
        encoded = areas.as_stored(self.squares, [padded(x, _GRID, np.nan) for x in values])
        return _map_score(_Validation(encoded), values, likely)


def choose(scorer: Scorer, candidates: Sequence[Candidate], stored: areas.Picture | None) -> Finding:
    """The best of some kernels and, if the picture is given as it is `stored`, of its focus map."""
    scores, unfitted = scorer.of_kernels(candidates)
    lengths = np.array([scales.length(x.kernel) for x in candidates])
    scores = np.where(scores < _PER_PIXEL * lengths, scores.clip(max=MARGIN), scores)
    if stored is not None:
        scores = np.append(scores, scorer.of_map(stored, candidates[0].kernel))

    if scores.max() <= MARGIN:
        is_hinted = scores.max() > MARGIN / 2
        return Finding(
            NO_BLUR, "no blur", "there are hints of a blur, but too weak to act on" if is_hinted else None
        )
    best = int(np.argmax(scores[: len(candidates)]))
    (kernel, words, _), partly = candidates[best], "only part of the blur was found, since"
    share = float(unfitted[best])
    # A wrong kernel rings, and a wrong map only does little, so a long or doubted kernel needs a lead.
    risk = min(2 * share / _PARTLY, 1) * min(lengths[best] / _RINGS, 1)
    lead = max(risk * scores[-1] / 4, min(_PER_PIXEL / 2 * lengths[best], 2 / 3 * MARGIN))
    if stored is not None and scores[-1] > max(MARGIN, scores[best] - lead):
        blur, (across, along, _) = focus.mapped(stored.read, stored.shape), scales.spread(kernel)
        has_moved = along > 2 * across and scores[best] > MARGIN
        doubt = f"{partly} the picture moved, but not in the same way everywhere" if has_moved else None
        return Finding(blur, description.defocus(blur), doubt)
    doubt = f"{partly} {share:.0%} of the picture does not fit the kernel" if share > _PARTLY else None
    return Finding(kernel, words, doubt, share)
