"""At night each small lamp draws the kernel, while its sharp rim hides the blur."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from nlrd_jax._blind import scales
from nlrd_jax._numerics.shapes import Bands, Psf

_THICKEST, _SHORTEST, _LONGEST = 9, 7, 70  # pixels
# As shares of the picture's span: how far a streak stands out, how bright it is, and how dark the scene is.
_CONTRAST, _BRIGHT, _DARK = 0.25, 0.85, 0.4
_MOST, _ALIKE = 24, 0.75


def _marks(bands: Bands) -> Iterator[Psf]:
    """Thin, bright marks that stand alone on a dark scene."""
    gray = bands.mean(0)
    low, high = np.fmin.reduce(gray, None), np.fmax.reduce(gray, None)
    if not low < high or not np.nanmedian(gray[::4, ::4]) < low + _DARK * (high - low):
        return
    gray = np.nan_to_num((gray - low) / (high - low)).astype(np.float32)
    excess = ndimage.white_tophat(gray, _THICKEST)
    labels, _ = ndimage.label(ndimage.maximum_filter(excess > _CONTRAST, 3))
    for index, box in enumerate(ndimage.find_objects(labels), 1):
        is_cut = any(s.start < 3 or s.stop > n - 3 for s, n in zip(box, gray.shape, strict=True))
        if is_cut or not _SHORTEST <= max(s.stop - s.start for s in box) - 2 <= _LONGEST:
            continue
        box = tuple(slice(s.start - 3, s.stop + 3) for s in box)
        own, around = labels[box] == index, ndimage.maximum_filter(labels[box] == index, 5)
        peak = excess[box][own].max()
        if gray[box][own].max() > _BRIGHT and np.quantile(gray[box][around & ~own], 0.9) < 1 - _CONTRAST:
            mark = np.where(own & (excess[box] > 0.15 * peak), excess[box], 0).astype(float) ** 2
            yield mark / mark.sum()


def _is_line(mark: Psf) -> bool:
    """Whether it is long or hollow, as a round lamp is not."""
    across, along, _ = scales.spread(mark)
    return along > 2 and (along > 1.3 * across or 1 / np.sum(mark**2) < 0.7 * 4 * np.pi * across * along)


def likeliest(areas: Sequence[Bands]) -> Psf | None:
    """The thinnest of the marks that most resemble others, if any do. The larger lamps draw thick lines."""
    marks = [mark for bands in areas for mark in _marks(bands)]
    marks = list(filter(_is_line, marks))[:_MOST]
    alike = np.array([[scales.likeness(a, b) > _ALIKE for a in marks] for b in marks], bool)
    if len(marks) < 2 or alike.sum(1).max() < 2:
        return None
    family = [marks[index] for index in np.flatnonzero(alike[alike.sum(1).argmax()])]
    return scales.centred(max(family, key=lambda mark: np.sum(mark**2) * scales.spread(mark)[1] ** 1.5))
