"""Weighted sums of aligned exposures, which take the same memory for any number of them."""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import fft

from nlrd_jax import kernels
from nlrd_jax._apply.outliers.residuals import inpainted
from nlrd_jax._estimate.frames.alignment import Exposure
from nlrd_jax._numerics.shapes import BandFlags, Bands, Psf, Shape
from nlrd_jax._numerics.spectral import frequencies
from nlrd_jax.physics._borders import cropped, open_grid, padded

# The weights of an outlier and of a clipped value. Each counts only where no frame has anything better.
_OUTLIER, _CLIPPED = 1e-9, 1e-4
# The plain mean is used if its kernel keeps this share of what the frames' kernels pass.
_ALIKE = 0.9
# A kernel that is cut to size may pass at most this many times what the frames' kernels do.
_MOST_GAIN = 2.0

_inpainted = jax.jit(inpainted)


class Coadded(NamedTuple):
    """One image that stands for all the exposures.

    Attributes:
        image: It may have a margin after each axis, and is then periodic.
        kernel: Its blur, if they have their own.
        noise: A sample of its noise: half of the exposures less the other half.
    """

    image: Bands
    kernel: Psf | None
    noise: Bands


class Mean:
    """The weighted mean of exposures that share their blur."""

    def __init__(self, like: Bands) -> None:
        # Each has the exposures in two halves of about equal weight.
        self.totals, self.counts = np.zeros((2, 2, *like.shape))
        self.weights, self.passed_noise = np.zeros(2), 0.0

    @property
    def variance(self) -> float:
        """That of the noise which the sum keeps."""
        return self.passed_noise / self.weights.sum() ** 2

    def add(
        self, exposure: Exposure, weight: float, variance: float, is_outlier: BandFlags, expected: Bands
    ) -> None:
        """Add an exposure with noise of this variance. `expected` is what the others say of it."""
        half, seen = self.weights.argmin(), np.isfinite(exposure.values)
        # A clipped value is a lower bound, so it misleads only where the other frames are brighter.
        is_short = exposure.is_clipped & (exposure.values < cropped(expected, seen.shape[1:]))
        each = weight * seen * np.where(is_outlier, _OUTLIER, np.where(is_short, _CLIPPED, 1))
        self.totals[half] += each * np.where(seen, exposure.values, 0)
        self.counts[half] += each
        self.weights[half] += weight
        self.passed_noise += weight**2 * variance

    def result(self) -> Coadded:
        counts = np.where(self.counts > _CLIPPED * self.counts.max(0), self.counts, np.nan)
        first, second = self.totals / counts
        total = np.where(self.counts.any(0), self.counts.sum(0), np.nan)
        return Coadded(self.totals.sum(0) / total, None, (first - second) * np.sqrt(counts.prod(0)) / total)

    def expected(self, kernel: Psf | None) -> Bands:
        """What an exposure with this kernel should show."""
        return (self.totals.sum(0) / np.where(self.counts.any(0), self.counts.sum(0), np.nan)).astype("f4")


class MatchedSum(Mean):
    """The sufficient statistic of exposures with their own kernels (Zackay and Ofek 2017):

        |k̂|² = Σ wᵢ |k̂ᵢ|² / Σ wᵢ        f̂ = Σ wᵢ conj(k̂ᵢ) f̂ᵢ / (k̂ Σ wᵢ)

    White noise stays white. The scene goes on beyond the borders, in a margin that each exposure fills in.

    Args:
        extent: That of the largest kernel.
        gradient: The mean square of the sharp image's differences, for the Wiener filter's prior.
    """

    def __init__(self, like: Bands, extent: Shape, gradient: float) -> None:
        super().__init__(like)
        self.shape, self.extent, self.gradient = like.shape[1:], extent, gradient
        self.grid, self.axes = open_grid(self.shape, extent), tuple(range(1 - like.ndim, 0))
        self.curvature = sum(4 * np.sin(omega / 2) ** 2 for omega in frequencies(self.grid))
        self.spectra = np.zeros((2, len(like), *np.shape(self.curvature)), complex)
        self.powers, self.mean_otf = np.zeros((2, *np.shape(self.curvature))), 0j

    def _otf(self, kernel: Psf | None) -> np.ndarray:
        return fft.rfftn(fft.ifftshift(kernels.embedded(np.asarray(kernel), self.grid)))

    def _bands(self, spectra: np.ndarray) -> Bands:
        return fft.irfftn(spectra.astype(np.complex64), self.grid, self.axes)

    def add(
        self, exposure: Exposure, weight: float, variance: float, is_outlier: BandFlags, expected: Bands
    ) -> None:
        half, otf = self.weights.argmin(), self._otf(exposure.kernel)
        super().add(exposure, weight, variance, is_outlier, expected)
        expected, values = (
            padded(np.nan_to_num(expected), self.grid),
            padded(exposure.values, self.grid, np.nan),
        )
        is_clipped = padded(exposure.is_clipped & ~is_outlier, self.grid)
        seen = np.isfinite(values) & ~padded(is_outlier, self.grid) & ~is_clipped
        pairs = zip(np.where(seen, values - expected, 0), seen.astype(np.float32), strict=True)
        filled = expected + np.stack([_inpainted(*pair, np.abs(otf) ** 2) for pair in pairs])
        filled = np.where(is_clipped, np.fmax(filled, values), filled)
        self.spectra[half] += weight * otf.conj() * fft.rfftn(filled, axes=self.axes)
        self.powers[half] += weight * np.abs(otf) ** 2
        self.mean_otf += weight * otf

    def _sharp(self) -> np.ndarray:
        """The spectra of a Wiener estimate."""
        prior = self.variance * self.weights.sum() / self.gradient * self.curvature
        return self.spectra.sum(0) / (self.powers.sum(0) + prior)

    def expected(self, kernel: Psf | None) -> Bands:
        """It includes the margin."""
        return self._bands(self._otf(kernel) * self._sharp())

    def _kernel(self, otf: np.ndarray, extent: Shape) -> Psf:
        reaches = ((n // 2, min(k, n - 1) // 2) for n, k in zip(self.grid, extent, strict=True))
        window = (slice(middle - reach, middle + reach + 1) for middle, reach in reaches)
        return kernels.normalised(fft.fftshift(fft.irfftn(otf, self.grid))[*window])

    def result(self) -> Coadded:
        plain, total = super().result(), self.weights.sum()
        power, mean_otf = self.powers.sum(0) / total + 1e-12, self.mean_otf / total
        if np.sum(np.abs(mean_otf) ** 2) > _ALIKE * power.sum():
            return plain._replace(kernel=self._kernel(mean_otf, self.extent))
        # The root of a spectrum reaches further than the kernels that it came from.
        kernel = self._kernel(np.sqrt(power), tuple(2 * k + 1 for k in self.extent))
        gain = (
            (self._otf(kernel).real / np.sqrt(power)).clip(-_MOST_GAIN, _MOST_GAIN) / np.sqrt(power) / total
        )
        first, second = self.spectra - self.powers[:, None] * self._sharp()
        balance = math.sqrt(self.weights[1] / self.weights[0])
        spectra = self.spectra.sum(0), balance * first - second / (balance or 1)
        image, noise = (self._bands(gain * x).astype(float) for x in spectra)
        gaps = padded(0 * plain.image, self.grid), padded(0 * plain.noise, self.grid, np.nan)
        return Coadded(image + gaps[0], kernel, noise + gaps[1])
