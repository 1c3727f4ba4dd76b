"""From a picture to its kernel: propose some, and keep the one that the picture bears out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nlrd_jax import kernels
from nlrd_jax._blind import areas, cross_validation, families, scales, streaks
from nlrd_jax._blind.families import Candidate
from nlrd_jax._blind.free_form import Estimate, Pyramid
from nlrd_jax._estimation import fine_spectrum
from nlrd_jax._estimation.white_noise import noise_of_blocks
from nlrd_jax._numerics.shapes import Bands, Plane, Psf, Window
from nlrd_jax._support.threads import side_by_side

LARGEST = 101
_SUPPORTS = (17, 41, LARGEST)
_L0_SUPPORT = 61
# At half size. A blur as long that is not yet certain is worth some seconds more.
_LONG = 24
_PIXELS_A_WINDOW = 160_000
_SMALLEST_PICTURE = 32
# In cross-validated errors: how far a kernel must beat no blur to be believed, and to be certain.
_BELIEVED, _CERTAIN = 5.0, 11.0
_NEARLY_AS_GOOD = 2.0
# Sharp photographs are nearly this soft, in pixels, so a blur as slight must be proven well.
_SLIGHT = 0.95
_NO_BLUR = np.ones((1, 1))


class Finding(NamedTuple):
    """A kernel, what it is in words, and why it may be wrong, if it may."""

    kernel: Psf
    description: str
    doubt: str | None = None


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


def _free_forms(pyramid: Pyramid, support: int, start: Psf | None, windows: int) -> list[Estimate]:
    """Searches within several supports, since one that is too wide can go astray."""
    if start is not None:
        support = min(max(start.shape) * 3 // 2 + 4, support)
        coarse = Estimate(kernels.narrowed(start, 1 / 2).clip(0), 2, support).refined(pyramid, 3, windows)
        return [
            Estimate(start.clip(0), 0, support).refined(pyramid, 5, windows),
            coarse.descent_to(0, pyramid, windows),
        ]
    supports = [size for size in _SUPPORTS if size < 0.8 * support] + [support]

    def to_half_size(size: int | None) -> Estimate:
        estimate = (
            Estimate.begun(size)
            if size
            else Estimate.begun(min(support, _L0_SUPPORT)).l0_descent_to(3, pyramid, windows)
        )
        return estimate.descent_to(2, pyramid, windows)

    estimates = side_by_side(to_half_size, [None, *supports[::-1]])
    errors = cross_validation.errors(pyramid, 2, [estimate.kernel for estimate in estimates], windows)
    leader = estimates[np.argmin(errors)]
    if (
        max(leader.kernel.shape) > _LONG
        and cross_validation.errors(pyramid, 2, [_NO_BLUR], windows) < errors.min() + _CERTAIN
    ):
        estimates.insert(-1, leader.l0_polished(pyramid))
        errors = np.insert(errors, -1, cross_validation.errors(pyramid, 2, [estimates[-2].kernel], windows))
    # A small blur hardly shows at that scale, so the narrowest search goes on unless it is far behind.
    errors[-1] -= _NEARLY_AS_GOOD
    if errors[0] < errors[1:].min() - _NEARLY_AS_GOOD:
        # Whatever held the learned rounds at no blur may pull them back there, so cartoons go on as well.
        finer = side_by_side(
            lambda go: go(0, pyramid, windows), [estimates[0].descent_to, estimates[0].l0_descent_to]
        )
        return [*finer, estimates[0]._replace(kernel=kernels.resampled(estimates[0].kernel, 2), level=0)]
    estimates = [estimates[index] for index in np.argsort(errors)[:2]]
    if scales.likeness(*(estimate.kernel for estimate in estimates)) > 0.95:
        estimates = [max(estimates, key=lambda estimate: estimate.support)]
    return side_by_side(lambda estimate: estimate.descent_to(0, pyramid, windows), estimates)


def _plausible(candidates: list[Candidate], parts: Sequence[Plane]) -> list[Candidate]:
    """The free forms, and those of the rest that the spectrum does not rule out. Solving costs more."""
    if (power := fine_spectrum.periodogram(parts)) is None:
        return candidates
    misfits = fine_spectrum.misfits(power, [candidate.kernel for candidate in candidates])
    return [
        x
        for x, misfit in zip(candidates, misfits, strict=True)
        if x.handicap or misfit < misfits.min() + 0.08
    ]


def _gains(pyramid: Pyramid, candidates: Sequence[Psf], windows: int) -> np.ndarray:
    """How far each kernel beats no blur, at full size and at half, where a long and faint blur shows best."""

    def at(level: int) -> np.ndarray:
        shrunk = [kernels.narrowed(kernel, scales.RATIO**-level) for kernel in candidates]
        none, *errors = cross_validation.errors(pyramid, level, [_NO_BLUR, *shrunk], windows)
        return none - np.array(errors)

    fine, coarse = side_by_side(at, (0, 2))
    return fine + np.maximum(coarse - fine, 0) * 0.75


def _chosen(candidates: Sequence[Candidate], gains: np.ndarray, parts: Sequence[Plane]) -> Finding:
    is_slight = np.array([scales.spread(candidate.kernel)[1] < _SLIGHT for candidate in candidates])
    gains = np.where(is_slight & (gains < 1.5 * _CERTAIN), 0, gains)
    if gains.max() < _BELIEVED:
        doubt = "there are hints of a blur, but too weak to act on" if gains.max() > 0.6 * _BELIEVED else None
        return Finding(_NO_BLUR, "no blur", doubt)
    merits = gains - [candidate.handicap for candidate in candidates]
    if (power := fine_spectrum.periodogram(parts)) is not None:
        # Where cross-validation cannot tell a disk from a Gaussian, the nulls of the spectrum can.
        misfits = fine_spectrum.misfits(power, [candidate.kernel for candidate in candidates])
        merits -= 200 * misfits
    merits[gains < max(gains.max() - 6, _BELIEVED)] = -np.inf
    if gains.max() > _CERTAIN:
        return Finding(*candidates[int(np.argmax(merits))][:2])
    close = np.flatnonzero(merits >= merits.max() - _NEARLY_AS_GOOD).tolist()
    mildest = max((candidates[index] for index in close), key=lambda candidate: np.sum(candidate.kernel**2))
    return Finding(
        mildest.kernel,
        mildest.description,
        "the evidence of blur is weak, so the mildest likely kernel was chosen",
    )


def search(read: Callable[[Window], Bands], region: Window, size: int | None, start: Psf | None) -> Finding:
    """Find the blur within a region of a picture. The kernel is at most `size` pixels a side."""
    shortest = min(span.stop - span.start for span in region)
    if shortest < _SMALLEST_PICTURE:
        return Finding(_NO_BLUR, "no blur", f"under {_SMALLEST_PICTURE} pixels are too few to show a blur")
    gathered = areas.gather(read, region)
    parts = areas.in_gray_levels(gathered)
    noise = noise_of_blocks([part.astype(float) for part in parts]) if parts else 0.0
    if not parts or not _has_detail(parts, noise):
        return Finding(_NO_BLUR, "no blur", "the picture has too little detail to show a blur")

    pyramid = Pyramid(parts, noise)
    windows = min(max(sum(part.size for part in parts) // _PIXELS_A_WINDOW, 1), 3)
    support = min(
        size or max(int(shortest / 3.5), 0 if start is None else max(start.shape)), LARGEST, shortest // 2
    )
    estimates = _free_forms(pyramid, support, start, windows)
    if start is None and (streak := streaks.likeliest(gathered)) is not None and max(streak.shape) <= support:
        drawn = Estimate(streak, 0, int(np.ptp(np.nonzero(streak > streak.max() / 5), 1).max()))
        estimates += [drawn, drawn.refined(pyramid, 3, windows)]
    best = estimates[
        0 if len(estimates) == 1 else np.argmax(_gains(pyramid, [x.kernel for x in estimates], windows))
    ]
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
    gains = _gains(pyramid, [candidate.kernel for candidate in candidates], windows)
    return _chosen(candidates, gains, parts)
