"""Choosing observations and their crops, for training and for validation."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nlrd_jax._numerics.shapes import Shape, Window
from nlrd_jax.degradation import Pair
from nlrd_jax.learning import _holding
from nlrd_jax.learning._data import Clean, Dataset, Degrader
from nlrd_jax.learning._links import Link, Sides, is_auto, sides_of
from nlrd_jax.physics._noise import NoiseLike

# A crop that is mostly held out is drawn again, up to this many times.
_TRIES = 8


class Draw(NamedTuple):
    """An observation with its target, and the window that is used.

    Attributes:
        origin: Where a clean image was cropped before it was degraded.
        whole: The shape of the observation before that.
        is_generated: Whether it was made from a clean image, and so is cropped already.
        cell: The one held-out cell that is scored, in validation.
    """

    index: int  # type: ignore[assignment]
    link: Link
    sides: Sides
    noise: NoiseLike | None
    origin: Sequence[int]
    whole: Shape
    is_generated: bool = False
    window: Window | None = None
    cell: Window | None = None


def _window(shape: Shape, size: int | None, axis: int | None, rng: np.random.Generator) -> tuple[slice, ...]:
    """A random crop of every axis but that of the channels."""
    if size is None:
        return ()
    spatial = [axis is None or i != axis % len(shape) for i in range(len(shape))]
    starts = [
        int(rng.integers(max(n - size, 0) + 1)) if cut else None
        for n, cut in zip(shape, spatial, strict=True)
    ]
    pairs = zip(starts, shape, strict=True)
    return tuple(slice(None) if start is None else slice(start, min(start + size, n)) for start, n in pairs)


def degraded(image: np.ndarray, degradation: Degrader, rng: np.random.Generator) -> Pair:
    clean = np.ma.filled(np.ma.asarray(image, np.float64), np.nan)
    known = np.isfinite(clean)
    if known.all():
        return degradation(clean, rng)
    pair = degradation(np.where(known, clean, clean[known].mean() if known.any() else 0), rng)
    return dataclasses.replace(pair, mask=known if pair.mask is None else known & pair.mask)


@dataclasses.dataclass
class Sampler:
    """Draws from a data set.

    Attributes:
        crop: The side of a crop, or None for whole images.
        hold_out: The share of each image that training leaves to `held_out`.
    """

    data: Dataset
    crop: int | None
    hold_out: float = dataclasses.field(default=0.0, kw_only=True)

    def at_random(self, index: int, rng: np.random.Generator) -> Draw:
        """A crop of one of an item's observations, for training."""
        links = self.data.links(index)
        draw = self.drawn(index, links[rng.integers(len(links)) if len(links) > 1 else 0], rng)
        if side := self._side(draw):
            for _ in range(_TRIES):
                draw = draw._replace(window=_window(draw.sides.shape, side, None, rng))
                if self.held(draw).mean() < 0.5:
                    break
        return draw

    def _side(self, draw: Draw) -> int | None:
        """That of a crop of the observation, if it is to be cropped."""
        operator = draw.sides.operator
        side = self.crop and max(self.crop // operator.scale, 1)
        is_cut = operator.is_local and not draw.is_generated
        return side if side and is_cut and max(draw.sides.shape) > side else None

    def drawn(self, index: int, link: Link, rng: np.random.Generator, cell: Window | None = None) -> Draw:
        """An item's observation. That of a clean image is made from a crop, around `cell` or at random."""
        item = self.data[index]
        with self.data.naming(index):
            if not isinstance(item, Clean):
                sides = link.sides(item)
                return Draw(index, link, sides, item.noise, [0] * len(self._grid(sides)), self._grid(sides))
            shape, axis = item.image.shape, getattr(item.degradation, "channel_axis", None)
            spatial = [i for i in range(len(shape)) if axis is None or i != axis % len(shape)]
            whole, window = tuple(shape[i] for i in spatial), _window(shape, self.crop, axis, rng)
            if cell and self.crop:
                spans = dict(zip(spatial, _holding.around(cell, whole, self.crop), strict=True))
                window = tuple(spans.get(i, slice(None)) for i in range(len(shape)))
            pair = degraded(item.image[window], item.degradation, rng)
            if is_auto(pair.kernel):
                raise ValueError("a degradation knows its kernel; return that in the Pair, and not 'auto'")
            link, sides = Link(pair.kernel), sides_of(pair)  # type: ignore[arg-type]
        if not window or len(whole) != len(sides.shape):
            return Draw(index, link, sides, pair.noise, [0] * len(self._grid(sides)), self._grid(sides), True)
        return Draw(index, link, sides, pair.noise, [window[i].start for i in spatial], whole, True)

    @staticmethod
    def _grid(sides: Sides) -> Shape:
        """The shape of the grid on which the loss is taken."""
        return sides.shape if sides.target is None else sides.target.shape[1:]

    def held(self, draw: Draw) -> np.ndarray:
        """Which pixels of the target, in the draw's window, are held out."""
        shape = self._grid(draw.sides)
        window = draw.window or (slice(None),) * len(shape)
        if draw.window and draw.link.frames is None:
            window = draw.sides.operator.image_window(window)
        spans = [span.indices(n) for span, n in zip(window, shape, strict=True)]
        window = tuple(
            slice(a + origin, b + origin) for (a, b, _), origin in zip(spans, draw.origin, strict=True)
        )
        return _holding.held(
            [draw.cell] if draw.cell else _holding.cells(draw.whole, self.hold_out, self.crop), window
        )

    def held_out(self, seed: Sequence[int]) -> Iterator[Draw]:
        """Crops around the cells that are held out, shared evenly among the items."""
        indices = list(itertools.islice(self.data.usable(), _holding.VALIDATED))
        for index in indices:
            rng, links = np.random.default_rng([*seed, index]), self.data.links(index)
            first = self.drawn(index, links[0], rng)
            cells = _holding.cells(first.whole, self.hold_out, self.crop)
            # Shots are taken each way round, so that a difference in their noise cancels.
            ways = min(len(links), 2)
            count = min(len(cells) * len(links) // ways, math.ceil(_holding.VALIDATED / len(indices) / ways))
            for number in range(count * ways):
                cell = cells[number // ways % len(cells)]
                draw = self.drawn(index, links[number % len(links)], rng, cell)._replace(cell=cell)
                if side := self._side(draw):
                    scale = 1 if draw.link.frames else draw.sides.operator.scale
                    cell = tuple(slice(span.start // scale, span.stop // scale) for span in cell)
                    draw = draw._replace(window=_holding.around(cell, draw.sides.shape, side))
                yield draw

    def whole(self, seed: Sequence[int]) -> Iterator[Draw]:
        """Every observation, for validation."""
        for index in self.data.usable():
            rng = np.random.default_rng([*seed, index, 1])
            for link in self.data.links(index):
                yield self.drawn(index, link, rng)
