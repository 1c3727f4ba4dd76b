"""Operators that are diagonal in the Fourier basis.

A spectrum has the layout of `rfftn`, or that of `fftn` if its array is complex.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from nlrd_jax._numerics.arrays import real_type
from nlrd_jax._numerics.interpolation import blended, nodes
from nlrd_jax._numerics.shapes import Shape, Spacing


def fft(x: Array) -> Array:
    """The spectrum of an array."""
    return jnp.fft.fftn(x) if jnp.iscomplexobj(x) else jnp.fft.rfftn(x)


def is_whole(spectrum: Array, shape: Shape) -> bool:
    """Whether it has all frequencies, as a complex array's has. Such an array's last side is at least 3."""
    return spectrum.shape[-1] == shape[-1] > 2


def ifft(spectrum: Array, shape: Shape) -> Array:
    """The array of `shape` with this spectrum."""
    return jnp.fft.ifftn(spectrum) if is_whole(spectrum, shape) else jnp.fft.irfftn(spectrum, shape)


def times(real: ArrayLike, spectrum: Array) -> Array:
    """A spectrum times a real number or symbol, which strict promotion does not make complex unasked."""
    return jnp.asarray(real).astype(spectrum.dtype) * spectrum


def filtered(x: Array, symbol: Array) -> Array:
    """Multiply the spectrum of `x` by `symbol`."""
    return ifft(times(symbol, fft(x)), x.shape)


def abs2(z: Array) -> Array:
    """`|z|²`, which unlike `abs(z) ** 2` has a derivative at zero."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def mean(symbol: Array, shape: Shape) -> Array:
    """The mean of an even symbol over all frequencies, of which its last axis may hold only half."""
    if is_whole(symbol, shape):
        return jnp.mean(symbol)
    counts = np.where(2 * np.arange(shape[-1] // 2 + 1) % shape[-1] == 0, 1, 2) / math.prod(shape)
    return jnp.sum(symbol * jnp.broadcast_to(counts.astype(symbol.dtype), symbol.shape))


def frequencies(shape: Shape, whole: bool = False) -> Sequence[np.ndarray]:
    """The angular frequencies of each axis, in [-π, π], shaped to broadcast over a spectrum."""
    cycles = [np.fft.fftfreq(n) for n in shape[:-1]] + [
        (np.fft.fftfreq if whole else np.fft.rfftfreq)(shape[-1])
    ]
    return np.meshgrid(*(2 * np.pi * c for c in cycles), indexing="ij", sparse=True)


def laplacian(like: Array, spacing: Spacing = None) -> Array:
    """The symbol of minus the Laplacian, `Σ 4 sin²(ω / 2) / h²`, on the grid of `like`."""
    omegas = frequencies(like.shape, jnp.iscomplexobj(like))
    parts = [jnp.asarray(4 * np.sin(omega / 2) ** 2, real_type(like.dtype)) for omega in omegas]
    parts = per_distance(parts, spacing, 2)
    return sum(parts[1:], parts[0])


def per_distance(parts: Sequence[Array], spacing: Spacing, order: ArrayLike = 1) -> list[Array]:
    """Differences along each axis, of some order, as derivatives."""
    if spacing is None:
        return list(parts)
    steps = jnp.asarray(spacing, real_type(parts[0].dtype))
    return [times(step**-order, part) for part, step in zip(parts, steps, strict=True)]  # type: ignore[operator]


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
    alpha: ArrayLike, shape: Shape, dtype: DTypeLike, *, centred: bool = True, spacing: Spacing = None
) -> list[Array]:
    """The symbol of the difference of order `alpha` along each axis.

    The centred one is the paper's. It jumps at Nyquist, so it reaches across the whole image; the other
    is the backward difference `(1 - exp(-iω)) ** alpha`, moved one pixel forward, which is nearly local.
    """
    omegas, dtype = frequencies(shape, np.dtype(dtype).kind == "c"), real_type(dtype)
    symbols, alpha = [], jnp.asarray(alpha, dtype)
    for omega in omegas:
        moving = omega != 0
        log_size = np.log(np.where(moving, np.abs(2 * np.sin(omega / 2)), 1)).astype(dtype)
        size = jnp.exp(alpha * log_size) * moving.astype(dtype)
        turn = alpha * (np.pi / 2 * np.sign(omega)).astype(dtype)
        if not centred:
            turn += (1 - alpha / 2) * omega.astype(dtype)
        # Nyquist is its own mirror image, so only the real part keeps the result real.
        below_nyquist = (np.abs(omega) < np.pi * (1 - 1e-12)).astype(dtype)
        symbols.append(lax.complex(size * jnp.cos(turn), size * below_nyquist * jnp.sin(turn)))
    return per_distance(symbols, spacing, alpha)


def fractional_gradient(
    spectrum: Array, alpha: ArrayLike, shape: Shape, *, centred: bool = True, spacing: Spacing = None
) -> list[Array]:
    """`∇^α x` along each axis, from the spectrum of `x`. A map of `alpha` blends five orders."""
    dtype = spectrum.dtype if is_whole(spectrum, shape) else spectrum.real.dtype

    def along(axis: int, order: ArrayLike) -> Array:
        symbols = fractional_symbols(order, shape, dtype, centred=centred, spacing=spacing)
        return ifft(symbols[axis] * spectrum, shape)

    return [blended(functools.partial(along, axis), alpha) for axis in range(len(shape))]


def fractional_energy(
    spectrum: Array, alpha: ArrayLike, shape: Shape, *, centred: bool = True, spacing: Spacing = None
) -> Array:
    """`|∇^α x|²`, from the spectrum of `x`."""
    first, *rest = map(abs2, fractional_gradient(spectrum, alpha, shape, centred=centred, spacing=spacing))
    return sum(rest, first)


def fractional_diffuse(c: Array, x: Array, alpha: ArrayLike, spacing: Spacing = None) -> Array:
    """`-(∇^α)'(c ∇^α x)`."""
    slopes = fractional_gradient(fft(x), alpha, x.shape, spacing=spacing)
    first, *rest = (
        jnp.conj(symbol) * fft(c * slope if weight is None else weight * c * slope)
        for order, weight in nodes(alpha)
        for symbol, slope in zip(
            fractional_symbols(order, x.shape, x.dtype, spacing=spacing), slopes, strict=True
        )
    )
    return -ifft(sum(rest, first), x.shape)


def fractional_laplacian(like: Array, alpha: ArrayLike, spacing: Spacing = None) -> Array:
    """The symbol of `(∇^α)' ∇^α`; for a map of `alpha`, the greater of those at its two extremes."""
    if np.ndim(alpha):
        return jnp.maximum(*(fractional_laplacian(like, f(alpha), spacing) for f in (jnp.min, jnp.max)))
    first, *rest = map(abs2, fractional_symbols(alpha, like.shape, like.dtype, spacing=spacing))
    return sum(rest, first)
