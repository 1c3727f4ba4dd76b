"""Solving a plane at half size, if its data holds nothing finer. That is so of a JPEG's chroma."""

import jax
import numpy as np

from nlrd_jax import kernels
from nlrd_jax._apply.stages import on_grid
from nlrd_jax._numerics import blocks, stencils
from nlrd_jax._numerics.arrays import binned, namespace, repeated
from nlrd_jax._numerics.banks import mix
from nlrd_jax._numerics.shapes import AnyArray, AnyData
from nlrd_jax.core._problems import Measurement
from nlrd_jax.physics import _spectra
from nlrd_jax.physics._convolution import Convolution
from nlrd_jax.physics._varying import Blend

# In gray levels: detail of the guide that is too faint to follow.
_FAINT = 15.0


def can_halve(plane: Measurement) -> bool:
    """Whether it is a picture with even sides, under a kernel or a blend of them."""
    is_blur = plane.operator.is_convolution or isinstance(plane.operator, Blend)
    is_even = plane.f.ndim == 2 and not any(n % 2 for n in plane.f.shape)
    return is_blur and is_even and max(plane.operator.extent) > 1


def _decimation(side: int) -> np.ndarray:
    """The matrix that halves a centred kernel along one axis: a Lanczos filter, whose columns sum to 1."""
    reach = side // 4 + 3
    distance = (np.arange(side) - side // 2) / 2 - np.arange(-reach, reach + 1)[:, None]
    weights = np.sinc(distance) * np.sinc(distance / 3) * (abs(distance) < 3)
    return weights / weights.sum(0)


def _of_kernel(kernel: AnyArray) -> AnyArray:
    down, across = (_decimation(n).astype(kernel.dtype) for n in kernel.shape[-2:])
    return mix(mix(kernel, across.T).mT, down.T).mT


def _of_spectrum(power: AnyArray) -> AnyArray:
    """The spectrum of the binned noise, on the same grid. Each frequency gains its three aliases."""
    rows, columns = power.shape
    passed = np.outer(*(np.cos(np.pi * np.fft.fftfreq(2 * n)) ** 2 for n in power.shape)).astype(power.dtype)
    fine = passed * _spectra.resampled(power, passed.shape)
    return fine.reshape(2, rows, 2, columns).mean((0, 2))


def halved(plane: Measurement) -> Measurement:
    """The measurement that the means of 2 × 2 pixels make."""
    operator, dtype, xp, f = plane.operator, plane.f.dtype, namespace(plane), binned(plane.f)
    if isinstance(operator, Blend):
        operator = type(operator)(
            _of_kernel(operator.kernels), binned(operator.shares), _of_kernel(operator.nodes)
        )
    else:
        (kernel,) = operator.blurs
        # It may have been padded to the grid, which would make the products large.
        kernel = kernels.trimmed(kernel) if isinstance(kernel, np.ndarray) else kernel
        operator = Convolution(_of_kernel(kernel))
    power = _of_spectrum(np.ones((1, 1), dtype) if plane.noise_power is None else plane.noise_power)
    error = 0 if plane.kernel_error is None else plane.kernel_error / 2
    blur = _spectra.kernel_power(operator.blurs[len(operator.blurs) // 2])
    noise = xp.sqrt(_spectra.equivalent_variance(plane.noise**2 * power + error**2, blur)).astype(dtype)
    mask = None
    if plane.mask is not None:
        share = binned(plane.mask.astype(dtype))
        f, mask = binned(xp.where(plane.mask, plane.f, 0)) / share.clip(0.25), share > 0.6
    return plane._replace(
        f=f,
        operator=Convolution(on_grid(operator.blurs[0], f.shape)) if operator.is_convolution else operator,
        mask=mask,
        clipped=jax.tree.map(lambda x: x[::2, ::2], plane.clipped),
        noise=noise,
        local_noise=jax.tree.map(lambda x: binned(x**2) ** 0.5 * (noise / plane.noise), plane.local_noise),
        noise_power=power * (plane.noise / noise) ** 2,
        kernel_error=error,
        guide=jax.tree.map(binned, plane.guide),
    )


def _interpolated(u: AnyData) -> AnyData:
    """A smooth plane whose means of 2 × 2 pixels are `u`."""
    xp = namespace(u)
    for _ in range(2):
        u = u.T
        near, far = (xp.roll(u, -n, 0) - xp.roll(u, n, 0) for n in (1, 2))
        slope = stencils.unfused(lambda x: x, (22 * near - 3 * far) / 128)
        u = xp.stack([u - slope, u + slope], 1).reshape(-1, u.shape[1])
    return u


def doubled(u: AnyData, guide: AnyData) -> AnyData:
    """The plane at full size. It takes the guide's finest detail, as far as it follows the guide nearby.

    The slope between them is a local regression, as in the guided filter (He, Sun and Tang 2013).
    """
    coarse = binned(guide)
    xp = namespace(u, guide)
    own, led = (sum(xp.roll(x, n, axis) for n in (-1, 1) for axis in (0, 1)) - 4 * x for x in (u, coarse))
    shared, power = (stencils.unfused(lambda x: blocks.spread(x, 1), y * led) for y in (own, led))
    slope = shared / (power + _FAINT**2)
    return _interpolated(u) + repeated(slope, 2, 2) * (guide - _interpolated(coarse))
