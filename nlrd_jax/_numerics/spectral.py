"""Operators that are diagonal in the Fourier basis. A spectrum has the layout of `rfftn`."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from nlrd_jax._numerics.shapes import Shape


def fft(x: Array) -> Array:
    """The spectrum of a real array."""
    return jnp.fft.rfftn(x)


def ifft(spectrum: Array, shape: Shape) -> Array:
    """The real array of `shape` with this spectrum."""
    return jnp.fft.irfftn(spectrum, shape)


def times(real: ArrayLike, spectrum: Array) -> Array:
    """A spectrum times a real number or symbol, which strict promotion does not make complex unasked."""
    return jnp.asarray(real).astype(spectrum.dtype) * spectrum


def filtered(x: Array, symbol: Array) -> Array:
    """Multiply the spectrum of `x` by `symbol`."""
    return ifft(times(symbol, fft(x)), x.shape)


def abs2(z: Array) -> Array:
    """`|z|²`, which unlike `abs(z) ** 2` has a derivative at zero."""
    return z.real**2 + z.imag**2


def mean(symbol: Array, shape: Shape) -> Array:
    """The mean of an even symbol over all frequencies, of which its last axis holds only half."""
    counts = np.where(2 * np.arange(shape[-1] // 2 + 1) % shape[-1] == 0, 1, 2) / math.prod(shape)
    return jnp.sum(symbol * jnp.broadcast_to(counts.astype(symbol.dtype), symbol.shape))


def frequencies(shape: Shape) -> Sequence[np.ndarray]:
    """The angular frequencies of each axis, in [-π, π], shaped to broadcast over a spectrum."""
    cycles = [np.fft.fftfreq(n) for n in shape[:-1]] + [np.fft.rfftfreq(shape[-1])]
    return np.meshgrid(*(2 * np.pi * c for c in cycles), indexing="ij", sparse=True)


def laplacian(like: Array) -> Array:
    """The symbol of minus the Laplacian, `Σ 4 sin²(ω / 2)`, on the grid of `like`."""
    parts = [jnp.asarray(4 * np.sin(omega / 2) ** 2, like.dtype) for omega in frequencies(like.shape)]
    return sum(parts[1:], parts[0])


def transfer_function(kernel: Array, shape: Shape) -> Array:
    """The spectrum of a kernel whose centre is at `size // 2`. What overhangs the grid wraps around."""
    if kernel.shape == shape:
        return fft(jnp.fft.ifftshift(kernel))
    places = np.ix_(*((np.arange(k) - k // 2) % n for k, n in zip(kernel.shape, shape, strict=True)))
    return fft(jnp.zeros(shape, kernel.dtype).at[places].add(kernel))


def convolve(x: Array, kernel: Array) -> Array:
    """Periodic convolution, equal to `scipy.ndimage.convolve(x, kernel, mode="wrap")`."""
    return filtered(x, transfer_function(kernel.astype(x.dtype), x.shape))


def fractional_symbols(
    alpha: ArrayLike, shape: Shape, dtype: DTypeLike, *, centred: bool = True
) -> list[Array]:
    """The symbol of the difference of order `alpha` along each axis.

    The centred one is the paper's. It jumps at Nyquist, so it reaches across the whole image; the other
    is the backward difference `(1 - exp(-iω)) ** alpha`, moved one pixel forward, which is nearly local.
    """
    symbols, alpha = [], jnp.asarray(alpha, dtype)
    for omega in frequencies(shape):
        moving = omega != 0
        log_size = np.log(np.where(moving, np.abs(2 * np.sin(omega / 2)), 1)).astype(dtype)
        size = jnp.exp(alpha * log_size) * moving.astype(dtype)
        turn = alpha * (np.pi / 2 * np.sign(omega)).astype(dtype)
        if not centred:
            turn += (1 - alpha / 2) * omega.astype(dtype)
        # Nyquist is its own mirror image, so only the real part keeps the result real.
        below_nyquist = (np.abs(omega) < np.pi * (1 - 1e-12)).astype(dtype)
        symbols.append(lax.complex(size * jnp.cos(turn), size * below_nyquist * jnp.sin(turn)))
    return symbols


def fractional_gradient(
    spectrum: Array, alpha: ArrayLike, shape: Shape, *, centred: bool = True
) -> list[Array]:
    """`∇^α x` along each axis, from the spectrum of `x`."""
    symbols = fractional_symbols(alpha, shape, spectrum.real.dtype, centred=centred)
    return [ifft(symbol * spectrum, shape) for symbol in symbols]


def fractional_energy(spectrum: Array, alpha: ArrayLike, shape: Shape, *, centred: bool = True) -> Array:
    """`|∇^α x|²`, from the spectrum of `x`."""
    first, *rest = fractional_gradient(spectrum, alpha, shape, centred=centred)
    return sum((part**2 for part in rest), first**2)


def fractional_diffuse(c: Array, x: Array, alpha: ArrayLike) -> Array:
    """`-(∇^α)'(c ∇^α x)`."""
    spectrum = fft(x)
    symbols = fractional_symbols(alpha, x.shape, x.dtype)
    first, *rest = (jnp.conj(s) * fft(c * ifft(s * spectrum, x.shape)) for s in symbols)
    return -ifft(sum(rest, first), x.shape)


def fractional_laplacian(like: Array, alpha: ArrayLike) -> Array:
    """The symbol of `(∇^α)' ∇^α`."""
    first, *rest = map(abs2, fractional_symbols(alpha, like.shape, like.dtype))
    return sum(rest, first)
