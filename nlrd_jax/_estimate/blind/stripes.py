"""Taking regular stripes out of a picture. They mislead the search, since a blur along them fits them."""

from collections.abc import Iterable

import numpy as np
from scipy import fft, ndimage

from nlrd_jax._numerics.shapes import Plane

# A peak of the spectrum is this many times above its surroundings, and is lowered to the second figure.
_PEAK, _LEFT = 12.0, 2.0
# Nearer the origin, in frequency steps, a peak is the picture's own outline.
_NEAREST = 5
# A share of the gradient's energy.
_MUCH = 0.02


def without_stripes(area: Plane) -> Plane:
    """The area with each isolated peak of its spectrum notched out. Gaps stay."""
    seen = np.isfinite(area)
    centred = np.where(seen, area - np.nanmean(area), 0)
    taper = np.outer(*map(np.hanning, area.shape)).astype(area.dtype)
    power = ndimage.gaussian_filter(fft.fftshift(np.abs(fft.fft2(taper * centred)) ** 2), 0.7) + 1e-9
    usual, middle = np.exp(ndimage.gaussian_filter(np.log(power), 4)), np.array(area.shape)[:, None] // 2
    places = np.array(np.nonzero(power > _PEAK * usual))
    places = places[:, np.hypot(*(places - middle)) > _NEAREST]
    # A straight edge is a ridge that runs outwards, and so is as high a little nearer the origin.
    outwards = (places - middle) / np.hypot(*(places - middle))
    inner = np.min([ndimage.map_coordinates(power, places - n * outwards, order=1) for n in (3, 4)], 0)
    outer = ndimage.map_coordinates(power, places + 4 * outwards, order=1)
    peaks = np.zeros(area.shape, bool)
    peaks[*places] = power[*places] > _PEAK * np.sqrt(inner * outer)
    if not peaks.any():
        return area
    removed = np.where(ndimage.maximum_filter(peaks, 5), 1 - np.sqrt(_LEFT * usual / power).clip(max=1), 0)
    return area - fft.ifft2(fft.ifftshift(removed) * fft.fft2(centred)).real.astype(area.dtype)


def has_stripes(areas: Iterable[Plane]) -> bool:
    """Whether they make up much of the detail."""
    pairs = [(x - without_stripes(x), x) for x in areas]
    energies = [[sum(np.nansum(np.diff(x, axis=a) ** 2) for a in (0, 1)) for x in pair] for pair in pairs]
    stripes, everything = np.sum(energies or [[0, 0]], 0)
    return bool(stripes > _MUCH * everything)
