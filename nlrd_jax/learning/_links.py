"""An observation with its target, and how the target is read once the two are matched."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from nlrd_jax._apply.api import channel_axis_of
from nlrd_jax._apply.fills import without_fills
from nlrd_jax._capture.record import Capture
from nlrd_jax._estimate.matching import Match
from nlrd_jax._estimate.registration import Transform, resampled, source_window
from nlrd_jax._estimate.statistics import with_gaps
from nlrd_jax._numerics.arrays import bands_first
from nlrd_jax._numerics.shapes import Bands, Shape, Window
from nlrd_jax.core._arguments import warn_of_fractions
from nlrd_jax.degradation import Pair
from nlrd_jax.errors import DataWarning
from nlrd_jax.learning.shots import Shots
from nlrd_jax.physics._convolution import Blur, as_operator
from nlrd_jax.physics._operator import Operator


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
    warn_of_fractions(pair.mask)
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
        first, second = (frame_of(item, number, self.kernel) for number in self.frames)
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
        whole = Transform(np.eye(len(starts)), np.rint(shift))
        source = source_window(whole, window, sides.shape)
        values = np.stack([resampled(x, whole, window, source, order=0) for x in self._read(sides, source)])
        is_near = (np.abs(moves - shift[:, None]).max(0) < 0.5).reshape(values.shape[1:])
        return np.where(is_near, values, np.nan), shift - whole.offset


def frame_of(shots: Shots, number: int, kernel: Blur | Capture | str) -> Sides:
    frame = cast(Sequence[ArrayLike], shots.frames)[number]
    return sides_of(Pair(frame, None, kernel, channel_axis=shots.channel_axis))


def without_sentinels(bands: np.ndarray) -> tuple[Bands, tuple[float, ...]]:
    """The bands with NaN for their gaps and conventional fill values, and those values."""
    values = with_gaps(bands)
    masked, found = without_fills(values)
    return np.asarray(masked), () if found is None else tuple(np.unique(values[np.asarray(found)]).tolist())


def report(name: str, second: str, found: Match, shape: Shape) -> None:
    """Warn of what was corrected, and of a difference that remains."""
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
