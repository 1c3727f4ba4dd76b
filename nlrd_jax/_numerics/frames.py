"""The windowed Fourier transform of a periodic plane, as a tight frame: its adjoint is its inverse."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float

from nlrd_jax._numerics import spectral
from nlrd_jax._numerics.shapes import Field, Shape, Symbol

Spectra = Complex[Array, "rows columns side half"]
PerWindow = Float[Array, "rows columns"]


class Frame(NamedTuple):
    """Square windows under a sine, `stride` apart. The stride divides the side, at least twice."""

    side: int
    stride: int

    @property
    def _overlap(self) -> int:
        return self.side // self.stride

    @property
    def _sine(self) -> np.ndarray:
        """Its squares have a mean of 1."""
        return np.sqrt(2) * np.sin(np.pi * (np.arange(self.side) + 0.5) / self.side)

    def _margins(self, shape: Shape) -> list[tuple[int, int]]:
        """A side that the stride does not divide is continued periodically.

        That hides the seam from the image's windows, and from those half a window further out.
        """
        reach = (self._overlap - 1 + self._overlap // 2) * self.stride
        return [(reach, reach + -n % self.stride) if n % self.stride else (0, 0) for n in shape]

    def _cells(self, x: Field) -> Float[Array, "rows columns stride stride"]:
        x = jnp.pad(x, self._margins(x.shape), "wrap")
        return x.reshape(len(x) // self.stride, self.stride, -1, self.stride).transpose(0, 2, 1, 3)

    def means(self, x: Field) -> PerWindow:
        """The mean under each window."""
        means, weights = self._cells(x).mean((2, 3)), (self._sine**2).reshape(self._overlap, -1).sum(1)
        for axis in (0, 1):
            parts = [float(w / self.side) * jnp.roll(means, -i, axis) for i, w in enumerate(weights)]
            means = sum(parts[1:], parts[0])
        return means

    def analyse(self, x: Field, centred: bool = False) -> Spectra:
        """Each window's spectrum, less its mean if `centred`. White noise keeps its variance."""
        pieces = self._cells(x)
        for axis in (1, 0):
            pieces = jnp.concatenate([jnp.roll(pieces, -i, axis) for i in range(self._overlap)], 2 + axis)
        if centred:
            pieces -= self.means(x)[..., None, None]
        return jnp.fft.rfft2(
            pieces * (np.outer(self._sine, self._sine) / self.side).astype(x.dtype)[None, None]
        )

    def synthesise(self, spectra: Spectra, shape: Shape) -> Field:
        """The inverse of `analyse`."""
        pieces = jnp.fft.irfft2(spectra)
        pieces *= (np.outer(self._sine, self._sine) * self.side / self._overlap**2).astype(pieces.dtype)[
            None, None
        ]
        for axis in (0, 1):
            parts = jnp.split(pieces, self._overlap, 2 + axis)
            pieces = sum((jnp.roll(part, i, axis) for i, part in enumerate(parts) if i), parts[0])
        x = pieces.transpose(0, 2, 1, 3).reshape(len(pieces) * self.stride, -1)
        starts = [before for before, _ in self._margins(shape)]
        return x[tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=True))]

    def symbol(self, symbol: Symbol, shape: Shape) -> Float[Array, "side half"]:
        """An even symbol of the whole plane, at the coarser frequencies of a window."""
        lags = np.fft.fftfreq(self.side, 1 / self.side).astype(int)
        taper = np.cos(np.pi * lags / self.side) ** 2
        taps = spectral.ifft(symbol, shape)[np.ix_(*(lags % n for n in shape))]
        return jnp.fft.rfft2(taps * np.outer(taper, taper).astype(taps.dtype)).real
