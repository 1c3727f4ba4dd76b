"""Preparing a pair or a set of shots: which image is the target of which, and how the two are matched."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from nlrd_jax._apply.api import channel_axis_of
from nlrd_jax._apply.fills import without_fills
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.kernel_error import is_irregular
from nlrd_jax._estimate.matching import Match, aligned, contrast_ratios, luminance, match
from nlrd_jax._estimate.noise.white import noise_of_blocks
from nlrd_jax._estimate.pair_kernel import centroid, measure_kernel
from nlrd_jax._estimate.registration import register, resampled, source_window, without_gaps
from nlrd_jax._estimate.statistics import with_gaps
from nlrd_jax._numerics.arrays import bands_first
from nlrd_jax._numerics.shapes import Bands, Plane, Psf, Shape, Window
from nlrd_jax.degradation import Pair
from nlrd_jax.errors import DataWarning
from nlrd_jax.learning.shots import Shots
from nlrd_jax.physics._blurs import blur, lies_within
from nlrd_jax.physics._borders import cropped
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._operator import Operator
from nlrd_jax.restoration.api import estimate_capture

# Of a long series, this many pixels are used, in between 4 and 32 pairs of neighbours.
_SERIES_PIXELS, _NEIGHBOURS = 2**21, (4, 32)
_CUT, _COPY = "show different scenes", "are identical, or nearly, and would teach a model to keep the noise"


class Sides(NamedTuple):
    """A pair's images as `(bands, *space)`, as they are stored. They may be masked arrays."""

    observed: np.ndarray
    mask: np.ndarray | None
    target: np.ndarray | None
    operator: Operator

    @property
    def shape(self) -> Shape:
        return self.observed.shape[1:]

    def read(self, window: Window = ()) -> Bands:
        """The observation, with NaN where it is unobserved."""
        return with_gaps(self.observed[:, *window], None if self.mask is None else self.mask[:, *window])


def is_auto(kernel: object) -> bool:
    return isinstance(kernel, str) and kernel == "auto"


def sides_of(pair: Pair) -> Sides:
    """Check a pair's shapes, without reading its pixels."""
    observed, axis = np.asanyarray(pair.observed), pair.channel_axis
    if isinstance(pair.kernel, Capture):
        axis = channel_axis_of(pair.kernel, observed.shape, axis)
    operator = as_operator(None if is_auto(pair.kernel) else pair.kernel, observed.ndim - (axis is not None))
    axis = operator.channel_axis(observed.shape, axis)
    mask = None if pair.mask is None else np.asarray(pair.mask, bool)
    if mask is not None and axis is not None and mask.ndim < observed.ndim:
        mask = np.expand_dims(mask, axis).repeat(observed.shape[axis], axis)
    if mask is not None and mask.shape != observed.shape:
        raise ValueError(f"the mask lacks the observed shape, {observed.shape}")
    observed, mask = bands_first(observed, axis), None if mask is None else bands_first(mask, axis)
    target = None if pair.clean is None else bands_first(np.asanyarray(pair.clean), axis)
    shape = (len(observed), *operator.image_shape(observed.shape[1:]))
    # The last pixel of a downsampled image may stand for fewer than the others.
    slack = np.array([1] + [operator.scale] * (len(shape) - 1))
    if target is not None and not (
        target.ndim == len(shape) and np.all(np.subtract(shape, target.shape) // slack == 0)
    ):
        raise ValueError(f"the clean image lacks the shape that was observed, {shape[1:]}; crop them alike")
    return Sides(observed, mask, target, operator)


class Link(NamedTuple):
    """An observation and its target, within one item.

    Attributes:
        kernel: The blur or the capture, in place of "auto".
        match: From the observation's pixels to the target's, on the observation's grid.
        frames: For shots, the numbers of the observed frame and of the target.
    """

    kernel: Blur | Capture
    match: Match | None = None
    frames: tuple[int, int] | None = None

    def sides(self, item: Pair | Shots) -> Sides:
        if isinstance(item, Pair):
            return sides_of(dataclasses.replace(item, kernel=self.kernel))
        assert self.frames is not None
        first, second = (_frame(item, number, self.kernel) for number in self.frames)
        return first._replace(target=second.observed)

    def _read(self, sides: Sides, window: Window) -> Bands:
        assert sides.target is not None
        values = with_gaps(sides.target[:, *window])
        if self.match is None:
            return values
        return self.match.levelled(np.where(np.isin(values, self.match.fills[1]), np.nan, values))

    def truth(self, sides: Sides, window: Window | None = None) -> Bands:
        """The ground truth behind a window of the observation, resampled, and in its units."""
        assert sides.target is not None
        shape = sides.target.shape[1:]
        window = sides.operator.image_window(window) if window else (slice(None),) * len(shape)
        window = tuple(slice(*span.indices(n)[:2]) for span, n in zip(window, shape, strict=True))
        if self.match is None or self.match.transform.is_identity:
            return self._read(sides, window)
        transform = self.match.transform.scaled(sides.operator.scale)
        source = source_window(transform, window, shape)
        return np.stack([resampled(band, transform, window, source) for band in self._read(sides, source)])

    def other_shot(self, sides: Sides, window: Window) -> tuple[Bands, np.ndarray]:
        """The target's nearest pixels, so that its noise is not resampled, and the shift that is left.

        Pixels that a rotation has moved half a pixel further than that are NaN.
        """
        assert self.match is not None
        starts, stops = np.array([(span.start, span.stop) for span in window]).T
        points = np.indices(stops - starts).reshape(len(starts), -1) + starts[:, None]
        moves = self.match.transform.moves(points)
        shift = moves.mean(1)
        whole = self.match.transform.identity(len(starts))._replace(offset=np.rint(shift))
        source = source_window(whole, window, sides.shape)
        values = np.stack([resampled(x, whole, window, source, order=0) for x in self._read(sides, source)])
        is_near = (np.abs(moves - shift[:, None]).max(0) < 0.5).reshape(values.shape[1:])
        return np.where(is_near, values, np.nan), shift - whole.offset


def _frame(shots: Shots, number: int, kernel: Blur | Capture | str) -> Sides:
    frame = cast(Sequence[ArrayLike], shots.frames)[number]
    return sides_of(Pair(frame, None, kernel, channel_axis=shots.channel_axis))


def _scene(bands: np.ndarray) -> tuple[Bands, tuple[float, ...]]:
    """The bands with NaN for their gaps and conventional fill values, and those values."""
    values = with_gaps(bands)
    masked, found = without_fills(values)
    return np.asarray(masked), () if found is None else tuple(np.unique(values[np.asarray(found)]).tolist())


def _blurred(bands: Bands, operator: Operator, boundary: str) -> Bands:
    """What the bands give under the blur. It is NaN where gaps, or the scene beyond a border, have a part."""
    shape = [-(-n // operator.scale) for n in bands.shape[1:]]
    widths = [(0, operator.scale * m - n) for m, n in zip(shape, bands.shape[1:], strict=True)]
    result = np.full((len(bands), *shape), np.nan)
    # The faint wings of a PSF may be as wide as the image.
    inner = tuple(
        slice(min(k // 2, n // 5), n - min(k // 2, n // 5))
        for k, n in zip(operator.extent, shape, strict=True)
    )
    for target, band, own in zip(result, bands, operator.channels(len(bands)), strict=True):
        band = np.pad(band, widths, "edge")
        values = own.simulate(without_gaps(band), boundary)
        if np.isnan(band).any():
            values = np.where(own.simulate(1.0 * np.isnan(band), boundary) > 0.02, np.nan, values)
        target[inner] = values[inner]
    return result


def _measured(observed: Plane, truth: Plane, kernel: Psf) -> Psf:
    """The kernel, once the pair is registered under a guess at it that has been moved to its centre."""
    offset = centroid(kernel)
    guess = ndimage.shift(kernel, -offset, order=1, mode="grid-constant")
    blurred = np.where(np.isnan(truth), np.nan, blur(without_gaps(truth), guess, "open"))
    transform = register(observed, blurred).transform
    # A shake has no centre, so a fraction of a pixel stays in it, and the truth need not be resampled.
    if transform.is_shift and is_irregular(kernel):
        transform = transform._replace(offset=np.rint(transform.offset))
    return measure_kernel(observed, aligned(truth[None], transform)[0])


def _kernel_of_pair(observed: Bands, truth: Bands, size: Shape | None) -> Psf:
    """The blur, centred. The second measurement follows a registration that allows for the first."""
    y, x = luminance(observed), luminance(truth)
    kernel = _measured(y, x, _measured(y, x, np.ones((1,) * y.ndim)))
    if size and is_irregular(kernel) and lies_within(in_place := measure_kernel(y, x), size, 0.98):
        return in_place
    return kernel


def _departure(observed: Bands, expected: Bands) -> tuple[float, float]:
    """The least and the greatest that the detail's contrast may differ from the expected, at any scale."""
    slopes, errors = contrast_ratios(luminance(observed), luminance(expected))
    return float(np.max(np.abs(slopes - 1) - 3 * errors)), float(np.max(np.abs(slopes - 1) + errors))


def _is_other_scene(observed: Bands, expected: Bands, found: Match, is_measured: bool) -> bool:
    if found.is_same_scene:
        # A kernel that was fitted to this very pair makes any two scenes correlate.
        return is_measured and found.misfit > 0.5
    # A nearly blank scene has no detail to share, and a pair of it is still valid.
    slopes, errors = contrast_ratios(luminance(observed), luminance(expected))
    return bool(found.misfit or slopes[-1] + 3 * errors[-1] < 0.75)


def _is_swapped(observed: Bands, truth: Bands, operator: Operator, is_measured: bool, boundary: str) -> bool:
    """Whether the blur turns the observation into the truth, and not the reverse. They are matched."""
    forward = _departure(observed, _blurred(truth, operator, boundary))[0]
    if forward < 0.2 or operator.scale > 1:
        return False
    if is_measured:
        operator = as_operator(measure_kernel(luminance(truth), luminance(observed)), 0)
    return _departure(truth, _blurred(observed, operator, boundary))[1] < forward / 3


def _report(name: str, second: str, found: Match, shape: Shape) -> None:
    if corrections := found.corrections(shape):
        message = f"{name}: {second} {', and '.join(corrections)}; that is allowed for"
        warnings.warn(message, DataWarning, stacklevel=2)
    if found.misfit:
        warnings.warn(
            f"{name}: after registration {second} still differs by {found.misfit:.0%} of the contrast, which "
            "a model would try to learn; check the kernel, the tone curve, the lighting, the order of the "
            "channels, and whether anything moved",
            DataWarning,
            stacklevel=2,
        )


def link_pair(pair: Pair, name: str, boundary: str, size: Shape | None = None) -> list[Link]:
    """Match a pair's ground truth to its observation, measuring the kernel if need be, and say what differs.

    Args:
        size: That of a kernel that the caller will learn. A shake that fits in it stays where it is.

    Raises:
        ValueError: If its sides show different scenes, or are swapped.
    """
    sides, kernel = sides_of(pair), cast(Blur | Capture, pair.kernel)
    if sides.target is None:
        if is_auto(kernel):
            raise ValueError("a kernel is measured against a clean image; give one, or the kernel itself")
        return [Link(kernel)]
    (observed, own_fills), (truth, fills) = _scene(sides.read()), _scene(sides.target)
    if np.isnan(truth).all():
        warnings.warn(
            f"{name}: its ground truth is all gaps, so it is passed over", DataWarning, stacklevel=2
        )
        return []
    operator = sides.operator
    if not operator.is_local:
        return [Link(kernel, Match.identity(len(truth), truth.ndim - 1)._replace(fills=((), fills)))]
    if is_auto(kernel):
        operator = as_operator(kernel := _kernel_of_pair(observed, truth, size), 0)
    operator = operator.normalised()
    expected = _blurred(truth, operator, boundary)
    found = match(
        observed,
        expected,
        cropped(truth[:, *[slice(None, None, operator.scale)] * len(sides.shape)], sides.shape),
    )
    if _is_other_scene(observed, expected, found, is_auto(pair.kernel)):
        raise ValueError(
            "the observation and its ground truth show different scenes, or one is mirrored, inverted or "
            "turned far; check that the right images are paired"
        )
    found = found._replace(fills=(own_fills + found.fills[0], fills + found.fills[1]))
    link = Link(kernel, found)
    if _is_swapped(observed, link.truth(sides), operator, is_auto(pair.kernel), boundary):
        raise ValueError(
            "the ground truth is blurrier or noisier than the observation, as if swapped; exchange them"
        )
    if is_auto(pair.kernel) and size is None:
        sides_in_words = " × ".join(map(str, operator.extent))
        warnings.warn(f"{name}: measured a kernel of {sides_in_words} pixels", DataWarning, stacklevel=2)
    _report(name, "the ground truth", found, sides.shape)
    return [link]


def _reversed(found: Match) -> Match:
    return found._replace(
        transform=found.transform.inverse(),
        gain=1 / found.gain,
        offset=-found.offset / found.gain,
        fills=found.fills[::-1],
    )


def _is_copy(first: Bands, second: Bands, found: Match) -> bool:
    """Whether two frames differ by much less than their noise, or else only by rounding."""
    difference = first - found.levelled(aligned(second, found.transform))
    return all(
        not np.isfinite(own).any() or np.nanstd(own) <= 0.4 * noise_of_blocks([band])
        for band, own in zip(first, difference, strict=True)
    )


def link_shots(shots: Shots, name: str) -> list[Link]:
    """Match neighbouring frames, each way round. Copies are passed over, and so are changes of scene.

    Raises:
        ValueError: If there are too few frames, their shapes differ, or no two show the same scene.
    """
    frames, kernel = cast(Sequence[ArrayLike], shots.frames), cast(Blur | Capture, shots.kernel)
    if not hasattr(frames, "__len__") or len(frames) < 2 or np.ndim(frames[0]) == 0:
        raise ValueError("has fewer than two frames; give two or more exposures, along the first axis")
    if is_auto(kernel):
        kernel = estimate_capture(frames[0], "auto", channel_axis=shots.channel_axis).kernel
    first = _frame(shots, 0, kernel)
    count = min(int(np.clip(_SERIES_PIXELS / math.prod(first.shape), *_NEIGHBOURS)), len(frames) - 1)
    links: list[Link] = []
    passed: dict[str, list[str]] = {_CUT: [], _COPY: []}
    for number in np.linspace(0, len(frames) - 2, count).round().astype(int).tolist():
        (a, a_fills), (b, b_fills) = (_scene(_frame(shots, number + i, kernel).observed) for i in (0, 1))
        if a.shape != b.shape:
            raise ValueError(f"has frames of the shapes {a.shape} and {b.shape}; crop them alike")
        found = match(a, b) if first.operator.is_local else Match.identity(len(a), a.ndim - 1)
        found = found._replace(fills=(a_fills + found.fills[0], b_fills + found.fills[1]))
        if (is_cut := found.misfit and not found.is_same_scene) or _is_copy(a, b, found):
            passed[_CUT if is_cut else _COPY].append(f"{number + 1} and {number + 2}")
            continue
        if not links:
            _report(name, f"frame {number + 2}, against frame {number + 1},", found, first.shape)
        links += [
            Link(kernel, found, (number, number + 1)),
            Link(kernel, _reversed(found), (number + 1, number)),
        ]
    if passed[_CUT] and not links:
        raise ValueError("its frames show different scenes; give each scene its own set of shots")
    messages = [f"frames {', '.join(x)} {why}, so they are passed over" for why, x in passed.items() if x]
    if links and not any(link.match and link.match.is_same_scene for link in links):
        messages.append("its frames have no detail in common; check that they show one scene")
    for message in messages:
        warnings.warn(f"{name}: {message}", DataWarning, stacklevel=2)
    return links
