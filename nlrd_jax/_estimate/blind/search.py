"""Blind estimation: proposing kernels for a picture, coarse to fine.

1. A few areas are chosen for their edges, and their gaps and outliers are left out. A picture that is
   plainly sharp skips the next two steps.
2. A kernel of any shape is sought, from coarse scales to fine. In each round a diffusion sharpens the edges,
   and least squares finds the blur between those edges and the picture.
3. A streak, a disk and a Gaussian are fitted to the spectrum.
4. `choose` cross-validates them all against no blur, and against a map of the focus. If none wins, a long
   kernel is validated again at half size.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._estimate.blind import areas, cross_validation, families, scales
from nlrd_jax._estimate.blind.choice import NO_BLUR, Finding, Scorer, choose
from nlrd_jax._estimate.blind.families import Candidate
from nlrd_jax._estimate.blind.free_form import Estimate, Pyramid
from nlrd_jax._estimate.blind.sharpness import SHORT_STREAKS, is_sharp
from nlrd_jax._estimate.blind.stripes import has_stripes
from nlrd_jax._estimate.noise import fine_spectrum
from nlrd_jax._estimate.noise.estimator import fine_noise_level
from nlrd_jax._numerics.shapes import Plane, Psf
from nlrd_jax._numerics.threads import side_by_side

LARGEST = 151
_NARROW = 35
_PIXELS_A_WINDOW = 160_000
_SMALLEST_PICTURE = 32
_ROUND = 1.2
# A blur of this many pixels is still a clear one at half size.
_LONG = 16
# In the units of `cross_validation.gains`: a lead that is no more than chance, and how far cross-validation
# favours a part of a real shake over the whole.
_TIED, _BIAS = 2.0, 5.0


def _has_detail(parts: Sequence[Plane], noise: float) -> bool:
    """Whether anything stands out from white noise, at a scale that a blur would not have removed."""
    for sigma in (1.0, 3.0):
        curvature = np.concatenate(
            [
                np.diff(ndimage.gaussian_filter(x, sigma, mode="constant", cval=np.nan), 2, a).ravel()
                for x in parts
                for a in (0, 1)
            ]
        )
        chance = noise * np.linalg.norm(np.diff(np.pad(kernels.gaussian(sigma), 2), 2))
        curvature = curvature[np.isfinite(curvature)]
        # Too many gaps to tell.
        if curvature.size < 200 or np.mean(curvature**2) > 2 * chance**2:
            return True
    return False


def _refined(pyramid: Pyramid, support: int, start: Psf, windows: int) -> Estimate:
    """An approximate kernel may be refined best at its own scale, or from a coarser one."""
    support = min(max(start.shape) * 3 // 2 + 4, support)
    coarse = Estimate(kernels.narrowed(start, 1 / 2).clip(0), 2, support).refined(pyramid, 3, windows)
    both = (
        Estimate(start.clip(0), 0, support).refined(pyramid, 5, windows),
        coarse.descent_to(0, pyramid, windows),
    )
    return both[np.argmax(_gains(pyramid, [estimate.kernel for estimate in both], windows))]


def _free_form(pyramid: Pyramid, support: int, windows: int) -> Estimate:
    """The search, within a narrow support too, since one that is far too wide can go astray."""
    if support < 1.25 * _NARROW:
        return Estimate.begun(support).descent_to(0, pyramid, windows)
    first = Estimate.begun(support).descent_to(2, pyramid, windows)
    # A search that went astray has spread its light.
    if 2 * max(first.kernel.shape) <= _NARROW / 2:
        return first.descent_to(0, pyramid, windows)
    both = [first, Estimate.begun(_NARROW).descent_to(2, pyramid, windows)]
    wide, narrow = (estimate.kernel for estimate in both)
    if scales.likeness(wide, narrow) > 0.95:
        return both[0].descent_to(0, pyramid, windows)
    lead = -np.diff(cross_validation.gains(pyramid, 2, [wide, narrow], windows))[0]
    if 2 * scales.length(wide) > _NARROW:
        lead += _BIAS
    elif abs(lead) < _TIED:
        # A small blur hardly shows at half size.
        both = side_by_side(lambda estimate: estimate.descent_to(0, pyramid, windows), both)
        lead = -np.diff(_gains(pyramid, [estimate.kernel for estimate in both], windows))[0]
    return both[int(lead < 0)].descent_to(0, pyramid, windows)


def _plausible(candidates: list[Candidate], parts: Sequence[Plane]) -> list[Candidate]:
    """The free forms, and those of the rest that the spectrum does not rule out. Solving costs more."""
    if (power := fine_spectrum.periodogram(parts)) is None:
        return candidates
    misfits = fine_spectrum.misfits(power, [candidate.kernel for candidate in candidates])
    return [
        x for x, misfit in zip(candidates, misfits, strict=True) if x.penalty or misfit < misfits.min() + 0.08
    ]


def _gains(pyramid: Pyramid, candidates: Sequence[Psf], windows: int) -> np.ndarray:
    """How far each kernel beats no blur, at full size and at half, where a long and faint blur shows best."""

    def at(level: int) -> np.ndarray:
        shrunk = [kernels.narrowed(kernel, scales.RATIO**-level) for kernel in candidates]
        return cross_validation.gains(pyramid, level, shrunk, windows)

    fine, coarse = side_by_side(at, (0, 2))
    return fine + np.maximum(coarse - fine, 0) * 0.75


def _holds_at_half_size(picture: areas.Picture, free: Candidate, is_notched: bool) -> bool:
    """A long blur can leave too little fine detail to validate on, above all in a noisy picture."""
    if scales.length(free.kernel) < _LONG:
        return False
    scorer, halved = Scorer(areas.Halved(picture), is_notched), kernels.narrowed(free.kernel, 1 / 2)
    return not scorer.is_empty and choose(scorer, [free._replace(kernel=halved)], None).blur is not NO_BLUR


def _search(
    picture: areas.Picture,
    size: int | None,
    start: Psf | None,
    stored: areas.Picture | None,
    is_notched: bool,
) -> Finding:
    shortest = min(picture.shape)
    if shortest < _SMALLEST_PICTURE:
        return Finding(NO_BLUR, "no blur", f"under {_SMALLEST_PICTURE} pixels are too few to show a blur")
    parts = list(areas.in_gray_levels(picture, areas.richest(picture), is_notched).values())
    noise = fine_noise_level([part.astype(float) for part in parts]) if parts else 0.0
    if not parts or not _has_detail(parts, noise) or (scorer := Scorer(picture, is_notched)).is_empty:
        return Finding(NO_BLUR, "no blur", "the picture has too little detail to show a blur")
    if start is None and is_sharp(scorer):
        return choose(scorer, SHORT_STREAKS[:1], stored)

    pyramid = Pyramid(parts, noise)
    windows = min(max(sum(part.size for part in parts) // _PIXELS_A_WINDOW, 1), 3)
    support = min(
        size or max(int(shortest / 3.5), 0 if start is None else max(start.shape)), LARGEST, shortest // 2
    )
    best = (
        _free_form(pyramid, support, windows) if start is None else _refined(pyramid, support, start, windows)
    )
    shapes = [best.kernel]
    if np.count_nonzero(best.kernel) > 1:
        shapes.append(best.refined(pyramid, 3, windows + 1).kernel)

    candidates = [*map(families.free_candidate, shapes), *families.fitted(parts, best.kernel)]
    candidates = _plausible(candidates, parts)
    if start is not None:
        candidates.append(Candidate(scales.centred(start.clip(0)), "no better kernel than the given one"))
    if size is not None:
        candidates = [
            candidate._replace(kernel=scales.within(candidate.kernel, size)) for candidate in candidates
        ]
    found, free = choose(scorer, candidates, stored), candidates[len(shapes) - 1]
    if found.blur is NO_BLUR and _holds_at_half_size(picture, free, is_notched):
        return Finding(free.kernel, free.description)
    return found


def search(
    picture: areas.Picture,
    size: int | None = None,
    start: Psf | None = None,
    stored: areas.Picture | None = None,
) -> Finding:
    """Find the blur of a picture: a kernel of at most `size` pixels a side, or a map if `stored` is given.

    Regular stripes are evidence of a round blur, but any blur along them fits them. So where they abound, an
    elongated kernel must be found again without them.
    """
    found = _search(picture, size, start, stored, False)
    if not isinstance(found.blur, np.ndarray) or found.blur.size == 1:
        return found
    across, along, _ = scales.spread(found.blur)
    if along > _ROUND * across and has_stripes(
        areas.in_gray_levels(picture, areas.richest(picture)).values()
    ):
        return _search(picture, size, start, stored, True)
    return found
