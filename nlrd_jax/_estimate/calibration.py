"""From the statistics of a scene to its capture, so that its tiles and its training crops agree."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from nlrd_jax._apply.outliers.detection import can_detect
from nlrd_jax._capture.levels import adapted
from nlrd_jax._capture.record import Capture, Character, Levels, is_narrow, joined
from nlrd_jax._capture.tone_curves import ToneCurve
from nlrd_jax._capture.units import REACH, units_of
from nlrd_jax._estimate.colour import separate_planes, with_planes
from nlrd_jax._estimate.indirect import calibrate_indirectly
from nlrd_jax._estimate.kernel_error import is_irregular, unseen_error
from nlrd_jax._estimate.noise import estimator
from nlrd_jax._estimate.noise.white import least_noise, sorted_values
from nlrd_jax._estimate.positivity import possible_part
from nlrd_jax._estimate.request import Request
from nlrd_jax._estimate.star_classifier import holds_stars
from nlrd_jax._estimate.statistics import Statistics, residual_spectrum
from nlrd_jax._numerics.shapes import Bands, PerBand, Plane, Psf
from nlrd_jax.physics._blurs import is_undersampled
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._noise import Noise, as_white, rescaled
from nlrd_jax.physics._operator import on_data_grid

# A scene is sparse if half of it lies within this share of its span, or within the noise, of its darkest.
_SPARSE = 0.12
# Bands whose estimated noise is within this factor keep their balance, which the estimates would upset.
_ALIKE = 2.2
# A found kernel that misfits more of a picture than this is uncertain in the rest too.
_MOST_UNFITTED = 0.01


def _saturation(counts: dict[float, int], data_range: float | None) -> float:
    """A band clips if it ends at full scale, or if pixels pile up at its greatest value."""
    if len(counts) < 2:
        return np.inf
    below, highest = sorted(counts)
    return highest if highest == data_range or counts[highest] > 2 * counts[below] else np.inf


def _is_round(kernel: Psf) -> bool:
    """Whether it is like a telescope's or a microscope's PSF, on which the model for stars was trained."""
    core = np.where(kernel > 0.1 * kernel.max(), kernel, 0)
    spread = np.cov(np.indices(core.shape).reshape(2, -1), aweights=core.ravel(), ddof=0)
    narrow, wide = np.linalg.eigvalsh(spread)
    # A Gaussian has half its light above half its peak, and a disk most of it. That model diverges on a disk.
    top = kernel > kernel.max() / 2
    is_flat = top[*np.array(top.shape) // 2] and kernel[top].sum() > 2 / 3 and not is_undersampled(kernel)
    return bool(wide <= 4 * narrow) and not (is_flat or is_irregular(kernel))


def _is_sky(
    kernel: Psf,
    by_band: list[list[Plane]],
    noises: list[Noise],
    background: PerBand,
    middle: PerBand,
    has_highlights: bool,
) -> bool:
    """Whether a plane is a field of stars or beads. Levels are from 0 to 1."""
    quiet = np.sqrt(list(map(Noise.variance, noises, background)))
    if kernel.size == 1 or np.any(middle > _SPARSE + 4 * quiet.max()) or not _is_round(kernel):
        return False
    return all(holds_stars(*x, has_highlights) for x in zip(by_band, quiet, strict=True))


def _with_floor(noise: Noise, floor: float) -> Noise:
    # Half a photon keeps the weight of the darkest pixels finite.
    return dataclasses.replace(noise, read=max(noise.read, floor, noise.gain / 2) or 1e-3)


def _by_band(raw: list[Bands], low: PerBand, span: PerBand) -> list[list[Plane]]:
    """Each band's samples, from 0 to 1, so that squares neither overflow nor vanish."""
    return [[(sample[band] - low[band]) / span[band] for sample in raw] for band in range(len(low))]


def _outline(request: Request, found: Statistics, scene: Statistics) -> Capture:
    """What the range of the values shows. It is the whole capture of a scene that has nothing in it."""
    low, high = (np.where(np.isfinite(scene.low), x, 0) for x in (scene.low, scene.high))
    count, unit = len(low), np.where(high > low, high - low, 1) / 255
    is_light = low >= 0 if request.nonnegative is None else np.full(count, request.nonnegative)
    is_proven = (low == 0) | ((low % 1 == 0) & (high % 1 == 0)) | (request.nonnegative is not None)
    return Capture(
        operator=request.operator,
        kernel_error=0.0,
        noise=tuple(map(Noise, unit)),
        data_range=request.data_range and float(request.data_range),
        floor=np.where(is_light, 0, -np.inf),
        proven_floor=np.where(is_light & is_proven, 0, -np.inf),
        saturation=np.array([_saturation(counts, request.data_range) for counts in found.top]),
        tone_curve=ToneCurve(),
        levels=Levels(
            low=low, typical=low, ordinary=low + 255 * unit, high=high, unit=unit, background=low, dark=low
        ),
        planes=separate_planes(count),
        characters=(Character(narrow=is_narrow(request.operator), sharp=request.is_sharp),) * count,
        boundary=request.boundary,
        find_defects=request.find_defects,
        spacing=request.spacing,
        thumbnail=found.thumbnail,
    )


def _is_trusted(request: Request) -> bool:
    return request.trust_kernel or not request.operator.is_convolution


def _examined(
    request: Request, by_band: list[list[Plane]], stated: Sequence[Noise] | None, has_highlights: bool
) -> tuple[Psf, list[Noise], float | None]:
    """The kernel, narrowed if the samples contradict it; each band's noise; and the first one's misfit."""
    kernel, is_trusted = np.asarray(on_data_grid(request.operator)), _is_trusted(request)
    if stated is None or not (is_trusted or kernel.ndim != 2 or kernel.size == 1):
        kernel, found = estimator.examine(
            by_band, kernel, trust_kernel=is_trusted, has_highlights=has_highlights, is_blind=request.is_blind
        )
    noises, misfit = (stated, None) if stated else ([x.noise for x in found], found[0].misfit)
    return kernel, [_with_floor(x, least_noise(own)) for x, own in zip(noises, by_band, strict=True)], misfit


def _calibrate_together(request: Request, found: Statistics, scene: Statistics) -> Capture:
    capture = _outline(request, found, scene)
    if not request.operator.is_local:
        return calibrate_indirectly(request, capture, found.samples[0].values)
    low, high = np.asarray(capture.levels.low), np.asarray(capture.levels.high)
    varied, span = high > low, np.where(high > low, high - low, 1)
    if not varied.any() or not found.samples:
        return capture

    raw, saturation = [sample.values for sample in found.samples], np.asarray(capture.saturation)
    by_band, given = _by_band(raw, low, span), np.asarray(on_data_grid(request.operator))
    stated = request.noise and [
        rescaled(n, a, 1 / b) for n, a, b in zip(request.noise, low, span, strict=True)
    ]
    middle, ordinary = np.array([np.quantile(np.append(sorted_values(b), 0), [0.5, 0.9]) for b in by_band]).T
    has_highlights = bool(np.any(np.isfinite(saturation) & (middle < 0.45)))
    kernel, noises, misfit = _examined(request, by_band, stated, has_highlights)
    whites = [as_white(noise, kernel, level, 1) for noise, level in zip(noises, middle, strict=True)]

    floors = (np.asarray(capture.floor) - low) / span
    frame = found.levels
    background = np.nan_to_num((frame.background - low) / span)
    is_sky = given.ndim == 2 and _is_sky(kernel, by_band, whites, background, middle[varied], has_highlights)
    # Undoing a coarse PSF takes the sky beside any star under zero, so stars prove nothing.
    if given.ndim == 2 and is_undersampled(kernel) and not (_is_trusted(request) or is_sky):
        kernel = possible_part(kernel, by_band, noises, floors)

    reads = np.array([noise.read for noise in whites])
    ordinary = np.maximum(ordinary, 6 * reads)
    # The brightest parts of a plane do not decide its typical noise.
    reach = np.minimum(REACH * ordinary, 1) if given.ndim == 2 else np.ones(len(low))
    typical = np.array(list(map(estimator.typical_intensity, noises, by_band, reach)))
    unit = span * np.sqrt([noise.variance(level) for noise, level in zip(whites, typical, strict=True)])
    if stated is None and np.max(unit[varied]) < _ALIKE * np.min(unit[varied]):
        unit[varied] = np.median(unit[varied])

    is_narrowed = not np.array_equal(kernel, given)
    operator = Convolution(kernel) if is_narrowed else request.operator
    in_own_units = [rescaled(n, -a / b, b) for n, a, b in zip(noises, low, span, strict=True)]
    capture = dataclasses.replace(
        capture,
        operator=operator,
        contradicted=request.operator if is_narrowed else None,
        noise=tuple(x if x.gain else dataclasses.replace(x, offset=0) for x in in_own_units),
        levels=Levels(
            low,
            low + span * typical,
            low + span * ordinary,
            high,
            unit,
            low + span * background,
            low,
        ),
    )
    dark = adapted(capture, frame._replace(low=low, high=high)).levels.dark
    capture = dataclasses.replace(capture, levels=capture.levels._replace(dark=dark))
    # The model for sparse volumes and signals takes a gray level of 0 for darkness.
    is_dark = (middle < _SPARSE + 4 * reads) & (units_of(capture).offset <= low)
    # Haze lights up the ground of a stack, but its photons still show in the noise.
    is_dark |= [given.ndim == 3 and given.size > 1 and noise.gain > 0 for noise in noises]
    is_sparse = is_sky if given.ndim == 2 else bool(is_dark[varied].all())
    is_uncertain = (
        operator.is_estimated or request.unfitted > _MOST_UNFITTED or (request.is_blind and has_highlights)
    )
    character = Character(is_narrow(operator), is_sparse, is_uncertain, request.is_sharp)
    capture = dataclasses.replace(capture, characters=(character,) * len(low))
    capture = with_planes(capture, raw, misfit, is_photograph=len(low) == 3)
    return dataclasses.replace(
        capture, kernel_error=math.hypot(capture.kernel_error, unseen_error(request, capture))
    )


def calibrate(request: Request, found: Statistics, scene: Statistics | None = None) -> Capture:
    """Measure the noise, the levels and the planes. If `found` is a crop, `scene` gives the range."""
    scene, count = scene or found, len(found.low)
    if request.operator.mixes_channels:
        capture = _calibrate_together(request, found, scene)
    else:
        each = [
            _calibrate_together(request.of_band(band, count), found.of_band(band), scene.of_band(band))
            for band in range(count)
        ]
        capture = joined(each, request.operator)
    if found.detection:
        return dataclasses.replace(capture, residual_spectrum=found.detection.spectrum)
    samples = [sample.values for sample in found.samples]
    if not (samples and can_detect(request.operator, samples[0].shape[1:])):
        return capture
    return dataclasses.replace(capture, residual_spectrum=residual_spectrum(samples, request))
