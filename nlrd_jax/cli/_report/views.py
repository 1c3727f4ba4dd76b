"""The planes that a report shows, as 8-bit pictures."""

import base64
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from PIL import Image as Pillow
from skimage.measure import block_reduce

from nlrd_jax._numerics.shapes import Bands, Plane
from nlrd_jax.cli._report.findings import Finding, evenly
from nlrd_jax.io.values import Slab

_PLANES, _MAP_PIXELS = 96, 1_500_000
# The residual's colours end at this many standard deviations.
RESIDUAL_LIMIT = 5


class Stretch(NamedTuple):
    """From values to shades. `knee` is the share of the range up to which the faint stretch is linear."""

    low: float
    high: float
    knee: float
    stores_faint: bool

    @classmethod
    def of(cls, finding: Finding, after: Bands) -> "Stretch":
        image, capture = finding.part.source.image, finding.calibration.capture
        if image.pixels.dtype == np.uint8 or capture.tone_curve.name == "srgb":
            return cls(
                0,
                image.full_scale if image.pixels.dtype.kind == "u" else capture.tone_curve.white,
                0.03,
                False,
            )
        values = after.flat[:: after.size // 10**6 | 1]
        values = np.append(
            values[np.isfinite(values) & (values >= np.min(capture.floor))], np.min(capture.levels.low)
        )
        noise = float(
            np.sqrt(
                np.mean(
                    [n.variance(x) for n, x in zip(capture.noise, capture.levels.background, strict=True)]
                )
            )
        )
        low, high = np.quantile(values, [0.01, 0.9999]) + [-2 * noise, noise]
        # A fill value comes back as it was, and may lie far below the data.
        low = max(low, np.min(capture.levels.low) - 2 * noise)
        return cls(low, high, float(np.clip(4 * noise / (high - low or 1), 1e-5, 0.05)), True)

    def faint(self, shares: np.ndarray) -> np.ndarray:
        return np.arcsinh(shares / self.knee) / np.arcsinh(1 / self.knee)

    def other(self) -> np.ndarray:
        """The table that turns stored shades into those of the other stretch."""
        shades = np.linspace(0, 1, 256)
        return (
            np.sinh(shades * np.arcsinh(1 / self.knee)) * self.knee
            if self.stores_faint
            else self.faint(shades)
        )

    def shades(self, bands: Bands, is_rgb: bool) -> np.ndarray:
        shares = np.nan_to_num((bands - self.low) / (self.high - self.low or 1)).clip(0, 1)
        shares = np.moveaxis(shares[:3], 0, -1) if is_rgb else shares.mean(0)
        return np.rint(255 * (self.faint(shares) if self.stores_faint else shares)).astype(np.uint8)


class View(NamedTuple):
    """One plane. Its pictures are bytes, and its maps are on the data's grid."""

    title: str
    finding: int
    stretch: Stretch
    before: np.ndarray
    after: np.ndarray
    weights: Plane
    residual: Plane

    def cropped(self, share: float) -> "View":
        """With this share of each side, in the middle."""
        cut = [int(n * (1 - share) / 2) for n in self.weights.shape]

        def crop(x: np.ndarray) -> np.ndarray:
            down, across = (len(x) // len(self.weights) * n for n in cut)
            return x[down : x.shape[0] - down, across : x.shape[1] - across]

        return View(self.title, self.finding, self.stretch, *map(crop, self[3:]))


def _title(slab: Slab, depth: int | None) -> str:
    words = [
        slab.image.name * (slab.image.name != "1"),
        slab.title,
        "" if depth is None else f"plane {depth + 1}",
    ]
    return ", ".join(filter(None, words)) or "the picture"


def views_of(findings: Sequence[Finding], written: Mapping[int, Slab]) -> Iterator[View]:
    """The planes of some findings. `written` has the result of each part, by its `id`."""
    for number, finding in enumerate(findings):
        (source, _, job), _, window, evidence = finding
        before = source.read(window).astype(np.float32)
        after = written[id(finding.part)].read(job.request.operator.image_window(window)).astype(np.float32)
        stretch, is_rgb = Stretch.of(finding, after), source.image.colour == "rgb" and len(before) >= 3
        depths = evenly(range(before.shape[1]), _PLANES // len(findings)) if len(window) == 3 else [None]
        for depth in depths:
            old, new, weights, residual = (
                x if depth is None else x[:, depth] for x in (before, after, *evidence)
            )
            # The sum keeps the residual of independent bands in units of its own noise.
            counts = np.isfinite(residual).sum(0)
            summed = np.where(counts, np.nansum(residual, 0) / np.sqrt(counts.clip(1)), np.nan)
            title = _title(source, None if depth is None else depth + window[0].start)
            old, new = (stretch.shades(x, is_rgb) for x in (old, new))
            yield View(title, number, stretch, old, new, weights.min(0), summed)


def data_address(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _encoded(picture: Pillow.Image, quality: int | None) -> str:
    buffer = io.BytesIO()
    if quality is None:
        picture.save(buffer, "png", compress_level=3)
    else:
        picture.save(buffer, "jpeg", quality=quality, subsampling=0 if quality > 80 else 2)
    return data_address("png" if quality is None else "jpeg", buffer.getvalue())


def _coloured(shares: Plane, colours: str) -> str:
    """Few shades keep a map of noise small. NaN is gray."""
    picture = Pillow.fromarray(np.nan_to_num(np.rint(14 * shares.clip(0, 1)), nan=15).astype(np.uint8))
    palette = matplotlib.colormaps[colours](np.linspace(0, 1, 15), bytes=True)[:, :3]
    picture.putpalette([*palette.ravel().tolist(), 128, 128, 128])
    return _encoded(picture, None)


def pictures_of(view: View, count: int, quality: int | None) -> dict[str, str]:
    """A view's pictures as addresses that hold their data. `count` views share the page."""
    stride = math.ceil(math.sqrt(view.weights.size * count / _MAP_PIXELS))
    return {
        "before": _encoded(Pillow.fromarray(view.before), quality),
        "after": _encoded(Pillow.fromarray(view.after), quality),
        "weights": _coloured(block_reduce(view.weights, stride, np.min, cval=1), "inferno_r"),
        "residual": _coloured(0.5 + view.residual[::stride, ::stride] / (2 * RESIDUAL_LIMIT), "RdBu_r"),
    }
